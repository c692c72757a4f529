//! Asking for the caller's password again before a sensitive change.

use schemars::JsonSchema;
use serde::Deserialize;

use super::wire::Password;
use crate::gate::Call;
use crate::identity::{AddressLimit, Error, Me};

#[derive(Deserialize, JsonSchema)]
pub(super) struct CurrentPassword {
    pub password: Password,
}

pub(super) async fn confirm(call: &Call, me: Me, password: Password) -> Result<Me, Error> {
    call.identity()
        .confirmation
        .by_password(me, &password.secret(), AddressLimit::Attempts)
        .await
}
