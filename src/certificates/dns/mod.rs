//! DNS-01: publishes a challenge's TXT record, waits until the zone's servers have it, and removes
//! it again. Errors are sentences for the operator.

mod command;
mod lookup;
mod rfc2136;
mod transport;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use hickory_proto::rr::Name;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use self::lookup::{Lookup, NameServer};
use crate::config::{Dns, DnsProvider};
use crate::model::{Clock, Timestamp};

/// For adding or removing one record.
const CHANGE_TIME: Duration = Duration::from_secs(60);
const DISCOVERY_TIME: Duration = Duration::from_secs(20);
const PROPAGATION_TIME: Duration = Duration::from_secs(100);
const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// The wait where none of the zone's servers can be asked.
const BLIND_WAIT: Duration = Duration::from_secs(5);
/// After a search for the servers has found none, the next names go without one for this long.
const SEARCH_PAUSE: Duration = Duration::from_secs(120);

#[derive(Clone, Copy)]
enum Change {
    Add,
    Remove,
}

/// A name and its wildcard share one record name, so each call touches only its own value.
#[derive(Clone)]
pub(crate) struct Dns01 {
    settings: Dns,
    clock: Arc<dyn Clock>,
    next_search_at: Arc<Mutex<Timestamp>>,
}

impl Dns01 {
    pub fn new(settings: &Dns, clock: Arc<dyn Clock>) -> Self {
        Self {
            settings: settings.clone(),
            clock,
            next_search_at: Arc::default(),
        }
    }

    pub async fn add(&self, name: &str, value: &str) -> Result<(), String> {
        self.apply(Change::Add, name, value).await
    }

    pub async fn remove(&self, name: &str, value: &str) -> Result<(), String> {
        self.apply(Change::Remove, name, value).await
    }

    /// Asks the zone's own servers, since a resolver would remember that the record was missing.
    pub async fn wait(&self, name: &str, value: &str) -> Result<(), String> {
        if let Some(wait) = self.settings.wait {
            sleep(wait).await;
            return Ok(());
        }
        let name = parse_name(name)?;
        let Some((target, servers)) = self.search(&name).await else {
            wait_blindly(&name).await;
            return Ok(());
        };
        poll(&target, value, &servers, PROPAGATION_TIME).await
    }

    async fn apply(&self, change: Change, name: &str, value: &str) -> Result<(), String> {
        let settings = match &self.settings.provider {
            DnsProvider::Command(program) => {
                return command::run(program, change, name, value, CHANGE_TIME).await;
            }
            DnsProvider::Rfc2136(settings) => settings,
        };
        let name = parse_name(name)?;
        let update = async {
            let addresses = rfc2136::addresses(settings).await?;
            let lookup = Lookup::new(&addresses, self.settings.resolver);
            let updater = rfc2136::Updater {
                settings,
                addresses: &addresses,
                lookup: &lookup,
                clock: &*self.clock,
            };
            updater.apply(change, &name, value).await
        };
        timeout(CHANGE_TIME, update).await.unwrap_or_else(|_| {
            let server = &settings.server;
            Err(format!("The name server {server} did not answer in time."))
        })
    }

    async fn search(&self, name: &Name) -> Option<(Name, Vec<NameServer>)> {
        if self.clock.now() < *self.next_search_at.lock() {
            return None;
        }
        let found = timeout(DISCOVERY_TIME, self.locate(name))
            .await
            .ok()
            .flatten();
        if found.is_none() {
            *self.next_search_at.lock() = self.clock.now() + SEARCH_PAUSE;
        }
        found
    }

    /// The name that really holds the record, and the servers of its zone.
    async fn locate(&self, name: &Name) -> Option<(Name, Vec<NameServer>)> {
        let primary: Vec<SocketAddr> = match &self.settings.provider {
            DnsProvider::Command(_) => Vec::new(),
            DnsProvider::Rfc2136(settings) => rfc2136::addresses(settings).await.ok()?,
        };
        let lookup = Lookup::new(&primary, self.settings.resolver);
        let target = lookup.follow_aliases(name).await;
        let zone = lookup.zone_of(&target).await?;
        let servers = lookup.name_servers(&zone).await;
        Some((target, servers))
    }
}

/// A server that gives no answer is left out: the authority may well reach it where we cannot.
async fn poll(
    name: &Name,
    value: &str,
    servers: &[NameServer],
    limit: Duration,
) -> Result<(), String> {
    let deadline = Instant::now() + limit;
    loop {
        let questions = servers.iter().map(|server| server.has_text(name, value));
        let answers = join_all(questions).await;
        let Some(behind) = answers.iter().position(|it| *it == Some(false)) else {
            if !answers.contains(&Some(true)) {
                wait_blindly(name).await;
            }
            return Ok(());
        };
        if Instant::now() + POLL_INTERVAL >= deadline {
            return Err(format!(
                "The TXT record at {name} did not reach the name server {} within {} seconds. \
                 If the DNS host is slow, or this network sees another copy of the zone, set \
                 `dns_wait_seconds` or `dns_resolver` in [acme].",
                servers[behind].name,
                limit.as_secs()
            ));
        }
        sleep(POLL_INTERVAL).await;
    }
}

async fn wait_blindly(name: &Name) {
    tracing::warn!(
        "No name server of {name} can be asked whether it has the challenge's record, so \
         validation starts in {} seconds. Set `dns_wait_seconds` in [acme] to choose the time.",
        BLIND_WAIT.as_secs()
    );
    sleep(BLIND_WAIT).await;
}

fn parse_name(text: &str) -> Result<Name, String> {
    let mut name =
        Name::from_ascii(text).map_err(|error| format!("{text} is not a DNS name: {error}."))?;
    name.set_fqdn(true);
    Ok(name)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use hickory_proto::op::Message;
    use hickory_proto::rr::rdata::TXT;
    use hickory_proto::rr::{RData, Record};
    use tokio::net::UdpSocket;

    use super::*;
    use crate::model::SystemClock;

    /// Gives these values in turn, and the last one from then on. Counts the questions.
    async fn server(name: &str, values: &'static [&str]) -> (NameServer, Arc<AtomicUsize>) {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let server = NameServer {
            name: parse_name(name).unwrap(),
            addresses: vec![socket.local_addr().unwrap()],
        };
        let count = Arc::new(AtomicUsize::new(0));
        let asked = count.clone();
        tokio::spawn(async move {
            let mut buffer = [0; 512];
            while let Ok((length, peer)) = socket.recv_from(&mut buffer).await {
                let turn = asked.fetch_add(1, Ordering::SeqCst).min(values.len() - 1);
                let question = Message::from_vec(&buffer[..length]).unwrap();
                let owner = question.queries[0].name.clone();
                let text = RData::TXT(TXT::try_from(values[turn].to_owned()).unwrap());
                let mut reply = question.into_response();
                reply.metadata.authoritative = true;
                reply.add_answer(Record::from_rdata(owner, 1, text));
                let bytes = reply.to_vec().unwrap();
                socket.send_to(&bytes, peer).await.unwrap();
            }
        });
        (server, count)
    }

    #[tokio::test]
    async fn a_search_that_found_no_server_is_not_repeated_for_the_next_name() {
        let (resolver, asked) = server("resolver.example.com", &["no zone"]).await;
        let settings = Dns {
            provider: DnsProvider::Command("unused".into()),
            resolver: Some(resolver.addresses[0]),
            wait: None,
        };
        let dns = Dns01::new(&settings, Arc::new(SystemClock));
        for (name, is_asked) in [("a.example.com", true), ("b.example.com", false)] {
            assert!(dns.search(&parse_name(name).unwrap()).await.is_none());
            assert_eq!(asked.swap(0, Ordering::SeqCst) > 0, is_asked);
        }
    }

    #[tokio::test]
    async fn validation_waits_for_the_slowest_server_and_names_one_that_stays_behind() {
        let name = parse_name("_acme-challenge.example.com").unwrap();
        let (quick, _) = server("quick.example.com", &["new"]).await;
        let (slow, asked) = server("slow.example.com", &["old", "new"]).await;
        let mut servers = vec![quick, slow];
        let outcome = poll(&name, "new", &servers, PROPAGATION_TIME).await;
        assert_eq!(outcome, Ok(()));
        assert!(asked.load(Ordering::SeqCst) >= 2);

        let (stale, _) = server("stale.example.com", &["old"]).await;
        servers.push(stale);
        let outcome = poll(&name, "new", &servers, Duration::ZERO).await;
        assert!(outcome.unwrap_err().contains("stale.example.com"));
    }
}
