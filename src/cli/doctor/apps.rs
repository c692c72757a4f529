//! Whether each app answers as the proxy would reach it, and whether its backend can be used.

use std::time::Duration;

use tokio::time::timeout;

use super::finding::{Finding, Level, Subject, gather};
use super::{addresses, clock, listeners};
use crate::config::Config;
use crate::gate::{App, Apps};
use crate::identity::backends::BackendError;
use crate::outside::server_time::server_time;
use crate::outside::upstream::{Probe, Problem};

const BACKEND_TIME_LIMIT: Duration = Duration::from_secs(10);

pub(super) async fn check(config: &Config, apps: &Apps) -> Vec<Finding> {
    let upstreams = gather(apps.protected().map(|app| check_upstream(config, app)));
    let backends = gather(apps.protected().map(|app| check_backend(app)));
    let (upstreams, backends) = tokio::join!(upstreams, backends);
    [upstreams, backends].concat()
}

async fn check_upstream(config: &Config, app: &App) -> Vec<Finding> {
    let Some(upstream) = &app.upstream else {
        return Vec::new();
    };
    let name = format!("app {:?} at {}", app.name(), upstream.address);
    let own_listeners = listeners::all(config).into_iter();
    if let Err(bad) = app.config.check_no_loop(own_listeners) {
        let found = format!("The {name} leads back to Doorward.");
        return vec![Subject::Upstream.problem(found, bad.why)];
    }
    let probe = Probe {
        upstream,
        outside: addresses::likely_origin(config, &app.config),
        preserve_host: app.config.preserve_host,
    };
    if let Err(problem) = probe.diagnose().await {
        let found = format!("The {name} does not work through Doorward.");
        return vec![Subject::Upstream.problem(found, advice(&problem))];
    }

    let answer = probe.front_page().await;
    let mut findings = vec![match answer.as_ref().map(|answer| answer.status()) {
        Some(status) if status.is_server_error() => Subject::Upstream.warning(
            format!("The {name} answers {status}."),
            "Look for the cause in the app's own log.",
        ),
        _ => Subject::Upstream.ok(format!("The {name} answers.")),
    }];
    if let Some(time) = answer.and_then(|answer| server_time(answer.headers())) {
        // Many small devices never have their clock set.
        let source = format!("the app {:?}", app.name());
        findings.push(clock::compare(&source, time, Level::Warning));
    }
    findings
}

/// The probe's own words, unless they speak of the form that adds an app.
fn advice(problem: &Problem) -> String {
    match problem {
        Problem::RefusesHost(host) => format!(
            "The app refuses the Host header {host}. Set preserve_host = false, or allow that \
             host in the app."
        ),
        Problem::Certificate(why) => format!(
            "The app's certificate is not trusted ({why}). In the config file, set upstream_ca to \
             that certificate or its authority's."
        ),
        other => other.to_string(),
    }
}

async fn check_backend(app: &App) -> Vec<Finding> {
    let Some(backend) = &app.backend else {
        return Vec::new();
    };
    let name = format!("The backend of the app {:?}", app.name());
    let why = match timeout(BACKEND_TIME_LIMIT, backend.check()).await {
        Ok(Ok(())) => return vec![Subject::Backend.ok(format!("{name} can be used."))],
        Ok(Err(BackendError::AwaitsSetup)) => {
            return vec![Subject::Backend.ok(format!("{name} is new, and awaits setup."))];
        }
        Ok(Err(why)) => why.to_string(),
        Err(_) => "it did not answer in time".into(),
    };
    let advice = "Correct the app's backend and backend_secret, or start the store that they name.";
    vec![Subject::Backend.problem(format!("{name} cannot be used: {why}."), advice)]
}
