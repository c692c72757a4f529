//! Doorward as an OpenID provider and an OAuth server.

mod agents;
mod conformance;
mod faults;
mod flow;
mod sign_out;
mod signing_keys;
mod statements;

mod prelude {
    pub(super) use crate::tests::prelude::*;
    pub(super) use crate::tests::support::openid::*;
    pub(super) use crate::tests::support::relying_party::*;
}
