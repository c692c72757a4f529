//! Reads the headers in which proxies describe the original request.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use http::header::FORWARDED;
use http::{HeaderMap, HeaderName};
use ipnet::IpNet;

use super::headers::entries;

// Each request is searched for these. A name that is given as text would be parsed each time.
pub(crate) static FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub(crate) static FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub(crate) static FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// Stands for a client whose address a proxy garbled. With the proxy's own address, the client
/// would be trusted like the proxy.
const UNKNOWN: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

/// The nearest hop that is not a trusted proxy. Whatever stands further left, the client may have
/// written.
pub(crate) fn client_address(peer: IpAddr, headers: &HeaderMap, trusted: &[IpNet]) -> IpAddr {
    let mut hops = entries(headers, &FORWARDED_FOR);
    let mut client = peer;
    while trusted.iter().any(|network| network.contains(&client)) {
        let Some(hop) = hops.next() else { break };
        let Some(hop) = parse_address(hop) else {
            return UNKNOWN;
        };
        client = hop;
    }
    client
}

pub(crate) fn is_secure_scheme(scheme: &str) -> bool {
    scheme.eq_ignore_ascii_case("https") || scheme.eq_ignore_ascii_case("wss")
}

/// Whether some proxy, trusted or not, says that the client came by HTTPS.
pub(crate) fn claims_https(headers: &HeaderMap) -> bool {
    let names_https = |pair: &str| {
        pair.trim().split_once('=').is_some_and(|(name, scheme)| {
            name.eq_ignore_ascii_case("proto") && is_secure_scheme(scheme.trim_matches('"'))
        })
    };
    let mut pairs = entries(headers, FORWARDED).flat_map(|hop| hop.split(';'));
    entries(headers, &FORWARDED_PROTO).any(is_secure_scheme) || pairs.any(names_https)
}

/// Whether the header shows that the request passed through a proxy or a tunnel.
pub(crate) fn is_proxy_header(name: &HeaderName) -> bool {
    const NAMES: [&str; 6] = [
        "forwarded",
        "via",
        "x-real-ip",
        "x-client-ip",
        "true-client-ip",
        "cdn-loop",
    ];
    const PREFIXES: [&str; 5] = [
        "x-forwarded",
        "x-original-",
        "x-envoy-",
        "cf-",
        "tailscale-",
    ];
    let name = name.as_str();
    NAMES.contains(&name) || PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

fn parse_address(text: &str) -> Option<IpAddr> {
    let with_port = || text.parse::<SocketAddr>().ok().map(|address| address.ip());
    let in_brackets = || text.strip_prefix('[')?.strip_suffix(']')?.parse().ok();
    text.parse()
        .ok()
        .or_else(with_port)
        .or_else(in_brackets)
        .map(|address: IpAddr| address.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client(peer: &str, lines: &[&[u8]]) -> String {
        let mut headers = HeaderMap::new();
        for line in lines {
            headers.append(
                "x-forwarded-for",
                http::HeaderValue::from_bytes(line).unwrap(),
            );
        }
        let trusted = ["10.0.0.0/8".parse().unwrap()];
        client_address(peer.parse().unwrap(), &headers, &trusted).to_string()
    }

    #[test]
    fn the_client_is_the_last_hop_that_is_not_trusted() {
        assert_eq!(client("192.0.2.1", &[b"198.51.100.1"]), "192.0.2.1");
        assert_eq!(client("10.0.0.1", &[]), "10.0.0.1");
        assert_eq!(
            client("10.0.0.1", &[b"203.0.113.9", b"198.51.100.1:443, 10.0.0.2"]),
            "198.51.100.1"
        );
        assert_eq!(
            client("10.0.0.1", &[b"[2001:db8::1], ::ffff:10.0.0.2"]),
            "2001:db8::1"
        );
        assert_eq!(client("10.0.0.1", &[b"198.51.100.1, unknown"]), "0.0.0.0");
    }

    #[test]
    fn nothing_that_a_client_writes_changes_its_address() {
        let pieces: [&[u8]; 8] = [
            b"10.0.0.5",
            b"203.0.113.9",
            b",",
            b" ",
            b"\xFF",
            b"\"",
            b"[",
            b":",
        ];
        let mut rng = fastrand::Rng::with_seed(4);
        for _ in 0..5000 {
            let junk: Vec<u8> = (0..rng.usize(..6))
                .flat_map(|_| rng.choice(pieces).unwrap().to_vec())
                .collect();
            assert_eq!(
                client("10.0.0.1", &[&junk, b"198.51.100.1"]),
                "198.51.100.1"
            );
            assert_eq!(
                client("10.0.0.1", &[&[&junk[..], b", 198.51.100.1"].concat()]),
                "198.51.100.1"
            );
        }
    }
}
