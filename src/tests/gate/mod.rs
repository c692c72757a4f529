//! The decision, and the three ways to carry it out.

mod clients;
pub(super) mod defaults;
pub(super) mod embedded;
pub(super) mod limits;
mod mapped_headers;
pub(super) mod proxy;
pub(super) mod rules;
pub(super) mod streams;
mod upstreams;
pub(super) mod verify;
