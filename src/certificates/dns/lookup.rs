//! Finds where a challenge's record lives: behind which alias, in which zone, on which servers.

use std::net::{IpAddr, SocketAddr};

use futures_util::future::join_all;
use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::{Name, RData, RecordType};

use super::transport::ask;

const DNS_PORT: u16 = 53;
const MOST_ALIASES: usize = 8;
const MOST_NAME_SERVERS: usize = 13;
const MOST_RESOLVERS: usize = 3;

pub(super) struct Lookup {
    /// Asked in turn, until one knows.
    sources: Vec<SocketAddr>,
}

pub(super) struct NameServer {
    pub name: Name,
    pub addresses: Vec<SocketAddr>,
}

impl Lookup {
    /// The server that takes the updates comes first, since it knows its own zones best.
    pub fn new(primary: &[SocketAddr], resolver: Option<SocketAddr>) -> Self {
        let resolvers = resolver.map_or_else(system_resolvers, |it| vec![it]);
        let mut sources = [primary, &resolvers[..]].concat();
        sources.dedup();
        Self { sources }
    }

    /// The authority follows CNAME records, which lets a small zone answer for a precious one.
    pub async fn follow_aliases(&self, name: &Name) -> Name {
        let mut name = name.clone();
        for _ in 0..MOST_ALIASES {
            let Some(target) = self.alias(&name).await else {
                break;
            };
            if self.comes_from_wildcard(&name, &target).await {
                break;
            }
            name = target;
        }
        name
    }

    pub async fn zone_of(&self, name: &Name) -> Option<Name> {
        let mut candidate = name.clone();
        while !candidate.is_root() {
            let reply = self.query(&candidate, RecordType::SOA).await?;
            // Behind an alias, the SOA record is that of the target's zone.
            let mut answers = reply.answers.iter();
            let is_alias = answers.any(|it| matches!(it.data, RData::CNAME(_)));
            let mut records = reply.all_sections();
            let start = records.find(|it| matches!(it.data, RData::SOA(_)));
            if let Some(start) = start.filter(|it| !is_alias && it.name.zone_of(name)) {
                return Some(start.name.clone());
            }
            candidate = candidate.base_name();
        }
        None
    }

    pub async fn name_servers(&self, zone: &Name) -> Vec<NameServer> {
        let records = self.records(zone, RecordType::NS).await;
        let mut servers = Vec::new();
        for record in records.into_iter().take(MOST_NAME_SERVERS) {
            if let RData::NS(host) = record {
                servers.push(self.name_server(host.0));
            }
        }
        join_all(servers).await
    }

    async fn name_server(&self, name: Name) -> NameServer {
        let mut addresses = Vec::new();
        for kind in [RecordType::A, RecordType::AAAA] {
            let records = self.records(&name, kind).await;
            let first = records.iter().find_map(RData::ip_addr);
            addresses.extend(first.map(|address| self.with_port(address)));
        }
        NameServer { name, addresses }
    }

    /// DNS cannot name a port, so a server that the settings name keeps the port given there.
    fn with_port(&self, address: IpAddr) -> SocketAddr {
        let known = self.sources.iter().find(|it| it.ip() == address);
        SocketAddr::new(address, known.map_or(DNS_PORT, SocketAddr::port))
    }

    /// A wildcard's alias is no delegation: a record of our own at that name overrides it.
    async fn comes_from_wildcard(&self, name: &Name, target: &Name) -> bool {
        let Ok(sibling) = name.base_name().prepend_label("doorward-wildcard-probe") else {
            return false;
        };
        let alias = self.alias(&sibling).await;
        alias.as_ref() == Some(target)
    }

    async fn alias(&self, name: &Name) -> Option<Name> {
        let records = self.records(name, RecordType::CNAME).await;
        records.into_iter().find_map(|record| match record {
            RData::CNAME(target) => Some(target.0),
            _ => None,
        })
    }

    async fn records(&self, name: &Name, kind: RecordType) -> Vec<RData> {
        let reply = self.query(name, kind).await;
        let records = reply.into_iter().flat_map(|reply| reply.answers);
        records.map(|record| record.data).collect()
    }

    async fn query(&self, name: &Name, kind: RecordType) -> Option<Message> {
        for source in &self.sources {
            let Ok(reply) = ask(*source, name, kind).await else {
                continue;
            };
            let knows = reply.metadata.authoritative || reply.metadata.recursion_available;
            if knows && is_conclusive(&reply) {
                return Some(reply);
            }
        }
        None
    }
}

impl NameServer {
    /// `None` if the server gives no answer of its own.
    pub async fn has_text(&self, name: &Name, value: &str) -> Option<bool> {
        for address in &self.addresses {
            let Ok(reply) = ask(*address, name, RecordType::TXT).await else {
                continue;
            };
            if reply.metadata.authoritative && is_conclusive(&reply) {
                return Some(reply.answers.iter().any(|it| is_text(&it.data, value)));
            }
        }
        None
    }
}

fn is_text(record: &RData, value: &str) -> bool {
    matches!(record, RData::TXT(text) if text.txt_data.concat() == value.as_bytes())
}

fn is_conclusive(reply: &Message) -> bool {
    let code = reply.metadata.response_code;
    matches!(code, ResponseCode::NoError | ResponseCode::NXDomain)
}

fn system_resolvers() -> Vec<SocketAddr> {
    let text = std::fs::read_to_string("/etc/resolv.conf").unwrap_or_default();
    parse_resolvers(&text)
}

fn parse_resolvers(text: &str) -> Vec<SocketAddr> {
    let resolver = |line: &str| {
        let address = line.strip_prefix("nameserver")?.split_whitespace().next()?;
        Some(SocketAddr::new(address.parse().ok()?, DNS_PORT))
    };
    let resolvers = text.lines().filter_map(resolver);
    resolvers.take(MOST_RESOLVERS).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resolvers_are_read_past_comments_and_lines_that_make_no_sense() {
        let text = "#nameserver 192.0.2.9\nsearch lan\nnameserver\nnameserver x\n\
                    nameserver\t192.0.2.1 # router\nnameserver 2001:db8::1\n";
        let found = format!("{:?}", parse_resolvers(text));
        assert_eq!(found, "[192.0.2.1:53, [2001:db8::1]:53]");
    }
}
