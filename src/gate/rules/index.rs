//! Finds the few rules that could match a request, among any number.
//!
//! Each rule is filed under its path, then its method, then its network. The index decides nothing:
//! it may offer a rule that does not match, and must offer the first one that does.

use std::collections::HashSet;
use std::iter::once;
use std::net::IpAddr;

use http::Method;
use ipnet::IpNet;

use super::trie::{Cursor, Trie};
use crate::config::Rule;

pub(super) struct Index(Trie<Symbol>);

/// What a rule must take in to be offered.
#[derive(Clone, Copy)]
pub(super) struct Query<'a> {
    pub path: &'a [u8],
    /// `None` stands for every method at once.
    pub method: Option<&'a Method>,
    /// `None` stands for every address at once.
    pub network: Option<IpNet>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Symbol {
    /// Of a path in lower case, or of a method.
    Byte(u8),
    /// `{*}`.
    AnySegment,
    /// Ends a pattern such as `/a*`, after which a path may go on in any way.
    AnyRest,
    /// Ends a pattern such as `/a`, `/a/` or `/a/*`, after which a path must end or have a slash.
    SegmentEnd,
    /// A rule for every method has no bytes before it.
    MethodEnd,
    Ipv4,
    Ipv6,
    /// Of a network's prefix.
    Bit(bool),
}

impl Index {
    pub fn new(rules: &[Rule]) -> Self {
        let mut trie = Trie::new();
        let mut seen = HashSet::new();
        for (position, rule) in rules.iter().enumerate() {
            // A repetition is never the first to match. The dialect's rules are also searched
            // alone, so they do not count as repeating the operator's.
            let networks = rule.matched_networks();
            if seen.insert((&rule.path, &rule.methods, networks, rule.from_dialect)) {
                for key in keys(rule) {
                    trie.push(&key, position);
                }
            }
        }
        Self(trie)
    }

    /// Calls `offer` with lists of rules' positions. Each list is in ascending order.
    pub fn candidates(&self, query: Query<'_>, mut offer: impl FnMut(&[usize])) {
        walk_path(self.0.start(), query.path, |after_path| {
            walk_method(after_path, query.method, |after_method| {
                walk_network(after_method, query.network, &mut offer);
            });
        });
    }
}

/// One for each pair of a method and a network.
fn keys(rule: &Rule) -> Vec<Vec<Symbol>> {
    let path = pattern_symbols(&rule.path);
    let mut keys = Vec::new();
    for method in each_or_none(&rule.methods) {
        for network in each_or_none(rule.matched_networks()) {
            let mut key = path.clone();
            key.extend(method_symbols(method));
            key.extend(network.copied().into_iter().flat_map(network_symbols));
            keys.push(key);
        }
    }
    keys
}

fn each_or_none<T>(items: &[T]) -> impl Iterator<Item = Option<&T>> {
    let none = items.is_empty().then_some(None);
    items.iter().map(Some).chain(none)
}

fn pattern_symbols(pattern: &str) -> Vec<Symbol> {
    let (fixed, end) = match pattern.as_bytes() {
        [folder @ .., b'/', b'*'] | [folder @ .., b'/'] => (folder, Symbol::SegmentEnd),
        [start @ .., b'*'] => (start, Symbol::AnyRest),
        whole => (whole, Symbol::SegmentEnd),
    };
    let mut symbols = Vec::new();
    let mut rest = fixed;
    while let Some((byte, after_byte)) = rest.split_first() {
        if let Some(after_segment) = rest.strip_prefix(b"{*}") {
            symbols.push(Symbol::AnySegment);
            rest = after_segment;
        } else {
            symbols.push(Symbol::Byte(byte.to_ascii_lowercase()));
            rest = after_byte;
        }
    }
    symbols.push(end);
    symbols
}

fn method_symbols(method: Option<&Method>) -> impl Iterator<Item = Symbol> {
    let name = method.map_or("", Method::as_str);
    name.bytes().map(Symbol::Byte).chain([Symbol::MethodEnd])
}

fn network_symbols(network: IpNet) -> impl Iterator<Item = Symbol> {
    let (family, bits) = match network.addr() {
        IpAddr::V4(address) => (Symbol::Ipv4, u128::from(address.to_bits()) << 96),
        IpAddr::V6(address) => (Symbol::Ipv6, address.to_bits()),
    };
    let bit = move |place: u8| Symbol::Bit((bits << place) >> 127 == 1);
    once(family).chain((0..network.prefix_len()).map(bit))
}

/// Visits the end of each pattern that could take in the path.
fn walk_path<'a>(
    start: Cursor<'a, Symbol>,
    path: &[u8],
    mut visit: impl FnMut(Cursor<'a, Symbol>),
) {
    let mut branches = Vec::new();
    let mut next = Some((start, path));
    while let Some((cursor, rest)) = next {
        if let Some(end) = cursor.step(Symbol::AnyRest) {
            visit(end);
        }
        if matches!(rest, [] | [b'/', ..]) {
            if let Some(end) = cursor.step(Symbol::SegmentEnd) {
                visit(end);
            }
        } else if let Some(branch) = cursor.step(Symbol::AnySegment) {
            let length = rest.iter().take_while(|byte| **byte != b'/').count();
            branches.push((branch, &rest[length..]));
        }
        next = step_byte(cursor, rest).or_else(|| branches.pop());
    }
}

fn step_byte<'a, 'p>(
    cursor: Cursor<'a, Symbol>,
    path: &'p [u8],
) -> Option<(Cursor<'a, Symbol>, &'p [u8])> {
    let (byte, rest) = path.split_first()?;
    let next = cursor.step(Symbol::Byte(byte.to_ascii_lowercase()))?;
    Some((next, rest))
}

/// Visits the rules for every method, and those for this one.
fn walk_method<'a>(
    start: Cursor<'a, Symbol>,
    method: Option<&Method>,
    mut visit: impl FnMut(Cursor<'a, Symbol>),
) {
    for choice in once(None).chain(method.map(Some)) {
        if let Some(end) = method_symbols(choice).try_fold(start, Cursor::step) {
            visit(end);
        }
    }
}

/// Offers the rules for every address, and those for each network that contains this one.
fn walk_network(
    start: Cursor<'_, Symbol>,
    network: Option<IpNet>,
    offer: &mut impl FnMut(&[usize]),
) {
    let mut symbols = network.into_iter().flat_map(network_symbols);
    let mut next = Some(start);
    while let Some(cursor) = next {
        if let Some(positions) = cursor.values() {
            offer(positions);
        }
        next = symbols.next().and_then(|symbol| cursor.step(symbol));
    }
}
