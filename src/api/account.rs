//! The caller's own account: profile, password, sessions and TOTP.

use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::catalogue::Catalogue;
use super::guards::{AnySession, ApiSession};
use super::sign_in::cookies;
use super::users::User;
use super::wire::{
    Answer, Message, Nothing, Password, Problem, Reply, Text, clearable, id, nullable, ok, say,
    text,
};
use crate::gate::Call;
use crate::identity::EndSessions;
use crate::identity::{AddressLimit, Error, Me, Profile};
use crate::model::{Secret, SessionKind, Timestamp};

pub(super) fn list(api: &mut Catalogue) {
    api.add(
        "GET /auth/me",
        "The caller's account and permissions",
        &[],
        me,
    );
    api.add(
        "PATCH /auth/me",
        "Change the caller's profile",
        &[409],
        update,
    );
    api.add(
        "POST /auth/password",
        "Change the password, ending all sessions and keys",
        &[400, 423, 429],
        change_password,
    );
    api.add("POST /auth/logout", "End this session", &[], logout);
    api.add(
        "POST /auth/logout-all",
        "End all sessions and keys",
        &[],
        logout_all,
    );
    api.add(
        "GET /auth/sessions",
        "The live sessions, at every app",
        &[],
        sessions,
    );
    api.add(
        "DELETE /auth/sessions/{id}",
        "End one session",
        &[],
        end_session,
    );
    api.add(
        "POST /auth/mfa/setup",
        "Begin to enrol an authenticator",
        &[423, 429],
        begin_totp,
    );
    api.add(
        "POST /auth/mfa/enable",
        "Confirm it with a code, ending all sessions",
        &[400],
        enable_totp,
    );
    api.add(
        "POST /auth/mfa/disable",
        "Remove it, ending all sessions",
        &[400, 423, 429],
        disable_totp,
    );
}

async fn me(_: Call, AnySession(me): AnySession, _: Nothing) -> Answer<User> {
    ok(User::with_rights(me.account().clone()))
}

#[derive(Deserialize, JsonSchema)]
struct ProfileChanges {
    #[serde(default, deserialize_with = "nullable")]
    full_name: Option<Option<Text<0, 255>>>,
    username: Option<Text<3, 100>>,
    language: Option<Text<2, 10>>,
}

async fn update(call: Call, ApiSession(me): ApiSession, body: ProfileChanges) -> Answer<User> {
    let profile = Profile {
        username: text(body.username),
        full_name: clearable(body.full_name),
        language: text(body.language),
    };
    ok(User::with_rights(
        call.identity().profile.update(&me, profile).await?,
    ))
}

#[derive(Deserialize, JsonSchema)]
struct PasswordChange {
    current_password: Password,
    new_password: Password,
}

async fn change_password(
    call: Call,
    ApiSession(me): ApiSession,
    body: PasswordChange,
) -> Answer<Message> {
    let me = confirm(&call, me, body.current_password).await?;
    call.identity()
        .profile
        .change_password(&me, &body.new_password.secret(), EndSessions::All)
        .await?;
    say("The password is changed. Sign in again.")
}

async fn logout(call: Call, AnySession(me): AnySession, _: Nothing) -> Answer<Message> {
    call.identity().sessions.sign_out(&me).await?;
    Ok(Reply {
        headers: cookies(&call, None),
        ..say("Signed out.")?
    })
}

async fn logout_all(call: Call, ApiSession(me): ApiSession, _: Nothing) -> Answer<Message> {
    call.identity().sessions.sign_out_everywhere(&me).await?;
    Ok(Reply {
        headers: cookies(&call, None),
        ..say("Signed out everywhere. All API keys are revoked.")?
    })
}

#[derive(Serialize, JsonSchema)]
struct Sessions {
    sessions: Vec<Session>,
}

#[derive(Serialize, JsonSchema)]
struct Session {
    id: Uuid,
    app: String,
    kind: SessionKind,
    is_current: bool,
    user_agent: Option<String>,
    ip_address: Option<String>,
    created_at: Timestamp,
    last_seen_at: Timestamp,
    revoked_at: Option<Timestamp>,
    is_revoked: bool,
}

async fn sessions(call: Call, ApiSession(me): ApiSession, _: Nothing) -> Answer<Sessions> {
    let shape = |it: crate::model::Session| Session {
        id: it.id,
        app: it.app,
        kind: it.kind,
        is_current: me.session() == Some(it.id),
        user_agent: it.user_agent,
        ip_address: it.address,
        created_at: it.created_at,
        last_seen_at: it.last_seen_at,
        revoked_at: None,
        is_revoked: it.revoked,
    };
    ok(Sessions {
        sessions: call
            .identity()
            .sessions
            .list(&me)
            .await?
            .into_iter()
            .map(shape)
            .collect(),
    })
}

async fn end_session(call: Call, ApiSession(me): ApiSession, _: Nothing) -> Answer<Message> {
    call.identity().sessions.end(&me, id(&call)?).await?;
    say("The session has ended.")
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct MaybePassword {
    /// Needed if the account has a second factor already.
    pub password: Option<Text<0, 256>>,
}

#[derive(Serialize, JsonSchema)]
struct Enrolment {
    secret: String,
    provisioning_uri: String,
    uri: String,
    backup_codes: Vec<String>,
}

async fn begin_totp(
    call: Call,
    ApiSession(mut me): ApiSession,
    body: MaybePassword,
) -> Answer<Enrolment> {
    let forbidden = Problem::with(StatusCode::FORBIDDEN, |error| {
        matches!(error, Error::WrongPassword)
    });
    if let Some(password) = body.password.filter(|_| me.account().has_second_factor()) {
        me = confirm(&call, me, Text(password.0))
            .await
            .map_err(&forbidden)?;
    }
    let enrolment = call.identity().totp.begin(&me).await.map_err(&forbidden)?;
    let profile = call.visit.app.config.dialect;
    let product = profile.filter(|profile| profile.speaks_native_api);
    let issuer = product.map_or("Doorward", |profile| profile.title);
    let uri = enrolment.uri(
        issuer,
        me.account()
            .email
            .as_ref()
            .unwrap_or(&me.account().username),
    );
    let backup_codes = shown(&enrolment.backup_codes);
    ok(Enrolment {
        secret: enrolment.secret.expose().into(),
        provisioning_uri: uri.clone(),
        uri,
        backup_codes,
    })
}

#[derive(Deserialize, JsonSchema)]
struct Code {
    code: Text<6, 8>,
}

async fn enable_totp(call: Call, ApiSession(me): ApiSession, body: Code) -> Answer<Message> {
    call.identity()
        .totp
        .enable(&me, &body.code, EndSessions::All)
        .await?;
    say("Two-factor sign-in is on. Sign in again.")
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct CurrentPassword {
    pub password: Password,
}

async fn disable_totp(
    call: Call,
    ApiSession(me): ApiSession,
    body: CurrentPassword,
) -> Answer<Message> {
    call.identity()
        .totp
        .disable(&confirm(&call, me, body.password).await?, EndSessions::All)
        .await?;
    say("The authenticator is removed. Sign in again.")
}

pub(super) async fn confirm(call: &Call, me: Me, password: Password) -> Result<Me, Error> {
    call.identity()
        .confirmation
        .by_password(me, &password.secret(), AddressLimit::Attempts)
        .await
}

pub(super) fn shown(codes: &[Secret]) -> Vec<String> {
    codes.iter().map(|code| code.expose().into()).collect()
}
