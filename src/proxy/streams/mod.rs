//! What stays open after its check: sockets, and bodies that take their time.

pub(crate) mod socket;
pub(super) mod tunnel;
pub(super) mod watch;
