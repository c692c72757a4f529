//! The names and addresses that count as private. The root is constrained to exactly these.
//!
//! A root keeps the constraints that it was made with, so an entry that is added here would be
//! refused by every device that trusts an earlier root.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use rcgen::{CidrSubnet, GeneralSubtree, NameConstraints};

/// Reserved by RFC 6761, 6762 and 8375 or by ICANN, or else long used on private networks. A name
/// of one label, like `nas`, cannot be added: its constraint would cover a whole top-level domain.
pub(crate) const SUFFIXES: [&str; 11] = [
    "lan",
    "home.arpa",
    "internal",
    "local",
    "localhost",
    "localdomain",
    "home",
    "corp",
    "intranet",
    "private",
    "test",
];

const NETWORKS: [IpNet; 9] = [
    v4(Ipv4Addr::new(10, 0, 0, 0), 8),
    v4(Ipv4Addr::new(172, 16, 0, 0), 12),
    v4(Ipv4Addr::new(192, 168, 0, 0), 16),
    // Carrier-grade NAT, and the overlay networks that borrow its range.
    v4(Ipv4Addr::new(100, 64, 0, 0), 10),
    v4(Ipv4Addr::new(169, 254, 0, 0), 16),
    v4(Ipv4Addr::new(127, 0, 0, 0), 8),
    v6(Ipv6Addr::new(0xfc00, 0, 0, 0, 0, 0, 0, 0), 7),
    v6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0), 10),
    v6(Ipv6Addr::LOCALHOST, 128),
];

/// Whether the local authority may vouch for this lower-case name, wildcard or address.
pub(crate) fn is_private(name: &str) -> bool {
    match parse_address(name) {
        Some(address) => is_private_address(address),
        None => SUFFIXES.iter().any(|suffix| is_within(name, suffix)),
    }
}

pub(super) fn is_private_address(address: IpAddr) -> bool {
    NETWORKS.iter().any(|network| network.contains(&address))
}

/// An IPv6 address may stand in brackets.
pub(super) fn parse_address(name: &str) -> Option<IpAddr> {
    let address: IpAddr = name.trim_matches(['[', ']']).parse().ok()?;
    Some(address.to_canonical())
}

/// A form of name that the constraints do not mention would be unconstrained.
pub(super) fn constraints() -> NameConstraints {
    let names = SUFFIXES.map(|suffix| GeneralSubtree::DnsName(suffix.into()));
    let addresses = NETWORKS.map(|network| {
        let subnet = CidrSubnet::from_addr_prefix(network.addr(), network.prefix_len());
        GeneralSubtree::IpAddress(subnet)
    });
    let no_mail = GeneralSubtree::Rfc822Name("invalid".into());
    let permitted = names.into_iter().chain(addresses).chain([no_mail]);
    NameConstraints {
        permitted_subtrees: permitted.collect(),
        excluded_subtrees: Vec::new(),
    }
}

fn is_within(name: &str, suffix: &str) -> bool {
    let labels = name.strip_suffix(suffix);
    labels.is_some_and(|labels| labels.is_empty() || labels.ends_with('.'))
}

const fn v4(address: Ipv4Addr, prefix: u8) -> IpNet {
    IpNet::new_assert(IpAddr::V4(address), prefix)
}

const fn v6(address: Ipv6Addr, prefix: u8) -> IpNet {
    IpNet::new_assert(IpAddr::V6(address), prefix)
}
