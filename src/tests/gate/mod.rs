//! The decision, and the three ways to carry it out.

mod clients;
pub(super) mod defaults;
pub(super) mod embedded;
pub(super) mod limits;
pub(super) mod proxy;
pub(super) mod rules;
pub(super) mod streams;
pub(super) mod verify;
