//! The commands for accounts and what they hold. A running server follows each change within a
//! second.

pub(super) mod access;
pub(super) mod group;
pub(super) mod key;
mod listing;
mod selection;
pub(super) mod session;
pub(super) mod user;
mod user_list;
