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
use crate::model::one_host;
use crate::web::peer::Peer;

#[derive(Clone)]
pub(super) struct Places {
    most: usize,
    taken: Arc<Mutex<Taken>>,
    /// Saying no holds a socket for a moment too.
    refusals: Arc<Semaphore>,
}

#[derive(Default)]
struct Taken {
    in_all: usize,
    gauge: Gauge,
    by_host: HashMap<IpAddr, usize>,
}

struct Place(Arc<Mutex<Taken>>, IpAddr);

impl Places {
    pub fn new(most: usize, gauge: Gauge) -> Self {
        Self {
            most,
            taken: Arc::new(Mutex::new(Taken {
                gauge,
                ..Taken::default()
            })),
            refusals: Arc::new(Semaphore::new(128)),
        }
    }

    pub fn admit(&self, address: IpAddr, listener: SocketAddr, config: &Config) -> Option<Peer> {
        let peer = Peer::new(address, listener, config);
        // A proxy or a tunnel speaks for everyone.
        let place = self.take(
            one_host(peer.address),
            peer.trusted || peer.address.is_loopback(),
        )?;
        Some(Peer {
            tls: config.tls.is_some(),
            _place: Box::new(place),
            ..peer
        })
    }

    pub fn turn_away(&self, stream: TcpStream) {
        if let Ok(turn) = self.refusals.clone().try_acquire_owned() {
            tokio::spawn(async move {
                refuse(
                    stream,
                    "503 Service Unavailable",
                    "Too many connections are open. Try again in a moment.",
                )
                .await;
                drop(turn);
            });
        }
    }

    fn take(&self, host: IpAddr, may_take_all: bool) -> Option<Place> {
        let mut taken = self.taken.lock();
        let own = taken.by_host.get(&host).copied().unwrap_or(0);
        if taken.in_all >= self.most || !may_take_all && own >= self.most.div_ceil(4) {
            return None;
        }
        taken.in_all += 1;
        taken.gauge.inc();
        taken.by_host.insert(host, own + 1);
        Some(Place(self.taken.clone(), host))
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut taken = self.0.lock();
        taken.in_all -= 1;
        taken.gauge.dec();
        if let Some(own @ 2..) = taken.by_host.remove(&self.1) {
            taken.by_host.insert(self.1, own - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_address_gets_a_quarter_of_the_places_and_gives_them_back() {
        let (places, one, other) = (
            Places::new(8, Gauge::default()),
            IpAddr::from([192, 0, 2, 1]),
            IpAddr::from([192, 0, 2, 2]),
        );
        let held: Vec<_> = (0..8).filter_map(|_| places.take(one, false)).collect();
        assert_eq!(held.len(), 2);
        assert!(places.take(other, false).is_some());
        drop(held);
        assert!(places.taken.lock().by_host.is_empty());
    }
}
