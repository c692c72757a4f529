//! The caller's own account: profile, password and sessions.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::api::catalogue::Catalogue;
use crate::api::confirm::confirm;
use crate::api::guards::{AnySession, ApiSession};
use crate::api::tokens;
use crate::api::user_reply::User;
use crate::api::wire::{
    Answer, Message, Nothing, Password, Text, clearable, nullable, ok, path_id, say, text,
};
use crate::gate::Call;
use crate::identity::{EndSessions, Profile};
use crate::model::{self, SessionKind, Timestamp};

pub(in crate::api) fn add_routes(api: &mut Catalogue) {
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
    let account = call.identity().profile.update(&me, profile).await?;
    ok(User::with_rights(account))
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
    let password = body.new_password.secret();
    call.identity()
        .profile
        .change_password(&me, &password, EndSessions::All)
        .await?;
    say("The password is changed. Sign in again.")
}

async fn logout(call: Call, AnySession(me): AnySession, _: Nothing) -> Answer<Message> {
    call.identity().sessions.sign_out(&me).await?;
    signed_out(&call, "Signed out.")
}

async fn logout_all(call: Call, ApiSession(me): ApiSession, _: Nothing) -> Answer<Message> {
    call.identity().sessions.sign_out_everywhere(&me).await?;
    signed_out(&call, "Signed out everywhere. All API keys are revoked.")
}

/// A reply that also removes the API's cookies.
fn signed_out(call: &Call, message: &'static str) -> Answer<Message> {
    let mut reply = say(message)?;
    reply.headers = tokens::cookies(call, None);
    Ok(reply)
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
    /// Present if the kind is `oauth`.
    #[serde(skip_serializing_if = "Option::is_none")]
    grant: Option<ClientGrant>,
}

#[derive(Serialize, JsonSchema)]
struct ClientGrant {
    client_id: String,
    scopes: Vec<String>,
    /// The address of the protected app that its tokens open.
    resource: Option<String>,
}

impl Session {
    fn new(session: model::Session, current: Option<Uuid>) -> Self {
        let grant = session.delegation.map(|delegation| ClientGrant {
            client_id: delegation.client,
            scopes: delegation.scopes,
            resource: delegation.resource,
        });
        Self {
            id: session.id,
            app: session.app,
            kind: session.kind,
            is_current: current == Some(session.id),
            user_agent: session.user_agent,
            ip_address: session.address,
            created_at: session.created_at,
            last_seen_at: session.last_seen_at,
            revoked_at: None,
            is_revoked: session.revoked,
            grant,
        }
    }
}

async fn sessions(call: Call, ApiSession(me): ApiSession, _: Nothing) -> Answer<Sessions> {
    let live = call.identity().sessions.list(&me).await?;
    let sessions = live
        .into_iter()
        .map(|session| Session::new(session, me.session()))
        .collect();
    ok(Sessions { sessions })
}

async fn end_session(call: Call, ApiSession(me): ApiSession, _: Nothing) -> Answer<Message> {
    call.identity().sessions.end(&me, path_id(&call)?).await?;
    say("The session has ended.")
}
