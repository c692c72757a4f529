//! What people can do without signing in: register, and reset a forgotten password.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::catalogue::Catalogue;
use super::guards::Anyone;
use super::tokens::attempt;
use super::wire::{Answer, Email, Message, Password, Text, full_name, ok, say};
use crate::gate::Call;
use crate::identity::AddressLimit;

pub(super) fn add_routes(api: &mut Catalogue) {
    api.add(
        "POST /auth/register",
        "Make an account that waits to be admitted",
        &[403, 429],
        register,
    );
    api.add(
        "POST /auth/password/reset-request",
        "Ask for a reset link by mail",
        &[429],
        request_reset,
    );
    api.add(
        "POST /auth/password/reset",
        "Set a password with the token of a reset link",
        &[400, 429],
        reset,
    );
}

#[derive(Deserialize, JsonSchema)]
struct Registration {
    email: Email,
    password: Password,
    first_name: Option<Text<0, 100>>,
    last_name: Option<Text<0, 100>>,
}

async fn register(call: Call, _: Anyone, body: Registration) -> Answer<Message, 201> {
    let name = full_name(body.first_name.as_deref(), body.last_name.as_deref());
    let password = body.password.secret();
    call.identity()
        .registration
        .register(&attempt(&call), &body.email, password, name)
        .await?;
    say("If that address was free, it now has an account, which an administrator can admit.")
}

#[derive(Deserialize, JsonSchema)]
struct ResetRequest {
    email: Email,
}

#[derive(Serialize, JsonSchema)]
struct ResetRequested {
    message: &'static str,
    /// Only under `danger_show_reset_link`.
    #[serde(skip_serializing_if = "Option::is_none")]
    reset_url: Option<String>,
}

async fn request_reset(call: Call, _: Anyone, body: ResetRequest) -> Answer<ResetRequested> {
    let reset_links = &call.identity().reset_links;
    let link = reset_links.request(&call.source(), &body.email).await?;
    ok(ResetRequested {
        message: "If an account has that address, a link is on its way.",
        reset_url: link.map(|link| link.expose().into()),
    })
}

#[derive(Deserialize, JsonSchema)]
struct Reset {
    token: Text<1, 2048>,
    new_password: Password,
}

async fn reset(call: Call, _: Anyone, body: Reset) -> Answer<Message> {
    let source = call.source();
    let limit = AddressLimit::Attempts;
    let password = body.new_password.secret();
    call.identity()
        .recovery
        .reset_password(&source, &call.device, limit, &body.token, &password)
        .await?;
    say("The password is set. Sign in with it.")
}
