//! The state of each name's certificate, as the files and the store have it. No authority is asked.

use super::finding::{Finding, Level, Subject};
use crate::certificates::{Files, NameStatus, Source, warnings_of};
use crate::config::Config;
use crate::identity::inspect_certificates;
use crate::model::{Clock, SystemClock, Timestamp};

pub(super) async fn check(config: &Config) -> Vec<Finding> {
    // The checks of the settings and of the database report why either cannot be read.
    let Ok(files) = Files::read(config) else {
        return Vec::new();
    };
    let now = SystemClock.now();
    let Ok(mut names) = inspect_certificates(config, now).await else {
        return Vec::new();
    };
    if names.is_empty() {
        names.extend(files.own_status());
    }
    let mut findings: Vec<_> = names.iter().map(|name| describe(name, now)).collect();
    for warning in warnings_of(config) {
        let advice = "Change that setting, and restart Doorward.";
        findings.push(Subject::Certificate.warning(warning, advice));
    }
    findings
}

fn describe(status: &NameStatus, now: Timestamp) -> Finding {
    let found = format!("{}: {}.", status.name, status.summary(now));
    let is_served = status.is_served(now);
    let level = if is_served {
        Level::Warning
    } else {
        Level::Problem
    };
    match (status.source, &status.last_error) {
        (Source::Acme, Some(error)) => Subject::Certificate.fault(
            level,
            format!("{found} {error}"),
            "Remove that cause, then run `doorward certificate retry`.",
        ),
        (Source::Acme, None) if !is_served => Subject::Certificate.warning(
            found,
            "Start Doorward, or wait a minute: a running server orders it by itself.",
        ),
        (_, Some(advice)) => Subject::Certificate.problem(found, advice),
        (Source::File, None) if status.needs_attention(now) => Subject::Certificate.fault(
            level,
            found,
            "Replace the files with a renewed certificate, and send Doorward SIGHUP.",
        ),
        (_, None) if !is_served => Subject::Certificate.problem(
            found,
            "Check this machine's clock. If it is right, the local root has ended and must be \
             replaced.",
        ),
        (_, None) => Subject::Certificate.ok(found),
    }
}
