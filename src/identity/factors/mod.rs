//! Second factors: TOTP, backup codes and passkeys.

pub(super) mod passkeys;
pub(super) mod totp;
