//! The decision, and the three ways to carry it out.

mod clients;
pub(super) mod defaults;
pub(super) mod embedded;
mod guests;
mod https;
pub(super) mod limits;
mod mapped_headers;
pub(super) mod proxy;
mod public_url;
pub(super) mod rules;
mod stored_apps;
pub(super) mod streams;
mod upstreams;
pub(super) mod verify;
mod wake_ups;
