//! Passkeys, and the backup codes that stand in for them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;

use super::account::{CurrentPassword, confirm, shown};
use super::catalogue::Catalogue;
use super::guards::{ApiSession, OwnOrigin};
use super::sign_in::{Pair, attempt, enter};
use super::wire::{Answer, Nothing, Text, id, ok};
use crate::gate::Call;
use crate::identity::{Challenge, Signed};
use crate::model::{self, Timestamp};

pub(super) fn list(api: &mut Catalogue) {
    api.add("GET /auth/passkeys", "The caller's passkeys", &[], all);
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
        ask,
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

fn shape(it: model::Passkey) -> Passkey {
    Passkey {
        id: it.id,
        name: it.name,
        host: it.host,
        created_at: it.created_at,
        last_used: it.last_used_at,
    }
}

async fn all(call: Call, ApiSession(me): ApiSession, _: Nothing) -> Answer<Vec<Passkey>> {
    ok(call
        .identity()
        .passkeys
        .list(&me)
        .await?
        .into_iter()
        .map(shape)
        .collect())
}

async fn begin(call: Call, ApiSession(me): ApiSession, body: CurrentPassword) -> Answer<Challenge> {
    ok(call
        .identity()
        .passkeys
        .begin(
            &confirm(&call, me, body.password).await?,
            &call.visit.origin,
        )
        .await?)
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
    let (passkey, codes) = call
        .identity()
        .passkeys
        .add(&me, &body.name, signed)
        .await?;
    ok(AddedPasskey {
        passkey: shape(passkey),
        backup_codes: shown(&codes),
    })
}

#[derive(Deserialize, JsonSchema)]
struct Name {
    name: Text<1, 100>,
}

async fn rename(call: Call, ApiSession(me): ApiSession, body: Name) -> Answer<Passkey> {
    ok(shape(
        call.identity()
            .passkeys
            .rename(&me, id(&call)?, &body.name)
            .await?,
    ))
}

async fn remove(call: Call, ApiSession(me): ApiSession, body: CurrentPassword) -> Answer<(), 204> {
    ok(call
        .identity()
        .passkeys
        .remove(&confirm(&call, me, body.password).await?, id(&call)?)
        .await?)
}

#[derive(Deserialize, JsonSchema)]
struct Pending {
    mfa_token: Option<Text<1, 2048>>,
}

async fn ask(call: Call, _: OwnOrigin, body: Pending) -> Answer<Challenge> {
    let account = match body.mfa_token {
        Some(token) => Some(
            call.identity()
                .pending
                .account(&attempt(&call), &token)
                .await?,
        ),
        None => None,
    };
    ok(call
        .identity()
        .challenges
        .ask_for_passkey(&call.visit.origin, account.as_ref())
        .await?)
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
    Ok(enter(
        &call,
        &call
            .identity()
            .passkey_sign_in
            .sign_in(&attempt(&call), body.mfa_token.as_deref(), signed)
            .await?,
    ))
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
    ok(BackupCodes {
        backup_codes: shown(
            &call
                .identity()
                .totp
                .renew_backup_codes(&confirm(&call, me, body.password).await?)
                .await?,
        ),
    })
}
