//! The connections to an app behind the built-in proxy.

mod connection;
mod connector;
mod favicon;
mod pool;
mod probe;

use axum::BoxError;
use axum::body::Body;
use axum::response::Response;
use http::{Method, Request};
use http_body::Body as _;
use tokio::sync::Mutex;

use self::connection::{Connection, Failure};
use self::connector::Connector;
use self::pool::Pool;
pub(crate) use self::probe::{Health, Probe, Problem};
use crate::config::{AppConfig, Transport, UpstreamAddress};
use crate::model::{Timestamp, overrides_method};

pub(crate) struct Upstream {
    pub address: UpstreamAddress,
    connector: Connector,
    pool: Pool,
    /// When it was last tried for the launcher, and with what result.
    last_health: Mutex<Option<(Timestamp, Health)>>,
}

/// The kinds of request that differ in which version of HTTP can carry them.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Exchange {
    Plain,
    WebSocket,
    Grpc,
}

#[derive(Clone, Copy, PartialEq)]
enum Protocol {
    Http1,
    Http2,
    /// Whichever the app chooses in the TLS handshake.
    Either,
}

impl Upstream {
    pub fn new(address: &UpstreamAddress, config: &AppConfig) -> Result<Self, String> {
        Ok(Self {
            address: address.clone(),
            connector: Connector::new(address, config.upstream_ca.as_deref())?,
            pool: Pool::default(),
            last_health: Mutex::default(),
        })
    }

    /// The request has a `Host` header, and only a path and query for its URI.
    pub async fn send(
        &self,
        mut request: Request<Body>,
        exchange: Exchange,
    ) -> Result<Response, BoxError> {
        let protocol = self.protocol_for(exchange);
        if let Some(kept) = self.pool.take(protocol) {
            // The app may be closing this connection at this very moment.
            let copy = copy_if_read(&request);
            request = match self.send_on(kept, request).await {
                Ok(response) => return Ok(response),
                Err(Failure::Unsent(unsent, _)) => *unsent,
                Err(Failure::Unanswered(error)) => {
                    let harmless = copy.filter(|copy| !may_override_method(copy));
                    harmless.ok_or(error)?
                }
                Err(Failure::Broken(error)) => return Err(error),
            };
        }
        // Boxed, so that a request on a kept connection does not pay for the size of this future.
        let fresh = Box::pin(self.connector.connect(protocol)).await?;
        self.pool.add(&fresh);
        let response = self.send_on(fresh, request).await;
        response.map_err(Failure::into_cause)
    }

    async fn send_on(
        &self,
        mut connection: Connection,
        request: Request<Body>,
    ) -> Result<Response, Failure> {
        let response = connection.send(request, &self.address.origin).await?;
        self.pool.give_back(connection);
        Ok(response)
    }

    fn protocol_for(&self, exchange: Exchange) -> Protocol {
        let https = self.address.origin.https;
        match (&self.address.transport, exchange) {
            (_, Exchange::WebSocket) => Protocol::Http1,
            (Transport::H2c, _) | (Transport::Unix(_), Exchange::Grpc) => Protocol::Http2,
            (Transport::Tcp, Exchange::Grpc) if https => Protocol::Http2,
            (Transport::Tcp, Exchange::Plain) if https => Protocol::Either,
            _ => Protocol::Http1,
        }
    }
}

/// A copy of a GET or HEAD without a body, for a second try.
fn copy_if_read(request: &Request<Body>) -> Option<Request<Body>> {
    let only_reads = matches!(*request.method(), Method::GET | Method::HEAD);
    if !only_reads || !request.body().is_end_stream() {
        return None;
    }
    let mut copy = Request::new(Body::empty());
    *copy.method_mut() = request.method().clone();
    *copy.uri_mut() = request.uri().clone();
    *copy.headers_mut() = request.headers().clone();
    Some(copy)
}

/// Frameworks take the method from `X-HTTP-Method-Override` and its kin, or from `?_method=`. A
/// false alarm only costs the second try.
fn may_override_method(request: &Request<Body>) -> bool {
    let mut headers = request.headers().keys();
    headers.any(|name| name.as_str().contains("method")) || overrides_method(request.uri().query())
}
