//! Second factors: TOTP, backup codes and passkeys.

pub(super) mod challenges;
pub(super) mod codes;
pub(super) mod passkeys;
pub(super) mod totp;
