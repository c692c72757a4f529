//! The tables of clients.

pub(super) mod clients;
pub(in crate::store) mod logout_notices;
pub(super) mod self_registered;
