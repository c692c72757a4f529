//! The one canonical form of a host and of an origin.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

/// The most that a name may take up before its conversion to ASCII.
const MAX_UNICODE_NAME_BYTES: usize = 1024;

/// A lower-case ASCII name without a trailing dot, or an address (IPv6 in brackets), and the port
/// if one was given. Only [`Host::parse_pattern`] gives a name that starts with `*.`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Host {
    pub name: String,
    pub port: Option<u16>,
}

impl Host {
    /// An app's `host`, which may be a wildcard for one label.
    pub fn parse_pattern(text: &str) -> Result<Self, String> {
        if !text.contains('*') {
            return text.parse();
        }
        let invalid = || {
            format!(
                "{text:?} is not a wildcard host; * stands for the whole first label of a name, \
                 as in *.example.com"
            )
        };
        let parent = text.strip_prefix("*.").ok_or_else(invalid)?;
        let parent: Self = parent.parse().map_err(|_| invalid())?;
        let last_label = parent.name.rsplit('.').next().unwrap_or_default();
        let is_address = last_label.ends_with(']') || last_label.parse::<u32>().is_ok();
        if is_address {
            return Err(invalid());
        }
        Ok(Self {
            name: format!("*.{}", parent.name),
            port: parent.port,
        })
    }

    pub fn is_wildcard(&self) -> bool {
        self.wildcard_parent().is_some()
    }

    /// `example.com` for `*.example.com`.
    pub fn wildcard_parent(&self) -> Option<&str> {
        self.name.strip_prefix("*.")
    }

    /// The name without its first label.
    pub fn parent(&self) -> Option<&str> {
        let (_, parent) = self.name.split_once('.')?;
        Some(parent)
    }

    /// Whether `other` has this name, or one that this wildcard stands for. Ports do not count.
    pub fn covers_name(&self, other: &Self) -> bool {
        match self.wildcard_parent() {
            Some(parent) => other.parent() == Some(parent),
            None => self.name == other.name,
        }
    }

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
    if !name.is_ascii() {
        return canonical_name(&to_ascii(name)?);
    }
    let name = name.strip_suffix('.').unwrap_or(name);
    if name.len() > 253 || !name.as_bytes().split(|byte| *byte == b'.').all(is_label) {
        return None;
    }
    Some(name.to_ascii_lowercase())
}

/// An international name as a browser sends it: `xn--bcher-kva.example` for `bücher.example`.
fn to_ascii(name: &str) -> Option<String> {
    if name.len() > MAX_UNICODE_NAME_BYTES || name.contains('%') {
        return None;
    }
    let host = url::Host::parse(name).ok()?;
    Some(host.to_string())
}

fn is_label(label: &[u8]) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    !label.is_empty() && label.iter().copied().all(is_allowed)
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
        let (scheme, rest) = url.split_once(':')?;
        let rest = rest.strip_prefix("//")?;
        let https = scheme.eq_ignore_ascii_case("https");
        if !https && !scheme.eq_ignore_ascii_case("http") {
            return None;
        }
        let host_end = memchr::memchr3(b'/', b'?', b'#', rest.as_bytes()).unwrap_or(rest.len());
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
    fn an_international_name_is_kept_as_a_browser_sends_it() {
        for spelling in ["Bücher.example:81", "bu\u{308}cher。example.:81"] {
            let host: Host = spelling.parse().unwrap();
            assert_eq!(host.to_string(), "xn--bcher-kva.example:81");
        }
        let wildcard = Host::parse_pattern("*.bücher.example").unwrap();
        assert_eq!(wildcard.name, "*.xn--bcher-kva.example");
        for bad in ["ü／a", "ü a", "ü%41", "＊.ü", "ü..a", &"ü.".repeat(100)] {
            assert!(bad.parse::<Host>().is_err(), "{bad}");
        }
    }

    #[test]
    fn a_wildcard_stands_for_one_whole_label() {
        let wildcard = Host::parse_pattern("*.Example.com.:81").unwrap();
        assert_eq!(wildcard.to_string(), "*.example.com:81");
        let covers = |name: &str| wildcard.covers_name(&name.parse().unwrap());
        assert!(covers("A.example.com"));
        for other in ["example.com", "a.b.example.com", "a.myexample.com"] {
            assert!(!covers(other), "{other}");
        }
        for bad in ["*", "*.", "a*.b", "a.*.b", "*.*.b", "*.0.0.1", "*.[::1]"] {
            let problem = Host::parse_pattern(bad).unwrap_err();
            assert!(problem.contains("as in *.example.com"), "{bad}");
        }
        assert!("*.example.com".parse::<Host>().is_err());
    }

    #[test]
    fn an_accepted_origin_is_the_one_that_a_browser_would_read() {
        let pieces = [
            "a", "B", "example", ".", ":", "81", "@", "/", "\\", "[::1]", "?", "#", " ", "%2e",
            "\t", "ü", "。", "／",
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
