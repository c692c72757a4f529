//! Compares this machine's clock with those of the servers that the settings name.

use super::finding::{Finding, Level, Subject};
use crate::model::{Clock, SystemClock, Timestamp};

/// One step of an authenticator's codes.
const TOLERATED_SECONDS: u64 = 30;
/// The start of 2026. A machine without a battery may start in 1970.
const EARLIEST_TODAY: Timestamp = Timestamp(1_767_225_600_000);

const ADVICE: &str = "Switch on time synchronization on the machine that is wrong, as with \
    `timedatectl set-ntp true`. Authenticator codes, tokens and certificates depend on the time.";

pub(super) fn check_year() -> Finding {
    let now = SystemClock.now();
    if now < EARLIEST_TODAY {
        let found = format!("This machine's clock shows {now}, which is in the past.");
        return Subject::Clock.problem(found, ADVICE);
    }
    Subject::Clock.ok(format!("This machine's clock shows {now}."))
}

/// `time` is what `source` showed a moment ago, and `level` is what a difference counts as.
pub(super) fn compare(source: &str, time: Timestamp, level: Level) -> Finding {
    let now = SystemClock.now();
    let seconds = now.seconds().abs_diff(time.seconds());
    if seconds <= TOLERATED_SECONDS {
        return Subject::Clock.ok(format!("The clock agrees with that of {source}."));
    }
    let direction = if now < time { "behind" } else { "ahead of" };
    let found = format!("This machine's clock is {seconds} seconds {direction} that of {source}.");
    Subject::Clock.fault(level, found, ADVICE)
}
