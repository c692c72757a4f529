//! Connects to a provider, if whoever named it may reach that address, and says what went wrong if
//! it cannot.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout, timeout_at};
use url::Url;

use super::tls;

/// For all that one sign-in, or one test, asks of a provider.
const TIME_LIMIT: Duration = Duration::from_secs(8);

/// Which addresses a provider's settings may make Doorward connect to.
#[derive(Clone, Copy)]
pub(crate) enum Reach<'a> {
    Anywhere,
    /// Public addresses over TLS, and these networks.
    Limited(&'a [IpNet]),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Cause {
    Incomplete,
    Address,
    Dns,
    Unreachable,
    Tls,
    Slow,
    Nonsense,
    WrongIssuer,
    BadBind,
    Rejected,
    BadToken,
}

/// A failure displays as its cause alone. The detail can reveal the private network, and is for
/// admins and the log.
#[derive(Debug)]
pub(crate) struct Failure {
    pub cause: Cause,
    pub detail: String,
}

pub(crate) type Result<T> = std::result::Result<T, Failure>;

impl Cause {
    pub fn because(self, detail: impl fmt::Display) -> Failure {
        // The detail may quote the provider, and ends up in the log.
        let detail = detail.to_string();
        let printable = detail.chars().filter(|c| !c.is_control());
        Failure {
            cause: self,
            detail: printable.take(300).collect(),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.cause {
            Cause::Incomplete => "The provider's settings are incomplete.",
            Cause::Address => "The provider's address is not allowed.",
            Cause::Dns => "The provider's name cannot be found in DNS.",
            Cause::Unreachable => "The provider is down or cannot be reached.",
            Cause::Tls => "The TLS connection to the provider failed.",
            Cause::Slow => "The provider did not answer within 8 seconds.",
            Cause::Nonsense => "The provider's answer cannot be understood.",
            Cause::WrongIssuer => "The provider names another issuer than its settings do.",
            Cause::BadBind => "The directory refused the service account's bind.",
            Cause::Rejected => "The provider refused the sign-in.",
            Cause::BadToken => "The provider's ID token is not valid.",
        })
    }
}

impl Reach<'_> {
    pub fn allows(self, address: IpAddr, encrypted: bool) -> bool {
        let address = address.to_canonical();
        match self {
            Self::Anywhere => true,
            Self::Limited(listed) => {
                let is_listed = listed.iter().any(|network| network.contains(&address));
                is_listed || (encrypted && is_public(address))
            }
        }
    }
}

pub(super) async fn in_time<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    in_time_since(Instant::now(), work).await
}

pub(super) async fn in_time_since<T>(
    began: Instant,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    timeout_at(began + TIME_LIMIT, work)
        .await
        .unwrap_or_else(|_| Err(Cause::Slow.because("timed out")))
}

/// The name is resolved once, and the address that was checked is the one that is dialled.
pub(super) async fn connect(
    url: &Url,
    default_port: u16,
    encrypted: bool,
    reach: Reach<'_>,
) -> Result<TcpStream> {
    let host = host(url);
    let port = url.port().unwrap_or(default_port);
    let found = tokio::net::lookup_host((host, port))
        .await
        .map_err(|error| Cause::Dns.because(format!("{host}: {error}")))?;
    let mut failure = Cause::Address.because(format!(
        "{host} is not a public address with TLS, nor in sso_allowed_networks"
    ));
    for address in found.filter(|address| reach.allows(address.ip(), encrypted)) {
        failure = match timeout(TIME_LIMIT / 3, TcpStream::connect(address)).await {
            Ok(Ok(stream)) => return Ok(stream),
            Ok(Err(error)) => Cause::Unreachable.because(format!("{address}: {error}")),
            Err(_) => Cause::Unreachable.because(format!("{address}: no answer")),
        };
    }
    Err(failure)
}

/// Without the brackets of an IPv6 address.
pub(crate) fn host(url: &Url) -> &str {
    url.host_str().unwrap_or_default().trim_matches(['[', ']'])
}

pub(super) fn tls_config(authorities: Option<&String>) -> Result<Arc<rustls::ClientConfig>> {
    tls::client(authorities.map(String::as_str))
        .map(Arc::new)
        .map_err(|why| Cause::Tls.because(why))
}

fn is_public(address: IpAddr) -> bool {
    const SPECIAL: &str = "\
        0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 168.63.129.16/32 169.254.0.0/16 \
        172.16.0.0/12 192.0.0.0/24 192.0.2.0/24 192.88.99.0/24 192.168.0.0/16 198.18.0.0/15 \
        198.51.100.0/24 203.0.113.0/24 224.0.0.0/3 ::/3 4000::/2 8000::/1 2001::/23 \
        2001:db8::/32 2002::/16 3fff::/20";
    // An entry that does not parse makes nothing public.
    SPECIAL.split(' ').all(|network| {
        network
            .parse::<IpNet>()
            .is_ok_and(|network| !network.contains(&address))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limited_author_reaches_public_addresses_over_tls_and_listed_networks() {
        let listed = ["10.1.0.0/16".parse().unwrap()];
        let allows = |address: &str, encrypted| {
            Reach::Limited(&listed).allows(address.parse().unwrap(), encrypted)
        };
        let private = "\
            127.0.0.1 0.0.0.0 10.2.0.1 100.64.0.1 169.254.0.1 172.31.0.1 192.168.1.1 \
            255.255.255.255 :: ::1 fe80::1 fd00::1 ::ffff:127.0.0.1 ::10.2.0.1 64:ff9b::a02:1 \
            2002:a02:1:: 2001::1 ff02::1";
        for address in private.split(' ') {
            assert!(!allows(address, true), "{address}");
        }
        for public in ["172.32.0.1", "2a00::1"] {
            assert!(allows(public, true) && !allows(public, false));
        }
        assert!(allows("10.1.0.1", false) && allows("::ffff:10.1.0.1", false));
    }
}
