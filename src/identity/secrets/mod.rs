//! The secret key, what is derived from it, and password hashes.

mod crypt;
pub(super) mod foreign_hash;
pub(super) mod hashing;
pub(super) mod key_file;
pub(super) mod keyring;
pub(super) mod rotation;
