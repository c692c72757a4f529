//! What is known of a connection before any request on it is read.

use std::net::{IpAddr, SocketAddr};
use std::sync::OnceLock;

use http::HeaderValue;
use tokio_util::sync::CancellationToken;

use crate::config::Config;

/// The other end of a connection.
pub(crate) struct Peer {
    pub address: IpAddr,
    /// The same as the value of a header, made for the first request that is forwarded.
    pub address_value: OnceLock<HeaderValue>,
    /// Where it connected to.
    pub listener: SocketAddr,
    /// Whether it is one of `trusted_proxies`.
    pub trusted: bool,
    pub tls: bool,
    /// Cancelling it closes the connection, even if the client has stopped reading.
    pub hang_up: CancellationToken,
    /// Its slot among the open connections, given back when the last request or socket on it is
    /// gone.
    pub _slot: Box<dyn Send + Sync>,
}

impl Peer {
    pub fn new(address: IpAddr, listener: SocketAddr, config: &Config) -> Self {
        let address = address.to_canonical();
        let trusted = config
            .trusted_proxies
            .iter()
            .any(|network| network.contains(&address));
        Self {
            address,
            address_value: OnceLock::new(),
            listener,
            trusted,
            tls: false,
            hang_up: CancellationToken::new(),
            _slot: Box::new(()),
        }
    }
}
