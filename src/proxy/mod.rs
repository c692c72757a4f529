//! Carries out the gate's allow: as the app's proxy, or as the answer to another proxy.

mod addresses;
mod answer_limit;
mod cookies;
mod forward;
pub(crate) mod forward_auth;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod headers;
pub(crate) mod identity_headers;
mod mapped_headers;
pub(crate) mod relay;
mod streams;
mod trailers;
mod unread_body;
mod withheld;

pub(crate) use forward::{UpstreamError, forward, forward_in_process};
pub(crate) use streams::socket;
