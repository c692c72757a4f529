//! Whether `public_url` and the apps' hosts are in DNS, and lead to Doorward.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use tokio::net::lookup_host;
use tokio::time::timeout;

use super::finding::{Finding, Level, Subject, gather};
use super::listeners::ServerState;
use super::proxy;
use crate::certificates::local;
use crate::config::{AppConfig, Config};
use crate::model::{Host, Origin};
use crate::outside::own_server::{OwnServer, Trust, Unanswered};
use crate::server::{CONNECTION_PROBE, ConnectionReport};

const DNS_TIME_LIMIT: Duration = Duration::from_secs(5);

/// An address at which people come in.
struct Entrance {
    origin: Origin,
    certainty: Certainty,
}

/// How much of an entrance's scheme and port the settings tell.
#[derive(Clone, Copy, PartialEq)]
enum Certainty {
    Named,
    Inferred,
    /// A proxy's own settings decide, so only the name is checked.
    Unknown,
}

pub(super) async fn check(config: &Config, server: ServerState) -> Vec<Finding> {
    let entrances = entrances(config);
    gather(entrances.iter().map(|it| it.check(config, server))).await
}

/// Where people reach an app, as far as the settings tell.
pub(super) fn likely_origin(config: &Config, app: &AppConfig) -> Origin {
    let listener = app.listen.unwrap_or(config.main_listener());
    let public_url = config.public_url.as_ref();
    let (https, port) = match public_url.filter(|_| app.listen.is_none()) {
        Some(url) => (url.https, url.port()),
        None => (config.speaks_https(), listener.port()),
    };
    let name = match app.host.as_ref().or(public_url.map(|url| &url.host)) {
        // A usual label, like `www`, may have a record of its own that leads elsewhere.
        Some(host) => host.name.replace('*', "doorward-doctor"),
        None => "localhost".into(),
    };
    let named_port = app.host.as_ref().and_then(|host| host.port);
    let port = named_port.or(Some(port));
    Origin::new(https, Host { name, port })
}

fn entrances(config: &Config) -> Vec<Entrance> {
    let mut entrances = Vec::from_iter(config.public_url.clone().map(|origin| Entrance {
        origin,
        certainty: Certainty::Named,
    }));
    for app in &config.apps {
        let Some(host) = &app.host else { continue };
        let origin = likely_origin(config, app);
        let follows_public_url = config.public_url.is_some() && app.listen.is_none();
        let is_direct = config.trusted_proxies.is_empty();
        let certainty = if follows_public_url || is_direct || host.port.is_some() {
            Certainty::Inferred
        } else {
            Certainty::Unknown
        };
        if !entrances.iter().any(|known| known.origin == origin) {
            entrances.push(Entrance { origin, certainty });
        }
    }
    entrances
}

impl Entrance {
    async fn check(&self, config: &Config, server: ServerState) -> Vec<Finding> {
        let name = self.origin.host.bare_name();
        let resolved = resolve(name, self.origin.port()).await;
        let mut findings = Vec::new();
        if name.parse::<IpAddr>().is_err() {
            findings.push(describe_lookup(name, &resolved));
        }
        let Ok(addresses) = resolved else {
            return findings;
        };
        if self.certainty == Certainty::Unknown {
            findings.push(Subject::Proxy.warning(
                format!("The proxy for {name} was not tried, since no setting has its port."),
                "To have it tried, set public_url, or add the port to the app's host.",
            ));
        } else if server == ServerState::Running {
            let visited = self.visit(config, &addresses).await;
            findings.extend(visited);
        }
        findings
    }

    async fn visit(&self, config: &Config, addresses: &[SocketAddr]) -> Vec<Finding> {
        let origin = &self.origin;
        let server = OwnServer { origin, addresses };
        let mut findings = Vec::new();
        let mut answer = server.ask(CONNECTION_PROBE, Trust::SystemAuthorities).await;
        if let Err(why @ (Unanswered::UnknownAuthority | Unanswered::Certificate(_))) = &answer {
            findings.extend(self.describe_certificate(config, why));
            let trust = Trust::DangerAnyCertificate;
            answer = server.ask(CONNECTION_PROBE, trust).await;
        }
        let answer = match answer {
            Ok(answer) => answer,
            Err(why) => {
                findings.push(self.unreachable(&why));
                return findings;
            }
        };
        match serde_json::from_slice::<ConnectionReport>(&answer.body) {
            Ok(report) => findings.extend(proxy::judge(origin, &report, self.level())),
            Err(_) => findings.push(Subject::Address.fault(
                self.level(),
                format!(
                    "{origin} does not lead to Doorward: {CONNECTION_PROBE} answers {}.",
                    answer.status
                ),
                "Point the name at this server. A proxy in front must pass /_doorward/ on to \
                 Doorward, as the config from `doorward snippet` does. After an upgrade, restart \
                 Doorward.",
            )),
        }
        findings
    }

    fn describe_certificate(&self, config: &Config, why: &Unanswered) -> Option<Finding> {
        let found = format!("Browsers may refuse {}: {why}.", self.origin);
        if !matches!(why, Unanswered::UnknownAuthority) {
            let advice = "Renew or replace the certificate wherever HTTPS ends: in the proxy, or \
                          in Doorward, which reads its files again on SIGHUP.";
            return Some(Subject::Certificate.fault(self.level(), found, advice));
        }
        // It is people's devices that must trust the local root, and not this machine.
        let is_local = config.local_ca && local::is_private(self.origin.host.bare_name());
        let advice = "Serve the whole chain of a public authority, or install your own \
                      authority's root on each device.";
        (!is_local).then(|| Subject::Certificate.warning(found, advice))
    }

    fn unreachable(&self, why: &Unanswered) -> Finding {
        Subject::Address.fault(
            self.level(),
            format!("This machine cannot open {}: {why}.", self.origin),
            "Check the scheme, the port, the DNS record, and any proxy or firewall on the way. \
             A container or a router may only keep this machine from reaching its own outside \
             address, so try it from another device too.",
        )
    }

    /// A fault at an inferred address may only mean that people use another.
    fn level(&self) -> Level {
        match self.certainty {
            Certainty::Named => Level::Problem,
            Certainty::Inferred | Certainty::Unknown => Level::Warning,
        }
    }
}

async fn resolve(name: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    // Browsers ask no resolver about these names, and not every resolver knows them.
    if name.rsplit('.').next() == Some("localhost") {
        let ipv4 = (Ipv4Addr::LOCALHOST, port).into();
        let ipv6 = (Ipv6Addr::LOCALHOST, port).into();
        return Ok(vec![ipv4, ipv6]);
    }
    let found = timeout(DNS_TIME_LIMIT, lookup_host((name, port))).await??;
    Ok(found.collect())
}

fn describe_lookup(name: &str, resolved: &io::Result<Vec<SocketAddr>>) -> Finding {
    match resolved {
        Ok(addresses) => {
            let addresses: Vec<_> = addresses.iter().map(|it| it.ip().to_string()).collect();
            Subject::Dns.ok(format!("{name} leads to {}.", addresses.join(", ")))
        }
        Err(error) => Subject::Dns.problem(
            format!("This machine cannot look up {name}: {error}."),
            "Correct the name, or add an A or AAAA record for it at your DNS host or router, with \
             the address of this server or its proxy.",
        ),
    }
}

#[test]
fn a_name_that_dns_lacks_is_a_problem() {
    let finding = describe_lookup("wiki.lan", &Err(io::Error::other("no such name")));
    assert_eq!(finding.level, Level::Problem);
    let text = finding.to_string();
    assert!(text.contains("wiki.lan: no such name") && text.contains("AAAA record"));
}
