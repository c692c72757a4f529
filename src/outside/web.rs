//! One request for JSON from a provider. Redirects are not followed, and nothing is cached.

use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE, HOST, USER_AGENT};
use http::{Method, Request, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::task::AbortOnDropHandle;
use url::{Position, Url};

use super::dial::{self, Cause, Reach, Result};
use crate::model::parse_json;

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
        let nonsense = || Cause::Nonsense.because(format!("{url:?} is no http or https URL"));
        let url = Url::parse(url)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .ok_or_else(nonsense)?;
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
        let request = request
            .body(Full::from(form.unwrap_or_default()))
            .map_err(|error| Cause::Nonsense.because(error))?;
        let encrypted = url.scheme() == "https";
        let stream = dial::connect(
            &url,
            if encrypted { 443 } else { 80 },
            encrypted,
            self.reach,
        )
        .await?;
        if !encrypted {
            return exchange(stream, request).await;
        }
        let name = dial::host(&url)
            .to_owned()
            .try_into()
            .map_err(|_| nonsense())?;
        let stream = tokio_rustls::TlsConnector::from(dial::tls_config(self.authorities)?)
            .connect(name, stream)
            .await;
        exchange(stream.map_err(|error| Cause::Tls.because(error))?, request).await
    }
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<Full<Bytes>>,
) -> Result<(StatusCode, Value)> {
    let broken = |error: hyper::Error| Cause::Nonsense.because(error);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream))
        .await
        .map_err(broken)?;
    let _connection = AbortOnDropHandle::new(tokio::spawn(connection));
    let (head, body) = sender
        .send_request(request)
        .await
        .map_err(broken)?
        .into_parts();
    let body = Limited::new(body, 1 << 20)
        .collect()
        .await
        .map_err(|error| Cause::Nonsense.because(error))?;
    Ok((
        head.status,
        parse_json(&body.to_bytes()).unwrap_or_default(),
    ))
}
