//! Doorward as an OpenID provider and an OAuth server.

mod signing_keys;
mod statements;

mod prelude {
    pub(super) use crate::tests::prelude::*;
    pub(super) use crate::tests::support::openid::*;
    pub(super) use crate::tests::support::relying_party::*;
}
