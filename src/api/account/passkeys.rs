//! Passkeys, and the backup codes that stand in for them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;

use crate::api::catalogue::Catalogue;
use crate::api::confirm::{CurrentPassword, confirm};
use crate::api::guards::{ApiSession, OwnOrigin};
use crate::api::tokens::{self, Pair, attempt};
use crate::api::wire::{Answer, Nothing, Text, exposed, ok, path_id};
use crate::gate::Call;
use crate::identity::{Challenge, Signed};
use crate::model::{self, Timestamp};

pub(in crate::api) fn add_routes(api: &mut Catalogue) {
    api.add("GET /auth/passkeys", "The caller's passkeys", &[], list);
    api.add(
        "POST /auth/passkeys/options",
        "Begin to add one: options for navigator.credentials.create",
        &[400, 423, 429],
        begin,
    );
    api.add("POST /auth/passkeys", "Add it", &[400, 409], add);
    api.add("PATCH /auth/passkeys/{id}", "Rename one", &[], rename);
    api.add(
        "POST /auth/passkeys/{id}/remove",
        "Remove one, ending the other sessions",
        &[400, 423, 429],
        remove,
    );
    api.add(
        "POST /auth/login/passkey/options",
        "Options for navigator.credentials.get",
        &[400],
        login_options,
    );
    api.add(
        "POST /auth/login/passkey",
        "Sign in with a passkey, or finish a sign-in with one",
        &[400, 423, 429],
        login,
    );
    api.add(
        "POST /auth/mfa/backup-codes",
        "Replace the backup codes",
        &[400, 423, 429],
        renew_codes,
    );
}

#[derive(Serialize, JsonSchema)]
struct Passkey {
    id: Uuid,
    name: String,
    host: String,
    created_at: Timestamp,
    last_used: Option<Timestamp>,
}

impl From<model::Passkey> for Passkey {
    fn from(passkey: model::Passkey) -> Self {
        Self {
            id: passkey.id,
            name: passkey.name,
            host: passkey.host,
            created_at: passkey.created_at,
            last_used: passkey.last_used_at,
        }
    }
}

async fn list(call: Call, ApiSession(me): ApiSession, _: Nothing) -> Answer<Vec<Passkey>> {
    let passkeys = call.identity().passkeys.list(&me).await?;
    ok(passkeys.into_iter().map(Passkey::from).collect())
}

async fn begin(call: Call, ApiSession(me): ApiSession, body: CurrentPassword) -> Answer<Challenge> {
    let me = confirm(&call, me, body.password).await?;
    let passkeys = &call.identity().passkeys;
    let challenge = passkeys.begin(&me, &call.visit.origin).await?;
    ok(challenge)
}

#[derive(Deserialize, JsonSchema)]
struct NewPasskey {
    name: Text<1, 100>,
    ticket: Text<1, 16_384>,
    /// What the credential's `toJSON()` returns.
    credential: Map<String, Value>,
}

#[derive(Serialize, JsonSchema)]
struct AddedPasskey {
    #[serde(flatten)]
    passkey: Passkey,
    /// Empty unless this is the account's first second factor.
    backup_codes: Vec<String>,
}

async fn add(
    call: Call,
    ApiSession(me): ApiSession,
    body: NewPasskey,
) -> Answer<AddedPasskey, 201> {
    let signed = Signed {
        origin: &call.visit.origin,
        ticket: &body.ticket,
        credential: body.credential.into(),
    };
    let passkeys = &call.identity().passkeys;
    let (passkey, codes) = passkeys.add(&me, &body.name, signed).await?;
    ok(AddedPasskey {
        passkey: passkey.into(),
        backup_codes: exposed(&codes),
    })
}

#[derive(Deserialize, JsonSchema)]
struct Name {
    name: Text<1, 100>,
}

async fn rename(call: Call, ApiSession(me): ApiSession, body: Name) -> Answer<Passkey> {
    let passkeys = &call.identity().passkeys;
    let passkey = passkeys.rename(&me, path_id(&call)?, &body.name).await?;
    ok(passkey.into())
}

async fn remove(call: Call, ApiSession(me): ApiSession, body: CurrentPassword) -> Answer<(), 204> {
    let me = confirm(&call, me, body.password).await?;
    call.identity()
        .passkeys
        .remove(&me, path_id(&call)?)
        .await?;
    ok(())
}

#[derive(Deserialize, JsonSchema)]
struct Pending {
    mfa_token: Option<Text<1, 2048>>,
}

async fn login_options(call: Call, _: OwnOrigin, body: Pending) -> Answer<Challenge> {
    let identity = call.identity();
    let account = match body.mfa_token {
        Some(token) => {
            let account = identity.pending.account(&attempt(&call), &token).await?;
            Some(account)
        }
        None => None,
    };
    let challenge = identity
        .challenges
        .ask_for_passkey(&call.visit.origin, account.as_ref())
        .await?;
    ok(challenge)
}

#[derive(Deserialize, JsonSchema)]
struct PasskeyLogin {
    mfa_token: Option<Text<1, 2048>>,
    ticket: Text<1, 16_384>,
    credential: Map<String, Value>,
}

async fn login(call: Call, _: OwnOrigin, body: PasskeyLogin) -> Answer<Pair> {
    let signed = Signed {
        origin: &call.visit.origin,
        ticket: &body.ticket,
        credential: body.credential.into(),
    };
    let pending = body.mfa_token.as_deref();
    let passkeys = &call.identity().passkey_sign_in;
    let signed_in = passkeys.sign_in(&attempt(&call), pending, signed).await?;
    Ok(tokens::issue(&call, &signed_in))
}

#[derive(Serialize, JsonSchema)]
struct BackupCodes {
    backup_codes: Vec<String>,
}

async fn renew_codes(
    call: Call,
    ApiSession(me): ApiSession,
    body: CurrentPassword,
) -> Answer<BackupCodes> {
    let me = confirm(&call, me, body.password).await?;
    let codes = call.identity().totp.renew_backup_codes(&me).await?;
    ok(BackupCodes {
        backup_codes: exposed(&codes),
    })
}
