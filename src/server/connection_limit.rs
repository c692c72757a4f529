//! The limit on open connections, in all and for each address.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;

use super::connection::refuse;
use crate::config::Config;
use crate::model::rate_limit_key;
use crate::web::peer::Peer;

const MAX_REFUSALS_AT_ONCE: usize = 128;

#[derive(Clone)]
pub(super) struct ConnectionLimit {
    max: usize,
    open: Arc<Mutex<OpenConnections>>,
    /// Refusing a connection holds its socket for a moment too.
    refusals: Arc<Semaphore>,
}

#[derive(Default)]
struct OpenConnections {
    in_all: usize,
    gauge: Gauge,
    by_host: HashMap<IpAddr, usize>,
}

/// How many of the slots one host may hold.
enum Share {
    Quarter,
    All,
}

/// Counts as an open connection until it is dropped.
struct Slot {
    open: Arc<Mutex<OpenConnections>>,
    host: IpAddr,
}

impl ConnectionLimit {
    pub fn new(max: usize, gauge: Gauge) -> Self {
        let open = OpenConnections {
            gauge,
            ..OpenConnections::default()
        };
        Self {
            max,
            open: Arc::new(Mutex::new(open)),
            refusals: Arc::new(Semaphore::new(MAX_REFUSALS_AT_ONCE)),
        }
    }

    /// The peer of a new connection, holding its slot. `None` if there is no slot for it.
    pub fn admit(&self, address: IpAddr, listener: SocketAddr, config: &Config) -> Option<Peer> {
        let peer = Peer::new(address, listener, config);
        // A proxy or a tunnel carries everyone's connections.
        let share = if peer.trusted || peer.address.is_loopback() {
            Share::All
        } else {
            Share::Quarter
        };
        let slot = self.take_slot(rate_limit_key(peer.address), share)?;
        Some(Peer {
            tls: config.speaks_https(),
            _slot: Box::new(slot),
            ..peer
        })
    }

    /// Answers 503, or just closes the connection if too many refusals are under way.
    pub fn reject(&self, stream: TcpStream) {
        let Ok(permit) = self.refusals.clone().try_acquire_owned() else {
            return;
        };
        tokio::spawn(async move {
            let why = "Too many connections are open. Try again in a moment.";
            refuse(stream, "503 Service Unavailable", why).await;
            drop(permit);
        });
    }

    fn take_slot(&self, host: IpAddr, share: Share) -> Option<Slot> {
        let mut open = self.open.lock();
        let of_host = open.by_host.get(&host).copied().unwrap_or(0);
        let has_used_share = match share {
            Share::Quarter => of_host >= self.max.div_ceil(4),
            Share::All => false,
        };
        if open.in_all >= self.max || has_used_share {
            return None;
        }
        open.in_all += 1;
        open.gauge.inc();
        open.by_host.insert(host, of_host + 1);
        Some(Slot {
            open: self.open.clone(),
            host,
        })
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut open = self.open.lock();
        open.in_all -= 1;
        open.gauge.dec();
        if let Some(of_host @ 2..) = open.by_host.remove(&self.host) {
            open.by_host.insert(self.host, of_host - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_address_gets_a_quarter_of_the_slots_and_gives_them_back() {
        let limit = ConnectionLimit::new(8, Gauge::default());
        let one = IpAddr::from([192, 0, 2, 1]);
        let other = IpAddr::from([192, 0, 2, 2]);
        let held: Vec<_> = (0..8)
            .filter_map(|_| limit.take_slot(one, Share::Quarter))
            .collect();
        assert_eq!(held.len(), 2);
        assert!(limit.take_slot(other, Share::Quarter).is_some());
        drop(held);
        assert!(limit.open.lock().by_host.is_empty());
    }
}
