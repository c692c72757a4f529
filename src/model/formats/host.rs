//! The one canonical form of a host and of an origin.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

/// A lower-case name without a trailing dot, or an address (IPv6 in brackets), and the port if one
/// was given.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Host {
    pub name: String,
    pub port: Option<u16>,
}

impl Host {
    /// Without the brackets of an IPv6 address.
    pub fn bare_name(&self) -> &str {
        self.name.trim_matches(['[', ']'])
    }

    pub fn is_loopback(&self) -> bool {
        self.name == "localhost"
            || self
                .bare_name()
                .parse::<IpAddr>()
                .is_ok_and(|ip| ip.to_canonical().is_loopback())
    }
}

impl FromStr for Host {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let invalid =
            || format!("{text:?} is not a host; write it like app.example.com or 192.168.1.5:8443");
        let (name, port) = match text.rsplit_once(':') {
            Some((name, digits)) if digits.bytes().all(|byte| byte.is_ascii_digit()) => {
                let port = digits.parse().map_err(|_| invalid())?;
                (name, Some(port))
            }
            _ => (text, None),
        };
        let name = canonical_name(name).ok_or_else(invalid)?;
        Ok(Self { name, port })
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        if let Some(port) = self.port {
            write!(f, ":{port}")?;
        }
        Ok(())
    }
}

fn canonical_name(name: &str) -> Option<String> {
    if let Some(rest) = name.strip_prefix('[') {
        let address: Ipv6Addr = rest.strip_suffix(']')?.parse().ok()?;
        return Some(format!("[{address}]"));
    }
    let name = name.strip_suffix('.').unwrap_or(name);
    if name.len() > 253 || !name.split('.').all(is_label) {
        return None;
    }
    Some(name.to_ascii_lowercase())
}

fn is_label(label: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    !label.is_empty() && label.bytes().all(is_allowed)
}

/// What limits are counted by: the address itself, or its /64, which one IPv6 host commonly holds
/// whole.
pub(crate) fn rate_limit_key(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

/// Scheme, host and port. A default port is left out, so that equal origins compare equal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Origin {
    pub https: bool,
    pub host: Host,
}

impl Origin {
    pub fn new(https: bool, mut host: Host) -> Self {
        if host.port == Some(default_port(https)) {
            host.port = None;
        }
        Self { https, host }
    }

    /// Splits an absolute URL into its origin and the rest, which is left exactly as written.
    pub fn split(url: &str) -> Option<(Self, &str)> {
        let (scheme, rest) = url.split_once("://")?;
        let https = scheme.eq_ignore_ascii_case("https");
        if !https && !scheme.eq_ignore_ascii_case("http") {
            return None;
        }
        let host_end = rest.find(['/', '?', '#']).unwrap_or(rest.len());
        let (host, rest) = rest.split_at(host_end);
        Some((Self::new(https, host.parse().ok()?), rest))
    }

    pub fn scheme(&self) -> &'static str {
        if self.https { "https" } else { "http" }
    }

    pub fn port(&self) -> u16 {
        self.host.port.unwrap_or(default_port(self.https))
    }
}

fn default_port(https: bool) -> u16 {
    if https { 443 } else { 80 }
}

impl FromStr for Origin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match Self::split(text) {
            Some((origin, "" | "/")) => Ok(origin),
            Some((origin, _)) => Err(format!(
                "a path or query cannot be part of it; write {origin}"
            )),
            None if text.contains('@') => {
                Err("a user name or password cannot be part of it".into())
            }
            None if text.parse::<Host>().is_ok() => {
                Err(format!("{text:?} has no scheme; write http://{text}"))
            }
            None => Err(format!(
                "{text:?} is not a URL like http://127.0.0.1:3000 or https://app.example.com"
            )),
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.scheme(), self.host)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_a_trailing_dot_and_a_default_port_make_no_other_origin() {
        for spelling in ["https://App.Example.com", "HTTPS://app.example.com.:443/"] {
            assert_eq!(
                spelling.parse::<Origin>().unwrap().to_string(),
                "https://app.example.com"
            );
        }
        assert_eq!(
            "http://[0:0::1]:81".parse::<Origin>().unwrap().to_string(),
            "http://[::1]:81"
        );
        assert_ne!("http://a:81".parse::<Origin>(), "http://a".parse());
    }

    #[test]
    fn an_accepted_origin_is_the_one_that_a_browser_would_read() {
        let pieces = [
            "a", "B", "example", ".", ":", "81", "@", "/", "\\", "[::1]", "?", "#", " ", "%2e",
            "\t",
        ];
        let mut rng = fastrand::Rng::with_seed(3);
        let mut accepted = 0;
        for _ in 0..20_000 {
            let rest: String = (0..rng.usize(1..6))
                .filter_map(|_| rng.choice(pieces))
                .collect();
            let text = format!("http://{rest}");
            let (Some((origin, _)), Ok(url)) = (Origin::split(&text), url::Url::parse(&text))
            else {
                continue;
            };
            assert_eq!(origin.to_string().parse().as_ref(), Ok(&origin));
            if let Some(domain) = url.domain() {
                assert_eq!(
                    (domain.trim_end_matches('.'), url.port()),
                    (&*origin.host.name, origin.host.port)
                );
                accepted += 1;
            }
        }
        assert!(accepted > 1000);
    }
}
