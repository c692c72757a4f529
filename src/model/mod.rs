//! Plain values that every other layer shares. Nothing here does I/O.

mod account;
mod audit;
mod backend;
mod caller;
mod client;
mod clock;
mod formats;
mod metrics;
mod named;
mod outbound_proxy;
mod page;
mod permission;
mod provider;
mod role;
mod switch;

pub(crate) use account::*;
pub(crate) use audit::*;
pub(crate) use backend::*;
pub(crate) use caller::*;
pub(crate) use client::*;
pub(crate) use clock::*;
pub(crate) use formats::host::*;
pub(crate) use formats::json::*;
pub(crate) use formats::name::*;
pub(crate) use formats::password::*;
pub(crate) use formats::qr::*;
pub(crate) use formats::secret::*;
pub(crate) use formats::text::*;
pub(crate) use metrics::*;
pub(crate) use named::named_enum;
pub(crate) use outbound_proxy::*;
pub(crate) use page::*;
pub(crate) use permission::*;
pub(crate) use provider::*;
pub(crate) use role::*;
pub(crate) use switch::*;
