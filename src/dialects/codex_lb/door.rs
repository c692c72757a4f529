//! The session kind, lifetimes and limits of a sign-in with Codex-LB's shared password.

use crate::gate::Call;
use crate::identity::{AddressLimit, Door, Error};
use crate::model::{MINUTE, SessionKind};

/// Only the address limit guards a shared password and its codes.
const PASSWORD: Door = Door {
    kind: SessionKind::Sealed,
    lifetime: MINUTE.saturating_mul(720),
    limit: AddressLimit::SharedPassword,
    code_wait: MINUTE.saturating_mul(15),
    most_wrong_codes: u32::MAX,
    ..Door::PAGES
};

pub(super) const CODES: Door = Door {
    limit: AddressLimit::SharedCode,
    ..PASSWORD
};

/// The door for the password, with the session life that was saved for the app.
pub(super) async fn password_door(call: &Call) -> Result<Door, Error> {
    let passwords = &call.identity().shared_passwords;
    let saved = passwords.session_life(call.visit.app.name()).await?;
    Ok(Door {
        lifetime: saved.unwrap_or(PASSWORD.lifetime),
        ..PASSWORD
    })
}
