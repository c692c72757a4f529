//! Tries an app as the proxy would reach it, and names what is wrong. No credential is sent.

use std::error::Error;
use std::time::Duration;
use std::{io, iter};

use axum::BoxError;
use axum::body::Body;
use axum::response::Response;
use http::header::{ACCEPT, HOST, USER_AGENT};
use http::{Request, StatusCode};
use tokio::time::timeout;

use super::connector::BadCertificate;
use super::{Exchange, Upstream};
use crate::model::{Origin, Timestamp};

/// Someone waits for the answer to a form.
pub(super) const TIME_LIMIT: Duration = Duration::from_secs(4);
/// The longest that a silent app holds up the launcher.
const HEALTH_TIME_LIMIT: Duration = Duration::from_secs(1);
const HEALTH_LIFE: Duration = Duration::from_secs(10);

pub(crate) struct Probe<'a> {
    pub upstream: &'a Upstream,
    /// Where people reach the app.
    pub outside: Origin,
    pub preserve_host: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Health {
    Up,
    /// It did not answer in time.
    Silent,
    Down,
}

/// Why the app would not work behind the proxy, and what mends that.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Problem {
    #[error(
        "Nothing listens at that address. Start the app, or correct the port. \
         If Doorward runs in a container, localhost is that container."
    )]
    NothingListens,
    #[error("Doorward cannot look up that name. Correct it, or give the app’s IP address.")]
    UnknownName,
    #[error("Nothing answered at that address in time. Check it, and any firewall on the way.")]
    Silent,
    #[error(
        "The app’s certificate is not trusted ({0}). Give its http:// address, or declare the \
         app in the config file, where upstream_ca can name its certificate."
    )]
    Certificate(String),
    #[error("The app does not speak TLS at that address. Start the address with http://.")]
    NoTls,
    #[error(
        "The app refuses the Host header {0}. Untick “Pass the visitor’s Host header on” below \
         (preserve_host = false), or allow that host in the app."
    )]
    RefusesHost(String),
    #[error(
        "The app refuses requests that come through a proxy. \
         Add Doorward’s address to the trusted proxies in the app’s own settings."
    )]
    RefusesProxy,
    #[error("The app answers 400 Bad Request. If it expects TLS, start the address with https://.")]
    BadRequest,
    #[error("No HTTP answer came ({0}). If the app expects TLS, start the address with https://.")]
    NoHttp(String),
    #[error("Doorward cannot connect to that address: {0}.")]
    Unreachable(String),
}

/// How much a request shows of the visitor.
#[derive(Clone, Copy, PartialEq)]
enum Headers {
    Proxied,
    ProxiedWithOwnHost,
    Direct,
}

impl Probe<'_> {
    pub async fn diagnose(&self) -> Result<(), Problem> {
        let outcome = timeout(TIME_LIMIT, self.compare_answers()).await;
        outcome.unwrap_or(Err(Problem::Silent))
    }

    /// Those who ask at about the same time share one request.
    pub async fn health(&self, now: Timestamp) -> Health {
        let mut last = self.upstream.last_health.lock().await;
        if let Some((at, health)) = *last
            && now < at + HEALTH_LIFE
        {
            return health;
        }
        let answer = timeout(HEALTH_TIME_LIMIT, self.status(Headers::Proxied)).await;
        let health = match answer {
            Ok(Ok(status)) if !status.is_server_error() => Health::Up,
            Ok(_) => Health::Down,
            Err(_) => Health::Silent,
        };
        *last = Some((now, health));
        health
    }

    /// The answer to `GET /`, if one comes in time.
    pub async fn front_page(&self) -> Option<Response> {
        let answer = timeout(TIME_LIMIT, self.get("/")).await;
        answer.ok()?.ok()
    }

    pub(super) async fn get(&self, target: &str) -> Result<Response, BoxError> {
        self.send(target, Headers::Proxied).await
    }

    /// A refusal alone says little, since an app may refuse every stranger. So the request is
    /// repeated without the headers that apps commonly object to.
    async fn compare_answers(&self) -> Result<(), Problem> {
        let status = match self.status(Headers::Proxied).await {
            Ok(status) if !is_refusal(status) => return Ok(()),
            Ok(status) => Ok(status),
            Err(closed @ Problem::NoHttp(_)) => Err(closed),
            Err(problem) => return Err(problem),
        };
        if self.preserve_host && self.is_accepted(Headers::ProxiedWithOwnHost).await {
            return Err(Problem::RefusesHost(self.outside.host.to_string()));
        }
        if self.is_accepted(Headers::Direct).await {
            return Err(Problem::RefusesProxy);
        }
        match status? {
            StatusCode::BAD_REQUEST => Err(Problem::BadRequest),
            _ => Ok(()),
        }
    }

    async fn is_accepted(&self, headers: Headers) -> bool {
        let status = self.status(headers).await;
        status.is_ok_and(|status| !is_refusal(status))
    }

    async fn status(&self, headers: Headers) -> Result<StatusCode, Problem> {
        match self.send("/", headers).await {
            Ok(response) => Ok(response.status()),
            Err(error) => Err(classify(&*error)),
        }
    }

    async fn send(&self, target: &str, headers: Headers) -> Result<Response, BoxError> {
        let host = if self.preserve_host && headers == Headers::Proxied {
            &self.outside.host
        } else {
            &self.upstream.address.origin.host
        };
        let mut request = Request::get(target)
            .header(HOST, host.to_string())
            .header(USER_AGENT, "Doorward")
            .header(ACCEPT, "text/html,image/*,*/*");
        if headers != Headers::Direct {
            request = request
                // Reserved for examples, so that no app takes it for a local visitor.
                .header("x-forwarded-for", "192.0.2.1")
                .header("x-forwarded-host", self.outside.host.to_string())
                .header("x-forwarded-proto", self.outside.scheme());
        }
        let request = request.body(Body::empty())?;
        self.upstream.send(request, Exchange::Plain).await
    }
}

/// 401 is not one: the app has accepted the request, and asks who is calling.
fn is_refusal(status: StatusCode) -> bool {
    status.is_client_error() && status != StatusCode::UNAUTHORIZED
}

fn classify(error: &(dyn Error + 'static)) -> Problem {
    if let Some(BadCertificate(cause)) = error.downcast_ref() {
        return Problem::Certificate(cause.to_string());
    }
    if error.is::<hyper::Error>() {
        return Problem::NoHttp(error.to_string());
    }
    // The connector's error has no other way to tell.
    if error.to_string().starts_with("dns error") {
        return Problem::UnknownName;
    }
    let mut causes = iter::successors(Some(error), |&error| error.source());
    let Some(cause) = causes.find_map(|cause| cause.downcast_ref::<io::Error>()) else {
        return Problem::Unreachable(error.to_string());
    };
    let tls_error = cause.get_ref().and_then(|inner| inner.downcast_ref());
    if let Some(rustls::Error::InvalidMessage(_)) = tls_error {
        return Problem::NoTls;
    }
    match cause.kind() {
        io::ErrorKind::ConnectionRefused => Problem::NothingListens,
        io::ErrorKind::TimedOut => Problem::Silent,
        _ => Problem::Unreachable(cause.to_string()),
    }
}
