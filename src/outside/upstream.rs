//! The connections to an app behind the built-in proxy.

use std::time::Duration;

use axum::body::Body;
use http::Uri;
use http::uri::{Authority, PathAndQuery, Scheme};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::tls;
use crate::config::{AppConfig, UpstreamAddress};
use crate::model::Origin;

pub(crate) struct Upstream {
    pub origin: Origin,
    authority: Authority,
    pub client: Client<HttpsConnector<HttpConnector>, Body>,
}

impl Upstream {
    pub fn new(address: &UpstreamAddress, config: &AppConfig) -> Result<Self, String> {
        let origin = &address.origin;
        let authorities = config.upstream_ca.as_deref();
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(Duration::from_secs(5)));
        tcp.set_keepalive(Some(Duration::from_secs(60)));
        let trust = match (origin.https, authorities) {
            (false, _) => tls::Trust::Nobody,
            (true, None) => tls::Trust::System,
            (true, Some(pem)) => tls::Trust::Pem(pem.into()),
        };
        let tls = tls::client(&trust).map_err(|why| format!("upstream_ca: {why}"))?;
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_or_http()
            .enable_http1()
            .wrap_connector(tcp);
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            // Node, uvicorn and Apache close an idle connection after five seconds; a request must
            // not race with that.
            .pool_idle_timeout(Duration::from_secs(4))
            .set_host(false)
            .build(connector);
        let authority = origin
            .host
            .to_string()
            .parse()
            .map_err(|error| format!("upstream: {error}"))?;
        Ok(Self {
            origin: origin.clone(),
            authority,
            client,
        })
    }

    pub fn address(&self, target: PathAndQuery) -> Option<Uri> {
        let scheme = if self.origin.https {
            Scheme::HTTPS
        } else {
            Scheme::HTTP
        };
        Uri::builder()
            .scheme(scheme)
            .authority(self.authority.clone())
            .path_and_query(target)
            .build()
            .ok()
    }
}
