//! Clients, their grants and tokens, and the keys that sign what Doorward says of people.

pub(super) mod administration;
pub(super) mod agents;
pub(super) mod backchannel;
pub(super) mod grants;
pub(super) mod registry;
pub(super) mod rsa_key;
pub(super) mod sign_out;
pub(super) mod signing_keys;
