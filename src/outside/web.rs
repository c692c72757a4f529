//! One request for JSON from a provider. Nothing is cached.

use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE, HOST, LOCATION, USER_AGENT};
use http::{HeaderMap, Method, Request, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;
use url::{Position, Url};

use super::dial::{self, Cause, Reach, Result};
use super::tunnel;
use crate::model::{OutboundProxy, parse_json};

const MAX_BODY_BYTES: usize = 1 << 20;
const MAX_REDIRECTS: usize = 3;

pub(super) struct Web<'a> {
    pub reach: Reach<'a>,
    pub proxy: Option<&'a OutboundProxy>,
    pub authorities: Option<&'a String>,
}

pub(super) struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// Null if the body is no JSON.
    pub json: Value,
    pub body: Bytes,
}

impl Reply {
    pub fn into_object(self, url: &str) -> Result<Value> {
        let status = self.status;
        if status == StatusCode::OK && self.json.is_object() {
            return Ok(self.json);
        }
        Err(Cause::Nonsense.because(format!(
            "{url} answered {status}, where a JSON object was expected"
        )))
    }

    /// The body of a success that is declared to be a JWT.
    pub fn jwt(&self) -> Option<&str> {
        let content_type = self.headers.get(CONTENT_TYPE)?.to_str().ok()?;
        let media_type = content_type.split(';').next()?.trim();
        let is_jwt = media_type.eq_ignore_ascii_case("application/jwt");
        let text = str::from_utf8(&self.body).ok()?;
        (is_jwt && self.status == StatusCode::OK).then_some(text.trim())
    }

    fn location(&self) -> Option<&str> {
        let location = self.headers.get(LOCATION)?.to_str().ok()?;
        self.status.is_redirection().then_some(location)
    }
}

impl Web<'_> {
    /// A public JSON object, perhaps behind redirects on the same host.
    pub async fn document(&self, url: &str) -> Result<Value> {
        let mut url = url.to_owned();
        for _ in 0..=MAX_REDIRECTS {
            let reply = self.send(&url, None, None).await?;
            let Some(location) = reply.location() else {
                return reply.into_object(&url);
            };
            url = on_same_host(&url, location).ok_or_else(|| {
                let why = format!("{url} redirects to another server, {location}");
                Cause::Nonsense.because(why)
            })?;
        }
        Err(Cause::Nonsense.because(format!("{url} redirects too often")))
    }

    /// A POST if there is a form. No redirect is followed.
    pub async fn send(
        &self,
        url: &str,
        authorization: Option<String>,
        form: Option<String>,
    ) -> Result<Reply> {
        self.send_limited(url, authorization, form, MAX_BODY_BYTES)
            .await
    }

    /// Like [`Self::send`]. A longer body than `max_bytes` is an error.
    pub async fn send_limited(
        &self,
        url: &str,
        authorization: Option<String>,
        form: Option<String>,
        max_bytes: usize,
    ) -> Result<Reply> {
        let bad_url = || Cause::Nonsense.because(format!("{url:?} is no http or https URL"));
        let url = Url::parse(url)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .ok_or_else(bad_url)?;
        let request = build_request(&url, authorization, form)?;
        self.send_request(&url, request, max_bytes).await
    }

    /// Sends the request as it is to the server of `url`, which is an http or https URL.
    pub async fn send_request(
        &self,
        url: &Url,
        request: Request<Full<Bytes>>,
        max_bytes: usize,
    ) -> Result<Reply> {
        let encrypted = url.scheme() == "https";
        let default_port = if encrypted { 443 } else { 80 };
        let tunnel = match self.proxy {
            Some(proxy) => tunnel::open(proxy, url, self.reach).await?,
            None => None,
        };
        let stream = match tunnel {
            Some(stream) => stream,
            None => dial::connect(url, default_port, encrypted, self.reach).await?,
        };
        if !encrypted {
            return exchange(stream, request, max_bytes).await;
        }
        let name = dial::host(url)
            .to_owned()
            .try_into()
            .map_err(|_| Cause::Nonsense.because(format!("{url} names no valid host")))?;
        let connector = TlsConnector::from(dial::tls_config(self.authorities)?);
        let stream = connector
            .connect(name, stream)
            .await
            .map_err(|error| Cause::Tls.because(error))?;
        exchange(stream, request, max_bytes).await
    }
}

/// Where a redirect leads, if it stays at the same origin or only moves to HTTPS.
fn on_same_host(from: &str, location: &str) -> Option<String> {
    let from = Url::parse(from).ok()?;
    let to = from.join(location).ok()?;
    let is_upgrade = from.scheme() == "http" && to.scheme() == "https" && from.host() == to.host();
    (is_upgrade || from.origin() == to.origin()).then(|| to.into())
}

fn build_request(
    url: &Url,
    authorization: Option<String>,
    form: Option<String>,
) -> Result<Request<Full<Bytes>>> {
    let mut request = Request::builder()
        .uri(&url[Position::BeforePath..Position::AfterQuery])
        .header(HOST, &url[Position::BeforeHost..Position::AfterPort])
        .header(ACCEPT, "application/json")
        .header(USER_AGENT, "Doorward");
    if let Some(value) = authorization {
        request = request.header(AUTHORIZATION, value);
    }
    if form.is_some() {
        request = request
            .method(Method::POST)
            .header(CONTENT_TYPE, "application/x-www-form-urlencoded");
    }
    request
        .body(Full::from(form.unwrap_or_default()))
        .map_err(|error| Cause::Nonsense.because(error))
}

pub(super) async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<Full<Bytes>>,
    max_bytes: usize,
) -> Result<Reply> {
    let bad_http = |error: hyper::Error| Cause::Nonsense.because(error);
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream))
        .await
        .map_err(bad_http)?;
    let _connection = AbortOnDropHandle::new(tokio::spawn(connection));
    let response = sender.send_request(request).await.map_err(bad_http)?;
    let (head, body) = response.into_parts();
    let body = Limited::new(body, max_bytes)
        .collect()
        .await
        .map_err(|error| Cause::Nonsense.because(error))?;
    let body = body.to_bytes();
    Ok(Reply {
        status: head.status,
        headers: head.headers,
        json: parse_json(&body).unwrap_or_default(),
        body,
    })
}
