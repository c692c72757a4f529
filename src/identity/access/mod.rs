//! Groups, and the ticks that say who may open each app. The gate applies them.

pub(super) mod groups;
pub(super) mod orphans;
pub(super) mod ticks;
