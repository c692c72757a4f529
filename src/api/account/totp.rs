//! The caller's authenticator app (TOTP).

use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::api::catalogue::Catalogue;
use crate::api::confirm::{CurrentPassword, confirm};
use crate::api::guards::ApiSession;
use crate::api::wire::{Answer, Message, PasswordText, Problem, Text, exposed, ok, say};
use crate::gate::Call;
use crate::identity::{EndSessions, Error};

pub(in crate::api) fn add_routes(api: &mut Catalogue) {
    api.add(
        "POST /auth/mfa/setup",
        "Begin to enrol an authenticator",
        &[423, 429],
        begin,
    );
    api.add(
        "POST /auth/mfa/enable",
        "Confirm it with a code, ending all sessions",
        &[400],
        enable,
    );
    api.add(
        "POST /auth/mfa/disable",
        "Remove it, ending all sessions",
        &[400, 423, 429],
        disable,
    );
}

#[derive(Deserialize, JsonSchema)]
struct MaybePassword {
    /// Needed if the account has a second factor already.
    password: Option<PasswordText<0, 256>>,
}

#[derive(Serialize, JsonSchema)]
struct Enrolment {
    secret: String,
    provisioning_uri: String,
    uri: String,
    backup_codes: Vec<String>,
}

async fn begin(
    call: Call,
    ApiSession(mut me): ApiSession,
    body: MaybePassword,
) -> Answer<Enrolment> {
    if me.account().has_second_factor()
        && let Some(password) = body.password
    {
        me = confirm(&call, me, PasswordText(password.0))
            .await
            .map_err(enrolment_problem)?;
    }
    let totp = &call.identity().totp;
    let enrolment = totp.begin(&me).await.map_err(enrolment_problem)?;

    let issuer = match call.visit.app.config.dialect {
        Some(product) if product.speaks_native_api => product.title,
        _ => "Doorward",
    };
    let account = me.account();
    let label = account.email.as_ref().unwrap_or(&account.username);
    let uri = enrolment.uri(issuer, label);
    ok(Enrolment {
        secret: enrolment.secret.expose().into(),
        provisioning_uri: uri.clone(),
        uri,
        backup_codes: exposed(&enrolment.backup_codes),
    })
}

/// At enrolment, a wrong password gets 403.
fn enrolment_problem(error: Error) -> Problem {
    match error {
        Error::WrongPassword => Problem::Core(StatusCode::FORBIDDEN, error),
        _ => error.into(),
    }
}

#[derive(Deserialize, JsonSchema)]
struct Code {
    code: Text<6, 8>,
}

async fn enable(call: Call, ApiSession(me): ApiSession, body: Code) -> Answer<Message> {
    let totp = &call.identity().totp;
    totp.enable(&me, &body.code, EndSessions::All).await?;
    say("Two-factor sign-in is on. Sign in again.")
}

async fn disable(call: Call, ApiSession(me): ApiSession, body: CurrentPassword) -> Answer<Message> {
    let me = confirm(&call, me, body.password).await?;
    call.identity().totp.disable(&me, EndSessions::All).await?;
    say("The authenticator is removed. Sign in again.")
}
