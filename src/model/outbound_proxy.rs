//! The proxy that `HTTPS_PROXY` names, and the hosts that `NO_PROXY` keeps from it.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use url::{Host, Url};

use super::Secret;

#[derive(Clone, Debug)]
pub(crate) struct OutboundProxy {
    /// As it was written. It may hold a password.
    address: Secret,
    exceptions: Vec<String>,
}

impl OutboundProxy {
    /// As in curl, a variable in lower case wins.
    pub fn from_variables(variables: &BTreeMap<String, String>) -> Option<Self> {
        let read = |names: [&str; 2]| {
            let values = names.into_iter().filter_map(|name| variables.get(name));
            values.map(|text| text.trim()).find(|text| !text.is_empty())
        };
        let address = read(["https_proxy", "HTTPS_PROXY"])?;
        let exceptions = read(["no_proxy", "NO_PROXY"]).unwrap_or_default();
        let exceptions = exceptions.split([',', ' ']).filter(|it| !it.is_empty());
        Some(Self {
            address: address.into(),
            exceptions: exceptions.map(str::to_ascii_lowercase).collect(),
        })
    }

    /// `None` unless it is a plain HTTP proxy.
    pub fn url(&self) -> Option<Url> {
        let address = self.address.expose();
        let url = if address.contains("://") {
            Url::parse(address)
        } else {
            Url::parse(&format!("http://{address}"))
        };
        url.ok().filter(|url| url.scheme() == "http")
    }

    /// Loopback is never for the proxy, to which it means another machine.
    pub fn is_for(&self, target: &Url) -> bool {
        let Some(host) = target.host() else {
            return false;
        };
        let port = format!(":{}", target.port().unwrap_or(443));
        let exceptions = self.exceptions.iter().map(String::as_str);
        let mut exceptions = exceptions.chain(["localhost", "127.0.0.0/8", "::1"]);
        let is_excepted = exceptions.any(|entry| {
            let without_port = entry.strip_suffix(&port);
            covers(entry, &host) || without_port.is_some_and(|entry| covers(entry, &host))
        });
        target.scheme() == "https" && !is_excepted
    }
}

/// A name covers its subdomains, with or without a leading `.` or `*.`.
fn covers(entry: &str, host: &Host<&str>) -> bool {
    if entry == "*" {
        return true;
    }
    let address = match *host {
        Host::Ipv4(address) => IpAddr::from(address),
        Host::Ipv6(address) => IpAddr::from(address).to_canonical(),
        Host::Domain(name) => {
            let domain = entry.trim_start_matches('*').trim_matches('.');
            let rest = name.trim_end_matches('.').strip_suffix(domain);
            return rest.is_some_and(|rest| rest.is_empty() || rest.ends_with('.'));
        }
    };
    match entry.parse::<IpNet>() {
        Ok(network) => network.contains(&address),
        Err(_) => entry.trim_matches(['[', ']']).parse() == Ok(address),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn proxy(address: &str, exceptions: &str) -> OutboundProxy {
        let variables = [("HTTPS_PROXY", address), ("no_proxy", exceptions)];
        let variables = variables.map(|(name, value)| (name.to_owned(), value.to_owned()));
        OutboundProxy::from_variables(&variables.into()).unwrap()
    }

    #[test]
    fn no_proxy_takes_names_networks_and_ports() {
        let proxy = proxy(
            "p.test:3128",
            ".A.test, *.b.test,c.test:8443,10.0.0.0/8,[fd00::1]",
        );
        let is_for = |host| proxy.is_for(&format!("https://{host}/").parse().unwrap());
        let direct = "a.test x.a.test. x.b.test c.test:8443 10.1.1.1 [fd00::1] localhost [::1]";
        for host in direct.split(' ') {
            assert!(!is_for(host), "{host}");
        }
        for host in ["xa.test", "a.test.x", "c.test", "11.0.0.1", "[fd00::2]"] {
            assert!(is_for(host), "{host}");
        }
        assert!(!proxy.is_for(&"http://d.test".parse().unwrap()));
        assert_eq!(proxy.url().unwrap().as_str(), "http://p.test:3128/");
    }

    #[test]
    fn no_odd_entry_but_a_star_excepts_every_host() {
        let mut random = fastrand::Rng::with_seed(1);
        let target = "https://id.example.com".parse().unwrap();
        for _ in 0..2000 {
            let characters = (0..4).map(|_| random.choice(".:/[]é*".chars().collect::<Vec<_>>()));
            let entry: String = characters.flatten().collect();
            assert!(proxy("p.test", &entry).is_for(&target), "{entry}");
        }
        assert!(!proxy("p.test", "*").is_for(&target));
    }
}
