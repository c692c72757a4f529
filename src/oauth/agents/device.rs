//! The device grant's endpoints, and the page on which a person approves a device.

use askama::Template;
use axum::Json;
use axum::response::Response;
use http::StatusCode;
use serde_json::{Value, json};

use super::consent::{self, Question};
use crate::gate::Call;
use crate::identity::{Answer, DeviceGrants, Error, Issued, OAuthResult, WaitingDevice};
use crate::model::Client;
use crate::oauth::client_auth;
use crate::oauth::wire::{self, Parameters};
use crate::pages::form::Form;
use crate::pages::notice::{Notice, Page};
use crate::pages::shell::Person;
use crate::web::oauth_paths::DEVICE_PAGE;
use crate::web::page::render;

#[derive(Template)]
#[template(path = "oauth/device_code.html")]
struct EnterCode<'a> {
    form: &'a Form,
}

#[derive(Template)]
#[template(path = "oauth/device.html")]
struct ApproveDevice<'a> {
    question: &'a Question,
    device: &'a WaitingDevice,
}

pub(super) async fn authorize(call: Call) -> Response {
    let result = begin(&call).await;
    wire::answer(&call, result)
}

async fn begin(call: &Call) -> OAuthResult<Json<Value>> {
    let page = format!("{}{DEVICE_PAGE}", wire::issuer(call)?);
    let parameters = Parameters::of_body(call)?;
    let client = client_auth::authenticate(call, &parameters).await?;
    DeviceGrants::require_eligible(&client)?;
    let requested = wire::requested(call, &client, &parameters)?;
    let device_grants = &call.identity().device_grants;
    let source = call.source();
    let codes = device_grants.begin(&client, requested, &source).await?;
    Ok(Json(json!({
        "device_code": codes.device_code.expose(),
        "user_code": codes.user_code.to_string(),
        "verification_uri": page,
        "verification_uri_complete": format!("{page}?user_code={}", codes.user_code),
        "expires_in": codes.lifetime.as_secs(),
        "interval": codes.poll_interval.as_secs(),
    })))
}

/// The token endpoint's part, for a client that it has authenticated.
pub(in crate::oauth) async fn device_token(call: &Call, client: &Client) -> OAuthResult<Issued> {
    DeviceGrants::require_eligible(client)?;
    let parameters = Parameters::of_body(call)?;
    let device_code = parameters.required("device_code")?;
    let device_grants = &call.identity().device_grants;
    device_grants.redeem(client, device_code, &*call.gate).await
}

/// Asks for the code, and then whether to let its device in. A link that holds the code saves only
/// the typing.
pub(super) async fn page(person: Person) -> Page {
    let call = &person.call;
    let Some(typed) = call.form("user_code").or_else(|| call.query("user_code")) else {
        return Ok(ask_for_code(&Form::new(call)));
    };
    match ask_or_record(&person, &typed).await {
        Err(error @ (Error::Invalid { .. } | Error::Throttled(_))) => {
            let form = Form::failed(call, error).starting_with([("user_code", typed)]);
            Ok(ask_for_code(&form))
        }
        result => Ok(result?),
    }
}

fn ask_for_code(form: &Form) -> Response {
    form.show(&EnterCode { form })
}

async fn ask_or_record(Person { call, me }: &Person, typed: &str) -> Result<Response, Error> {
    let device_grants = &call.identity().device_grants;
    let device = device_grants.look_up(me, typed, &*call.gate).await?;
    let Some(answer) = consent::answer_to(call, me, &device.id) else {
        let question = &Question::new(call, me, &device.id, &device.requested.scopes);
        let page = ApproveDevice {
            question,
            device: &device,
        };
        return Ok(question.show(call, &page));
    };
    device_grants.answer(me, &device, answer).await?;
    let notice = match answer {
        Answer::Allow => Notice::new(
            "The device is signed in",
            "You can go back to it now. To sign it out, end its session on your account page.",
        ),
        Answer::Deny => Notice::new("The device was turned away", "You can close this page."),
    };
    Ok(render(StatusCode::OK, &notice))
}
