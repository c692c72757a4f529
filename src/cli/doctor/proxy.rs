//! Whether a proxy in front is trusted, and tells Doorward the truth about a request.

use super::finding::{Finding, Level, Subject};
use crate::config::Config;
use crate::model::Origin;
use crate::server::{ConnectionReport, Via};

const FORWARDING_ADVICE: &str = "Have the proxy pass on Host, and set X-Forwarded-Proto and \
    X-Forwarded-For. `doorward snippet` prints a config that does.";

pub(super) fn check_settings(config: &Config) -> Vec<Finding> {
    let mut findings = Vec::new();
    let trusted = &config.trusted_proxies;
    if let Some(all) = trusted.iter().find(|network| network.prefix_len() == 0) {
        findings.push(Subject::Proxy.warning(
            format!("trusted_proxies has {all}, so any client can claim any address."),
            "List only your proxy's address, or its network.",
        ));
    }
    for app in &config.apps {
        if trusted.is_empty() && app.upstream.is_none() && app.dialect.is_none() {
            let name = &app.name;
            findings.push(Subject::Proxy.warning(
                format!("The app {name:?} has no upstream, and no proxy may ask about it."),
                "Give the app an upstream, or add your proxy's address to trusted_proxies.",
            ));
        }
    }
    findings
}

/// `report` is how the running server saw a request to `origin`. A fault that could stem from a
/// wrong guess at that origin gets `level`.
pub(super) fn judge(origin: &Origin, report: &ConnectionReport, level: Level) -> Vec<Finding> {
    let proxy = match report.via {
        Via::UntrustedProxy(address) => {
            let found = format!("{origin} is behind a proxy at {address}, which is not trusted.");
            let advice = format!("Add \"{address}\" to trusted_proxies, and restart Doorward.");
            return vec![Subject::Proxy.problem(found, advice)];
        }
        Via::SilentProxy => Subject::Proxy.warning(
            format!("The proxy for {origin} names no client, so all visitors count as one."),
            FORWARDING_ADVICE,
        ),
        Via::TrustedProxy => Subject::Proxy.ok(format!("The proxy for {origin} is trusted.")),
        Via::Direct if origin.https && !report.tls => Subject::Proxy.warning(
            format!("A proxy ends HTTPS for {origin}, and sends no forwarding headers."),
            format!("{FORWARDING_ADVICE} Then add its address to trusted_proxies."),
        ),
        Via::Direct => Subject::Proxy.ok(format!("No proxy shows itself in front of {origin}.")),
    };
    let address = match &report.origin {
        Some(seen) if *seen == origin.to_string() => {
            Subject::Address.ok(format!("{origin} leads to Doorward."))
        }
        Some(seen) => Subject::Address.fault(
            level,
            format!("Doorward takes a request to {origin} for one to {seen}."),
            FORWARDING_ADVICE,
        ),
        None => Subject::Address.fault(
            level,
            format!("{origin} leads to Doorward, which finds no app there, and answers 421."),
            "Have a proxy in front pass on Host. If the settings have changed, restart Doorward.",
        ),
    };
    vec![address, proxy]
}
