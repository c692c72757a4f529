//! Connects to a provider, if whoever named it may reach that address, and says what went wrong if
//! it cannot.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use ipnet::IpNet;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout, timeout_at};
use url::Url;

use super::tls;

/// For all that one sign-in, or one test, asks of a provider.
const TIME_LIMIT: Duration = Duration::from_secs(8);
const HEAD_START: Duration = Duration::from_millis(250);
const MOST_DETAIL_CHARS: usize = 300;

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
    UnlistedScope,
    BadBind,
    Rejected,
    BadToken,
}

/// A failure displays as its cause alone. The detail can reveal the private network, and is for
/// admins and the log, unless it is a refusal that the provider worded for people.
#[derive(Debug)]
pub(crate) struct Failure {
    pub cause: Cause,
    pub detail: String,
    pub(super) is_quotation: bool,
}

pub(crate) type Result<T> = std::result::Result<T, Failure>;

impl Cause {
    pub fn because(self, detail: impl fmt::Display) -> Failure {
        // The detail may quote the provider, and ends up in the log.
        let detail = detail.to_string();
        let printable = detail.chars().filter(|c| !c.is_control());
        Failure {
            cause: self,
            detail: printable.take(MOST_DETAIL_CHARS).collect(),
            is_quotation: false,
        }
    }
}

impl Failure {
    /// An OAuth error, as one short line of plain text.
    pub fn refusal(error: &str, description: &str) -> Self {
        let is_plain = |c: char| c.is_ascii_graphic() || c.is_alphanumeric();
        let text = format!("{error}: {description}");
        let words = text.split(|c| !is_plain(c)).filter(|it| !it.is_empty());
        let line = words.collect::<Vec<_>>().join(" ");
        Self {
            is_quotation: true,
            ..Cause::Rejected.because(line.trim_end_matches(':'))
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
            Cause::UnlistedScope => "The provider does not list a scope that its settings ask for.",
            Cause::BadBind => "The directory refused the service account's bind.",
            Cause::Rejected => "The provider refused the sign-in.",
            Cause::BadToken => "The provider's ID token is not valid.",
        })?;
        if self.is_quotation {
            write!(f, " It said: {}", self.detail)?;
        }
        Ok(())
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
    let mut addresses = resolve(host, port).await?;
    addresses.retain(|address| reach.allows(address.ip(), encrypted));
    if addresses.is_empty() {
        return Err(Cause::Address.because(format!(
            "{host} is not a public address with TLS, nor in sso_allowed_networks"
        )));
    }
    first_to_answer(addresses).await
}

pub(super) async fn resolve(host: &str, port: u16) -> Result<Vec<SocketAddr>> {
    let found = tokio::net::lookup_host((host, port))
        .await
        .map_err(|error| Cause::Dns.because(format!("{host}: {error}")))?;
    Ok(found.collect())
}

/// Each address gets a head start on the next, but none is waited for, as in RFC 8305.
pub(super) async fn first_to_answer(addresses: Vec<SocketAddr>) -> Result<TcpStream> {
    let mut untried = alternate_families(addresses).into_iter();
    let mut attempts = FuturesUnordered::new();
    let mut failure = Cause::Dns.because("it has no address");
    loop {
        attempts.extend(untried.next().map(connect_to));
        match timeout(HEAD_START, attempts.next()).await {
            Ok(Some(Ok(stream))) => return Ok(stream),
            Ok(Some(Err(latest))) => failure = latest,
            Ok(None) => return Err(failure),
            Err(_) => {}
        }
    }
}

/// The resolver's first address, then the first of the other family, and so on.
fn alternate_families(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let mut seen = [0_usize; 2];
    let mut ranked = Vec::new();
    for address in addresses {
        let rank = &mut seen[usize::from(address.is_ipv6())];
        *rank += 1;
        ranked.push((*rank, address));
    }
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|(_, address)| address).collect()
}

async fn connect_to(address: SocketAddr) -> Result<TcpStream> {
    match timeout(TIME_LIMIT / 3, TcpStream::connect(address)).await {
        Ok(Ok(stream)) => Ok(stream),
        Ok(Err(error)) => Err(Cause::Unreachable.because(format!("{address}: {error}"))),
        Err(_) => Err(Cause::Unreachable.because(format!("{address}: no answer"))),
    }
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
    use tokio::net::{TcpListener, TcpSocket};

    use super::*;

    #[tokio::test]
    async fn addresses_that_never_answer_do_not_use_up_the_time() {
        // A listener whose queue is full drops what comes next, as a dead route does.
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let full = socket.listen(0).unwrap();
        let dead = full.local_addr().unwrap();
        let _queued = TcpStream::connect(dead).await.unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let live = listener.local_addr().unwrap();

        let addresses = vec![dead, dead, dead, dead, live];
        let stream = in_time(first_to_answer(addresses)).await.unwrap();
        assert_eq!(stream.peer_addr().unwrap(), live);
    }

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
