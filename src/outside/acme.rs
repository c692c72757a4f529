//! HTTP to a certificate authority: through the outbound proxy, within a time and a size.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use http::header::{HOST, RETRY_AFTER, USER_AGENT};
use http::{HeaderValue, Request, Response};
use http_body_util::{BodyExt, Full};
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient};
use jiff::fmt::rfc2822::DateTimeParser;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::time::timeout;
use url::{Position, Url};

use super::dial::{self, Cause, Reach};
use super::web::{Reply, Web};
use crate::model::{OutboundProxy, Timestamp};

const TIME_LIMIT: Duration = Duration::from_secs(30);
const MAX_BODY_BYTES: usize = 256 << 10;
const AGENT: &str = concat!("Doorward/", env!("CARGO_PKG_VERSION"));

/// Its clones share the last `Retry-After`, which the ACME library leaves out of its errors.
#[derive(Clone)]
pub(crate) struct Transport {
    proxy: Option<OutboundProxy>,
    authorities: Option<String>,
    retry_after: Arc<Mutex<Option<HeaderValue>>>,
    has_reached: Arc<AtomicBool>,
}

/// A request that got no ACME answer. It says what to look at.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct TransportError(String);

impl Transport {
    pub fn new(proxy: Option<OutboundProxy>, authorities: Option<String>) -> Self {
        Self {
            proxy,
            authorities,
            retry_after: Arc::default(),
            has_reached: Arc::default(),
        }
    }

    /// How long the last reply asked us to wait.
    pub fn retry_after(&self, now: Timestamp) -> Option<Duration> {
        let header = self.retry_after.lock().clone()?;
        parse_retry_after(header.to_str().ok()?, now)
    }

    /// Whether any request has succeeded.
    pub fn has_reached(&self) -> bool {
        self.has_reached.load(Ordering::Relaxed)
    }

    /// A JSON object that anyone may read.
    pub async fn document(&self, url: &str) -> Result<Value, Error> {
        let request = Request::get(url).body(Full::default())?;
        let reply = self.send(request).await?;
        reply.into_object(url).map_err(explain)
    }

    async fn send(&self, request: Request<Full<Bytes>>) -> Result<Reply, Error> {
        *self.retry_after.lock() = None;
        let reply = timeout(TIME_LIMIT, self.exchange(request)).await;
        let reply = reply.unwrap_or_else(|_| Err(Cause::Slow.because("no answer in 30 seconds")));
        let reply = reply.map_err(explain)?;
        *self.retry_after.lock() = reply.headers.get(RETRY_AFTER).cloned();
        if reply.status.is_success() {
            self.has_reached.store(true, Ordering::Relaxed);
        }
        Ok(reply)
    }

    async fn exchange(&self, mut request: Request<Full<Bytes>>) -> dial::Result<Reply> {
        let address = request.uri().to_string();
        let bad_url = || Cause::Nonsense.because(format!("{address:?} is no http or https URL"));
        let url = Url::parse(&address).map_err(|_| bad_url())?;
        if !matches!(url.scheme(), "http" | "https") {
            return Err(bad_url());
        }
        let target = &url[Position::BeforePath..Position::AfterQuery];
        *request.uri_mut() = target.parse().map_err(|_| bad_url())?;
        let host = HeaderValue::from_str(&url[Position::BeforeHost..Position::AfterPort]);
        let headers = request.headers_mut();
        headers.insert(HOST, host.map_err(|_| bad_url())?);
        headers.insert(USER_AGENT, HeaderValue::from_static(AGENT));
        let web = Web {
            reach: Reach::Anywhere,
            proxy: self.proxy.as_ref(),
            authorities: self.authorities.as_ref(),
        };
        web.send_request(&url, request, MAX_BODY_BYTES).await
    }

    async fn relay(self, request: Request<BodyWrapper<Bytes>>) -> Result<BytesResponse, Error> {
        let url = request.uri().to_string();
        let (head, body) = request.into_parts();
        let Ok(body) = body.collect().await;
        let request = Request::from_parts(head, Full::new(body.to_bytes()));
        let reply = self.send(request).await?;
        let status = reply.status;
        if !status.is_success() && !reply.json["type"].is_string() {
            let failure = Cause::Nonsense.because(format!("{url} answered {status}"));
            return Err(explain(failure));
        }
        let mut response = Response::new(Full::new(reply.body));
        *response.status_mut() = status;
        *response.headers_mut() = reply.headers;
        Ok(response.into())
    }
}

impl HttpClient for Transport {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        Box::pin(self.clone().relay(request))
    }
}

fn explain(failure: dial::Failure) -> Error {
    let detail = failure.detail;
    let message = match failure.cause {
        Cause::Tls => format!(
            "The TLS connection to the authority failed ({detail}). For a private authority, set \
             acme.ca to its root certificate."
        ),
        Cause::Nonsense => format!(
            "The authority gave no ACME answer ({detail}). It may be down; if this lasts, check \
             acme.directory."
        ),
        _ => format!(
            "The authority cannot be reached ({detail}). Check acme.directory, and that this \
             machine may connect to it."
        ),
    };
    Error::Other(Box::new(TransportError(message)))
}

/// Seconds, or a date.
fn parse_retry_after(text: &str, now: Timestamp) -> Option<Duration> {
    if let Ok(seconds) = text.parse() {
        return Some(Duration::from_secs(seconds));
    }
    let date = DateTimeParser::new().parse_timestamp(text).ok()?;
    Some(now.until(Timestamp(date.as_millisecond())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let now: Timestamp = "2026-01-31T12:00:00Z".parse().unwrap();
        for (text, seconds) in [
            ("120", Some(120)),
            ("Sat, 31 Jan 2026 13:00:00 GMT", Some(3600)),
            ("Sat, 31 Jan 2026 11:00:00 GMT", Some(0)),
            ("-1", None),
            ("soon", None),
        ] {
            let expected = seconds.map(Duration::from_secs);
            assert_eq!(parse_retry_after(text, now), expected, "{text}");
        }
    }
}
