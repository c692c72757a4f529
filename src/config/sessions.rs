//! How long a sign-in on Doorward's own pages lasts.

use std::time::Duration;

use super::reader::Section;
use crate::model::DAY;

const MOST_DAYS: u32 = 3650;

#[derive(Clone, Copy, Debug)]
pub(crate) struct SessionLimits {
    /// From the sign-in.
    pub lifetime: Duration,
    /// From the last use.
    pub idle: Duration,
}

impl SessionLimits {
    pub const DEFAULT: Self = Self {
        lifetime: DAY.saturating_mul(30),
        idle: DAY.saturating_mul(7),
    };

    pub(super) fn read(mut section: Section<'_>) -> Self {
        let days = section.number("days", 1..=MOST_DAYS);
        let idle_days = section.number("idle_days", 1..=MOST_DAYS);
        Self {
            lifetime: days.map_or(Self::DEFAULT.lifetime, |days| DAY * days),
            idle: idle_days.map_or(Self::DEFAULT.idle, |days| DAY * days),
        }
    }
}
