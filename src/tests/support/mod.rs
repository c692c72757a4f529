//! A server for each test, and the clients, upstream and provider around it.

pub(super) mod authenticator;
pub(super) mod client;
pub(super) mod openid;
pub(super) mod provider;
pub(super) mod relying_party;
pub(super) mod rig;
pub(super) mod sso;
pub(super) mod upstream;
