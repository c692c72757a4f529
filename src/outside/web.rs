//! One request for JSON from a provider. Redirects are not followed, and nothing is cached.

use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE, HOST, USER_AGENT};
use http::{Method, Request, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;
use url::{Position, Url};

use super::dial::{self, Cause, Reach, Result};
use crate::model::parse_json;

const MAX_BODY_BYTES: usize = 1 << 20;

pub(super) struct Web<'a> {
    pub reach: Reach<'a>,
    pub authorities: Option<&'a String>,
}

impl Web<'_> {
    pub async fn get(&self, url: &str, authorization: Option<String>) -> Result<Value> {
        match self.send(url, authorization, None).await? {
            (StatusCode::OK, body) if body.is_object() => Ok(body),
            (status, _) => Err(Cause::Nonsense.because(format!(
                "{url} answered {status}, where a JSON object was expected"
            ))),
        }
    }

    /// A POST if there is a form. The body is null if it is no JSON.
    pub async fn send(
        &self,
        url: &str,
        authorization: Option<String>,
        form: Option<String>,
    ) -> Result<(StatusCode, Value)> {
        let bad_url = || Cause::Nonsense.because(format!("{url:?} is no http or https URL"));
        let url = Url::parse(url)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .ok_or_else(bad_url)?;
        let request = build_request(&url, authorization, form)?;
        let encrypted = url.scheme() == "https";
        let default_port = if encrypted { 443 } else { 80 };
        let stream = dial::connect(&url, default_port, encrypted, self.reach).await?;
        if !encrypted {
            return exchange(stream, request).await;
        }
        let name = dial::host(&url)
            .to_owned()
            .try_into()
            .map_err(|_| bad_url())?;
        let connector = TlsConnector::from(dial::tls_config(self.authorities)?);
        let stream = connector
            .connect(name, stream)
            .await
            .map_err(|error| Cause::Tls.because(error))?;
        exchange(stream, request).await
    }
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

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<Full<Bytes>>,
) -> Result<(StatusCode, Value)> {
    let bad_http = |error: hyper::Error| Cause::Nonsense.because(error);
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream))
        .await
        .map_err(bad_http)?;
    let _connection = AbortOnDropHandle::new(tokio::spawn(connection));
    let response = sender.send_request(request).await.map_err(bad_http)?;
    let (head, body) = response.into_parts();
    let body = Limited::new(body, MAX_BODY_BYTES)
        .collect()
        .await
        .map_err(|error| Cause::Nonsense.because(error))?;
    let json = parse_json(&body.to_bytes()).unwrap_or_default();
    Ok((head.status, json))
}
