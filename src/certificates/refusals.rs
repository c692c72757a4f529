//! Bounds the log of refused handshakes, whose names any client can make up.

use crate::model::{MINUTE, Timestamp};

const MINUTES_PER_PERIOD: u32 = 10;
const NAMES_PER_PERIOD: usize = 10;

#[derive(Default)]
pub(super) struct Refusals {
    period_ends_at: Timestamp,
    logged: Vec<String>,
}

impl Refusals {
    /// Whether to log this one.
    pub fn admit(&mut self, name: &str, now: Timestamp) -> bool {
        if now >= self.period_ends_at {
            self.period_ends_at = now + MINUTE * MINUTES_PER_PERIOD;
            self.logged.clear();
        }
        let is_new = self.logged.iter().all(|logged| logged != name);
        let is_admitted = is_new && self.logged.len() < NAMES_PER_PERIOD;
        if is_admitted {
            self.logged.push(name.to_owned());
        }
        is_admitted
    }
}

#[test]
fn ten_names_are_logged_once_each_in_ten_minutes() {
    let mut refusals = Refusals::default();
    let start = Timestamp::from_seconds(1000);
    assert!(refusals.admit("a.lan", start));
    assert!(!refusals.admit("a.lan", start + MINUTE * 9));
    let flood = (0..100).filter(|number| refusals.admit(&format!("{number}.lan"), start));
    assert_eq!(flood.count(), 9);
    assert!(refusals.admit("a.lan", start + MINUTE * 10));
}
