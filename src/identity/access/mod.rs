//! Groups, and the ticks that say who may open each app. The gate applies them, to open streams
//! too.

pub(super) mod groups;
pub(super) mod orphans;
pub(super) mod streams;
pub(super) mod ticks;
