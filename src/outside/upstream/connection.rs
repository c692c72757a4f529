//! One connection to an app, in either version of HTTP, and how a request can fail on it.

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use axum::BoxError;
use axum::body::Body;
use axum::response::Response;
use http::header::HOST;
use http::{HeaderValue, Request, Uri};
use http_body_util::BodyExt;
use hyper::client::conn::{TrySendError, http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::io::InspectReader;

use crate::model::Origin;

/// How far an app can be ahead of a client that reads slowly.
const WINDOW_BYTES: u32 = 512 * 1024;

pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for T {}

pub(super) enum Connection {
    Http1(Http1),
    Http2(Http2),
}

pub(super) struct Http1 {
    pub sender: http1::SendRequest<Body>,
    /// Whether a byte has come since the last request was sent.
    has_read: Arc<AtomicBool>,
}

/// The pool holds one clone, and the request under way another.
#[derive(Clone)]
pub(super) struct Http2 {
    pub sender: http2::SendRequest<Body>,
    holders: Arc<()>,
}

pub(super) enum Failure {
    /// The connection was closed before any of the request had left.
    Unsent(Box<Request<Body>>, BoxError),
    /// The connection ended without a byte of an answer. The app may have got the request.
    Unanswered(BoxError),
    Broken(BoxError),
}

impl Connection {
    pub async fn http1(stream: impl Stream) -> Result<Self, BoxError> {
        let has_read = Arc::new(AtomicBool::new(false));
        let noted = has_read.clone();
        let stream = InspectReader::new(stream, move |bytes| {
            if !bytes.is_empty() {
                noted.store(true, Relaxed);
            }
        });
        let (sender, driver) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(driver.with_upgrades());
        Ok(Self::Http1(Http1 { sender, has_read }))
    }

    pub async fn http2(stream: impl Stream) -> Result<Self, BoxError> {
        let mut http = http2::Builder::new(TokioExecutor::new());
        http.initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES)
            .max_header_list_size(256 * 1024);
        let (sender, driver) = http.handshake(TokioIo::new(stream)).await?;
        tokio::spawn(driver);
        Ok(Self::Http2(Http2 {
            sender,
            holders: Arc::default(),
        }))
    }

    pub async fn send(
        &mut self,
        request: Request<Body>,
        origin: &Origin,
    ) -> Result<Response, Failure> {
        match self {
            Self::Http1(connection) => connection.send(request).await,
            Self::Http2(connection) => connection.send(request, origin).await,
        }
    }
}

impl Http1 {
    async fn send(&mut self, mut request: Request<Body>) -> Result<Response, Failure> {
        move_host_to_header(&mut request).map_err(Failure::Broken)?;
        self.has_read.store(false, Relaxed);
        match self.sender.try_send_request(request).await {
            Ok(response) => Ok(response.map(Body::new)),
            Err(error) => Err(Failure::of(error, |_| !self.has_read.load(Relaxed))),
        }
    }
}

impl Http2 {
    pub fn is_idle(&self) -> bool {
        Arc::strong_count(&self.holders) == 1
    }

    async fn send(
        &mut self,
        mut request: Request<Body>,
        origin: &Origin,
    ) -> Result<Response, Failure> {
        move_host_to_uri(&mut request, origin).map_err(Failure::Broken)?;
        let response = self.sender.try_send_request(request).await;
        let response = response.map_err(|error| Failure::of(error, is_unanswered_stream))?;
        // The connection is busy for as long as the body lives.
        let holder = self.holders.clone();
        let hold = move |error| {
            let _held = &holder;
            error
        };
        Ok(response.map(|body| Body::new(body.map_err(hold))))
    }
}

impl Failure {
    fn of(
        mut error: TrySendError<Request<Body>>,
        is_unanswered: impl FnOnce(&hyper::Error) -> bool,
    ) -> Self {
        let unsent = error.take_message();
        let error = error.into_error();
        match unsent {
            Some(request) => Self::Unsent(request.into(), error.into()),
            None if is_unanswered(&error) => Self::Unanswered(error.into()),
            None => Self::Broken(error.into()),
        }
    }

    pub fn into_cause(self) -> BoxError {
        match self {
            Self::Unsent(_, cause) | Self::Unanswered(cause) | Self::Broken(cause) => cause,
        }
    }
}

/// Whether the whole connection ended, or the app said that it had not begun on the request.
fn is_unanswered_stream(error: &hyper::Error) -> bool {
    let cause = error.source();
    match cause.and_then(|cause| cause.downcast_ref::<h2::Error>()) {
        Some(error) if error.is_reset() => error.reason() == Some(h2::Reason::REFUSED_STREAM),
        _ => true,
    }
}

/// HTTP/2 names the host in the URI.
fn move_host_to_uri(request: &mut Request<Body>, origin: &Origin) -> Result<(), BoxError> {
    let Some(host) = request.headers_mut().remove(HOST) else {
        return Ok(());
    };
    let mut parts = request.uri().clone().into_parts();
    parts.scheme = Some(origin.scheme().try_into()?);
    parts.authority = Some(host.as_bytes().try_into()?);
    *request.uri_mut() = Uri::from_parts(parts)?;
    Ok(())
}

/// Undoes [`move_host_to_uri`], for a request that was first meant for HTTP/2.
fn move_host_to_header(request: &mut Request<Body>) -> Result<(), BoxError> {
    let uri = request.uri();
    let Some((host, target)) = uri.authority().zip(uri.path_and_query()) else {
        return Ok(());
    };
    let host = HeaderValue::from_str(host.as_str())?;
    *request.uri_mut() = target.clone().into();
    request.headers_mut().insert(HOST, host);
    Ok(())
}
