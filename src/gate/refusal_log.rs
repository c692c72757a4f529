//! Tells the operator whom the rules refuse. Anyone can cause a refusal, so the log takes only so
//! many a minute.

use http::HeaderMap;
use parking_lot::Mutex;

use super::Gate;
use super::rules::{self, RequestFacts};
use super::visit::Visit;
use crate::identity::Error;
use crate::model::{MINUTE, Timestamp};

const LINES_PER_MINUTE: u32 = 20;
const PATH_CHARACTERS: usize = 200;

#[derive(Default)]
pub(crate) struct RefusalLog(Mutex<Minute>);

#[derive(Default)]
struct Minute {
    ends_at: Timestamp,
    lines: u32,
    left_out: u64,
}

impl RefusalLog {
    /// If there is room for a line: how many were left out before it.
    fn take_line(&self, now: Timestamp) -> Option<u64> {
        let mut minute = self.0.lock();
        if minute.ends_at <= now {
            minute.ends_at = now + MINUTE;
            minute.lines = 0;
        }
        if minute.lines == LINES_PER_MINUTE {
            minute.left_out += 1;
            return None;
        }
        minute.lines += 1;
        Some(std::mem::take(&mut minute.left_out))
    }
}

impl Gate {
    /// Takes one of this minute's lines, if any is left.
    pub fn may_log_refusal(&self) -> bool {
        let Some(left_out) = self.refusal_log.take_line(self.identity.now()) else {
            return false;
        };
        if left_out > 0 {
            tracing::info!("{left_out} more refusals were left out of the log");
        }
        true
    }

    /// Being asked to sign in is no news, and the query may hold a secret: neither is logged.
    pub async fn log_refusal(&self, visit: &Visit, headers: &HeaderMap, refusal: &Error) {
        if !matches!(refusal, Error::Forbidden(_) | Error::SecondFactorNeeded) {
            return;
        }
        if !self.may_log_refusal() {
            return;
        }
        let found = self.identify(visit, headers).await.ok();
        let user = found
            .as_ref()
            .map(|(grant, _)| grant.caller.account.username.as_str());
        let method: String = visit.method.as_str().chars().take(20).collect();
        let path: String = visit.path().chars().take(PATH_CHARACTERS).collect();
        tracing::info!(
            app = visit.app.name(),
            user,
            address = %visit.address,
            method,
            path,
            rule = describe_rules(visit, headers),
            "refused: {refusal}"
        );
    }
}

fn describe_rules(visit: &Visit, headers: &HeaderMap) -> String {
    let facts = RequestFacts::of(visit, headers);
    let matches = rules::matching(&visit.app, &facts).unwrap_or_default();
    let rules = matches.iter().flat_map(|matched| matched.rules());
    let described: Vec<_> = rules.map(|rule| visit.app.describe(rule)).collect();
    described.join(" and ")
}

#[test]
fn a_flood_takes_twenty_lines_a_minute_and_is_counted() {
    let log = RefusalLog::default();
    let start = Timestamp::from_seconds(1000);
    let lines: Vec<_> = (0..50).filter_map(|_| log.take_line(start)).collect();
    assert_eq!(lines, [0; 20]);
    assert_eq!(log.take_line(start + MINUTE), Some(30));
    assert_eq!(log.take_line(start + MINUTE), Some(0));
}
