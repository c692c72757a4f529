//! Who is calling, and what they may open.

pub(super) mod caller;
pub(super) mod client;
pub(super) mod client_rules;
pub(super) mod guest;
pub(super) mod permission;
pub(super) mod role;
pub(super) mod ticks;
