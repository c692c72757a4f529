//! Clients, their grants and tokens, and the keys that sign what Doorward says of people.

pub(super) mod administration;
pub(super) mod backchannel;
pub(super) mod registry;
pub(super) mod rsa_key;
pub(super) mod signing_keys;
