//! The one way to a session. Throttles, lockout, account state, the second factor and audit sit
//! inside it, so no door can skip one.

pub(super) mod address_limit;
pub(super) mod attempt;
pub(super) mod confirmation;
pub(super) mod devices;
pub(super) mod guess;
pub(super) mod issuer;
pub(super) mod lockout;
pub(super) mod passkey;
pub(super) mod password;
pub(super) mod password_check;
pub(super) mod pending;
pub(super) mod repeats;
pub(super) mod second_step;
