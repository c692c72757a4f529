//! The change log, which is how one process's writes reach the caches of all others.
//!
//! A node trusts its cache for a second from the start of each read of the log. So a change holds
//! everywhere a second after its commit, whatever else fails. Two things make that sooner: a notice
//! has the nodes read at once, and each node's row in `nodes` tells the writer that it has.

mod follower;
mod log;
mod nodes;
mod notices;
mod place;

pub(super) use self::follower::Follower;
pub(super) use self::log::Urgency;
pub(crate) use self::nodes::Committed;
pub(super) use self::notices::Notices;
