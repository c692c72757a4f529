//! Clients, their grants and tokens, and the keys that sign what Doorward says of people.

pub(super) mod administration;
pub(super) mod agents;
pub(super) mod backchannel;
mod claims;
pub(super) mod codes;
pub(super) mod grants;
pub(super) mod inspection;
pub(super) mod refusal;
pub(super) mod registry;
pub(super) mod rsa_key;
pub(super) mod scopes;
pub(super) mod sign_out;
pub(super) mod signing_keys;
pub(super) mod tokens;
