//! The ways to reach an app: HTTP/2, trailers, sockets in the file system, and apps that close a
//! connection or never answer.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::{SinkExt, StreamExt, stream};
use http::{HeaderMap, Request};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::streams::{self, PATIENCE};
use crate::tests::prelude::*;
use crate::tests::support::upstream;

/// Serves each connection to a new port, which it returns.
async fn listen<F>(serve: impl Fn(TcpStream) -> F + Send + 'static) -> u16
where
    F: Future<Output = ()> + Send + 'static,
{
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(serve(stream));
        }
    });
    port
}

/// Sends each request's body and trailers back as they come, and its head in headers.
async fn serve_http2(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
    let mirror = async |request: Request<Incoming>| {
        let (head, body) = request.into_parts();
        let body = match head.uri.path() {
            "/events" => Body::from_stream(stream::pending::<Result<Bytes, Infallible>>()),
            "/early" => Body::empty(),
            _ => Body::new(body),
        };
        let mut response: Response = ([("seen-uri", head.uri.to_string())], body).into_response();
        for name in ["te", "remote-user", "content-type"] {
            if let Some(value) = head.headers.get(name) {
                response.headers_mut().insert(seen(name), value.clone());
            }
        }
        Ok::<_, Infallible>(response)
    };
    let mut http = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
    http.max_concurrent_streams(2);
    let connection = http.serve_connection(TokioIo::new(stream), service_fn(mirror));
    let _ = connection.await;
}

/// The content type comes back as itself, as from a gRPC server.
fn seen(name: &str) -> http::HeaderName {
    match name {
        "content-type" => http::header::CONTENT_TYPE,
        _ => format!("seen-{name}").parse().unwrap(),
    }
}

async fn h2c_rig() -> Rig {
    let port = listen(serve_http2).await;
    Rig::with(Sqlite, &format!("upstream = 'h2c://127.0.0.1:{port}'")).await
}

/// Begins a gRPC call with prior knowledge of HTTP/2. Its frames go through the sender.
async fn call(client: &Client) -> (mpsc::Sender<Frame<Bytes>>, http::Response<Incoming>) {
    let (frames, mut receiver) = mpsc::channel(4);
    let body = stream::poll_fn(move |context| receiver.poll_recv(context));
    let request = Request::post(format!("http://{}/pkg.Echo/Say", client.address))
        .header("content-type", "application/grpc")
        .header("te", "trailers")
        .header("cookie", client.cookie_line("/"))
        .body(StreamBody::new(body.map(Ok::<_, Infallible>)));
    let stream = TokioIo::new(TcpStream::connect(client.address).await.unwrap());
    let handshake = hyper::client::conn::http2::handshake(TokioExecutor::new(), stream);
    let (mut sender, connection) = handshake.await.unwrap();
    tokio::spawn(connection);
    let response = timeout(PATIENCE, sender.send_request(request.unwrap())).await;
    (frames, response.unwrap().unwrap())
}

fn fields(pairs: &[(&'static str, &str)]) -> HeaderMap {
    let parse = |(name, value): &(&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
    pairs.iter().map(parse).collect()
}

#[tokio::test]
async fn a_grpc_call_streams_both_ways_and_keeps_its_trailers() {
    let rig = h2c_rig().await;
    let alice = rig.browser("alice").await;
    let (frames, response) = call(&alice).await;
    let (head, mut body) = response.into_parts();
    let outside_uri = format!("http://{}/pkg.Echo/Say", alice.address);
    assert_eq!(head.headers["seen-uri"], outside_uri);
    assert_eq!(head.headers["seen-te"], "trailers");
    assert_eq!(head.headers["seen-remote-user"], "alice");

    for message in ["one", "two"] {
        frames.send(Frame::data(message.into())).await.unwrap();
        let frame = body.frame().await.unwrap().unwrap();
        assert_eq!(frame.into_data().unwrap(), message);
    }
    let trailers = fields(&[("grpc-status", "5"), ("remote_user", "forged")]);
    frames.send(Frame::trailers(trailers)).await.unwrap();
    let rest = body.collect().await.unwrap();
    assert_eq!(rest.trailers(), Some(&fields(&[("grpc-status", "5")])));
}

#[tokio::test]
async fn a_grpc_client_can_read_a_refusal() {
    let rig = h2c_rig().await;
    let (_frames, response) = call(&rig.client()).await;
    assert_eq!(response.status(), 401);
    let headers = response.headers();
    assert_eq!(headers["content-type"], "application/grpc");
    assert_eq!(headers["grpc-status"], "16");
    assert!(
        headers["grpc-message"]
            .to_str()
            .unwrap()
            .contains("Sign in")
    );
}

#[tokio::test]
async fn trailers_cross_in_http1_too() {
    let post = async |rig: Rig, content_type: &str| {
        let alice = rig.browser("alice").await;
        let request = format!(
            "POST /mirror HTTP/1.1\r\nhost: {}\r\ncookie: {}\r\ncontent-type: {content_type}\r\n\
             connection: close\r\nte: trailers\r\ntrailer: grpc-status\r\n\
             transfer-encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\ngrpc-status: 5\r\n\r\n",
            alice.address,
            alice.cookie_line("/"),
        );
        timeout(PATIENCE, alice.raw(&request)).await.unwrap()
    };
    let answer = post(h2c_rig().await, "application/grpc").await;
    assert!(answer.ends_with("0\r\ngrpc-status: 5\r\n\r\n"), "{answer}");
    // Trailers that the app did not announce cannot be sent, and the body still ends.
    let answer = post(h2c_rig().await, "text/plain").await;
    assert!(answer.ends_with("hi\r\n0\r\n\r\n"), "{answer}");
}

#[tokio::test]
async fn open_event_streams_do_not_hold_up_other_requests_over_http2() {
    let rig = h2c_rig().await;
    let alice = rig.browser("alice").await;
    let mut open = Vec::new();
    for _ in 0..3 {
        let events = timeout(PATIENCE, alice.get("/events").stream()).await;
        open.push(events.unwrap());
    }
    alice.get("/").await.expect(200);
}

#[tokio::test]
async fn a_client_keeps_its_connection_when_the_app_answers_before_the_body() {
    let rig = h2c_rig().await;
    let alice = rig.browser("alice").await;
    let head = format!(
        "POST /early HTTP/1.1\r\nhost: {}\r\ncookie: {}\r\ncontent-length: 2\r\n\r\n",
        alice.address,
        alice.cookie_line("/"),
    );
    let mut stream = BufReader::new(TcpStream::connect(alice.address).await.unwrap());
    for _ in 0..2 {
        stream.write_all(head.as_bytes()).await.unwrap();
        let mut answer = String::new();
        while !answer.ends_with("\r\n\r\n") {
            assert_ne!(stream.read_line(&mut answer).await.unwrap(), 0, "closed");
        }
        assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");
        // Another exchange, in which the proxy hears that the app wants no body.
        alice.get("/").await.expect(200);
        stream.write_all(b"hi").await.unwrap();
    }
}

/// An HTTPS app that offers HTTP/2, with a certificate for another name as `upstream_ca`.
async fn https_rig(
    version: &'static rustls::SupportedProtocolVersion,
    signing_key: Option<rcgen::KeyPair>,
) -> Rig {
    let made = rcgen::generate_simple_self_signed(["syncthing".into()]).unwrap();
    let key = signing_key.unwrap_or(made.signing_key).serialize_der();
    let key = rustls::pki_types::PrivatePkcs8KeyDer::from(key);
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    let key = provider.key_provider.load_private_key(key.into()).unwrap();
    let identity = CertifiedKey::new(vec![made.cert.der().clone()], key);
    let mut tls = rustls::ServerConfig::builder_with_provider(provider.into())
        .with_protocol_versions(&[version])
        .unwrap()
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
    tls.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(tls));
    let port = listen(move |stream| {
        let handshake = acceptor.accept(stream);
        async {
            let Ok(stream) = handshake.await else { return };
            match stream.get_ref().1.alpn_protocol() {
                Some(b"h2") => serve_http2(stream).await,
                _ => upstream::serve(stream, Arc::default()).await,
            }
        }
    });
    let port = port.await;
    let trusted = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&trusted, made.cert.pem()).unwrap();
    let settings = format!(
        "[[app]]\nname = 'a'\nupstream = 'https://127.0.0.1:{port}'\nupstream_ca = '{}'",
        trusted.path().display()
    );
    Rig::with(Sqlite, &settings).await
}

#[tokio::test]
async fn an_https_app_gets_http2_and_its_sockets_still_work() {
    let rig = https_rig(&rustls::version::TLS13, None).await;
    let alice = rig.browser("alice").await;
    let reply = alice.get("/a?b").await.expect(200);
    let outside_uri = format!("https://{}/a?b", alice.address);
    assert_eq!(reply.header("seen-uri"), outside_uri);

    let mut socket = streams::connect(&alice, "/ws", None).await.unwrap();
    socket.send("hello".into()).await.unwrap();
    let message = socket.next().await.unwrap().unwrap();
    assert_eq!(message.to_string(), "/ws hello");
}

#[tokio::test]
async fn the_configured_certificate_is_trusted_only_from_a_server_that_holds_its_key() {
    for version in rustls::ALL_VERSIONS {
        let other_key = rcgen::KeyPair::generate().unwrap();
        for (signing_key, status) in [(None, 200), (Some(other_key), 502)] {
            let rig = https_rig(version, signing_key).await;
            rig.browser("alice").await.get("/").await.expect(status);
        }
    }
}

#[cfg(unix)]
#[tokio::test]
async fn an_app_is_reached_on_a_unix_socket() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("app.sock");
    let settings = format!("upstream = 'unix:{}'", path.display());
    let rig = Rig::with(Sqlite, &settings).await;
    let alice = rig.browser("alice").await;
    alice.get("/").await.expect(502);

    let listener = tokio::net::UnixListener::bind(path).unwrap();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(upstream::serve(stream, Arc::default()));
        }
    });
    let echo = alice.get("/a?b").await.expect(200).json();
    assert_eq!(echo["target"], "/a?b");
    assert_eq!(echo["headers"]["host"], alice.address.to_string());
    streams::connect(&alice, "/ws", None).await.unwrap();
}

/// Answers a connection's first request, unless that is for `/close`. At any other it closes the
/// connection, for `/half` after the start of an answer.
async fn serve_once(stream: TcpStream, log: Arc<Mutex<Vec<String>>>) {
    let mut stream = BufReader::new(stream);
    for is_first in [true, false] {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if stream.read_line(&mut head).await.unwrap_or(0) == 0 {
                return;
            }
        }
        let target = head.split(' ').nth(1).unwrap();
        log.lock().push(target.into());
        let answer = match target {
            "/close" => return,
            _ if is_first => "HTTP/1.1 204 No Content\r\n\r\n",
            "/half" => "HTTP/1.1 2",
            _ => return,
        };
        stream.write_all(answer.as_bytes()).await.unwrap();
    }
}

#[tokio::test]
async fn only_a_plain_read_that_met_a_closing_connection_is_sent_again_and_only_once() {
    let log = Arc::new(Mutex::new(Vec::new()));
    let shared = log.clone();
    let port = listen(move |stream| serve_once(stream, shared.clone())).await;
    let rig = Rig::with(Sqlite, &format!("upstream = 'http://127.0.0.1:{port}'")).await;
    let alice = rig.browser("alice").await;
    let overridden = alice.get("/").header("x-http-method-override", "DELETE");

    alice.get("/close").await.expect(502);
    assert_eq!(log.lock().len(), 1, "a new connection gets no second try");
    for (request, status, tries) in [
        (alice.post("/"), 502, 1),
        (alice.request("DELETE", "/"), 502, 1),
        (alice.get("/").body("text/plain", "body"), 502, 1),
        (overridden, 502, 1),
        (alice.get("/?a=1&_method=DELETE"), 502, 1),
        (alice.get("/half"), 502, 1),
        (alice.get("/close"), 502, 2),
        (alice.get("/"), 204, 2),
        (alice.request("HEAD", "/"), 204, 2),
    ] {
        alice.get("/warm").await.expect(204);
        log.lock().clear();
        request.await.expect(status);
        assert_eq!(log.lock().len(), tries, "{:?}", log);
    }
}

#[tokio::test]
async fn an_app_that_never_answers_gets_504_but_streams_and_slow_uploads_go_on() {
    let settings = "[[app]]\nname = 'a'\nupstream = 'UPSTREAM'\nupstream_timeout_seconds = 1";
    let rig = Rig::with(Sqlite, settings).await;
    let alice = rig.browser("alice").await;
    let mut events = alice.get("/events").stream().await.into_body();
    events.frame().await.unwrap().unwrap();
    let mut upload = TcpStream::connect(alice.address).await.unwrap();
    let start = format!(
        "PUT / HTTP/1.1\r\nhost: {}\r\ncookie: {}\r\nconnection: close\r\n\
         content-length: 4\r\n\r\nsl",
        alice.address,
        alice.cookie_line("/"),
    );
    upload.write_all(start.as_bytes()).await.unwrap();

    let with_body = alice.post("/never").body("text/plain", "body");
    let never = [alice.get("/never"), with_body].map(IntoFuture::into_future);
    let replies = timeout(PATIENCE, join_all(never)).await.unwrap();
    assert_eq!(Reply::count(&replies, 504), 2);
    sleep(Duration::from_millis(200)).await;

    upload.write_all(b"ow").await.unwrap();
    let mut answer = String::new();
    upload.read_to_string(&mut answer).await.unwrap();
    assert!(answer.contains(r#""body":"slow""#), "{answer}");
    assert!(timeout(Duration::ZERO, events.frame()).await.is_err());
}
