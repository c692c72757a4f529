//! Where an app's server is, and how it is spoken to.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use crate::model::{Host, Origin};

/// What fits into a socket's address on every system.
const MAX_SOCKET_PATH_BYTES: usize = 103;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct UpstreamAddress {
    /// What the app takes for its own address. For a Unix socket that is `http://localhost`.
    pub origin: Origin,
    pub transport: Transport,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Transport {
    /// `http://` or `https://`.
    Tcp,
    /// `h2c://`: HTTP/2 without TLS.
    H2c,
    /// `unix:/path`.
    Unix(PathBuf),
}

impl FromStr for UpstreamAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        if scheme.eq_ignore_ascii_case("unix") {
            return unix_socket(rest);
        }
        if scheme.eq_ignore_ascii_case("h2c") && rest.starts_with("//") {
            return h2c(rest);
        }
        let is_known = scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https");
        if !is_known && rest.starts_with("//") {
            return Err("it must start with http://, https://, h2c:// or unix:".into());
        }
        Ok(Self {
            origin: text.parse()?,
            transport: Transport::Tcp,
        })
    }
}

impl fmt::Display for UpstreamAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.transport {
            Transport::Tcp => self.origin.fmt(f),
            Transport::H2c => write!(f, "h2c://{}", self.origin.host),
            Transport::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

/// `rest` follows `h2c:`.
fn h2c(rest: &str) -> Result<UpstreamAddress, String> {
    let origin = Origin::from_str(&format!("http:{rest}"));
    Ok(UpstreamAddress {
        origin: origin.map_err(|why| why.replace("http://", "h2c://"))?,
        transport: Transport::H2c,
    })
}

/// `rest` follows `unix:`.
fn unix_socket(rest: &str) -> Result<UpstreamAddress, String> {
    let path = rest.strip_prefix("//").unwrap_or(rest);
    let is_whole = path.starts_with('/') && !path.starts_with("//") && !path.ends_with('/');
    if !is_whole || path.contains(char::is_control) {
        return Err("give the whole path of the socket, like unix:/run/app.sock".into());
    }
    if path.len() > MAX_SOCKET_PATH_BYTES {
        return Err(format!(
            "the path of a socket can have {MAX_SOCKET_PATH_BYTES} bytes at most"
        ));
    }
    let localhost = Host {
        name: "localhost".into(),
        port: None,
    };
    Ok(UpstreamAddress {
        origin: Origin::new(false, localhost),
        transport: Transport::Unix(path.into()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(text: &str) -> String {
        match text.parse::<UpstreamAddress>() {
            Ok(address) => address.to_string(),
            Err(why) => why,
        }
    }

    #[test]
    fn each_kind_of_address_is_read_or_corrected() {
        assert_eq!(shown("HTTPS://App:443/"), "https://app");
        assert_eq!(shown("H2C://[::1]:50051"), "h2c://[::1]:50051");
        assert_eq!(shown("unix:///run/a.sock"), "unix:/run/a.sock");
        assert!(shown("h2c://a:1/path").ends_with("write h2c://a:1"));
        assert!(shown("grpc://a:1").contains("h2c://"));
        assert!(shown("unix:a.sock").contains("whole path"));
        assert!(shown("unix://a.sock").contains("whole path"));
        assert!(shown(&format!("unix:/{}", "a".repeat(103))).contains("103 bytes"));
    }

    #[test]
    fn an_accepted_address_reads_back_from_how_it_is_shown() {
        let starts = ["unix:", "h2c:", "http:", "https:", ""];
        let pieces = ["/", "//", "a", ":", "80", "@", "[::1]", "\n", "é"];
        let mut rng = fastrand::Rng::with_seed(15);
        let mut accepted = 0;
        for _ in 0..20_000 {
            let mut text = rng.choice(starts).unwrap().to_owned();
            text.extend((0..rng.usize(..5)).filter_map(|_| rng.choice(pieces)));
            if let Ok(address) = text.parse::<UpstreamAddress>() {
                assert_eq!(address.to_string().parse(), Ok(address), "{text}");
                accepted += 1;
            }
        }
        assert!(accepted > 100);
    }
}
