//! MeshDash's sign-in form, its second step, and sign-out.

use std::collections::HashMap;
use std::convert::Infallible;

use askama::Template;
use axum::Json;
use axum::response::{IntoResponse, Response};
use http::header::LOCATION;
use http::{Method, StatusCode};
use serde_json::json;

use super::session::{self, Answer, COOKIE, redirect};
use crate::api::wire::Unreadable;
use crate::dialects::fastapi::Detail;
use crate::gate::Call;
use crate::identity::{Error, Step};
use crate::model::Secret;
use crate::proxy::relay::Relay;
use crate::web::cookies::Cookie;
use crate::web::page::render;
use crate::web::{browser, reply};

#[derive(Template)]
#[template(path = "meshdash/login.html")]
struct Login<'a> {
    error: Option<String>,
    pending: Option<&'a str>,
}

pub(super) async fn page(call: Call) -> Answer {
    if call.gate.config.public {
        return Ok(redirect("/"));
    }
    let error = match call.query("error") {
        Some(text) => Some(text.chars().take(120).collect()),
        None => why_sent_back(&call).await.map(str::to_owned),
    };
    let page = Login {
        error,
        pending: None,
    };
    Ok(render(StatusCode::OK, &page))
}

/// MeshDash sends whomever it does not know to this page. Signing in again cannot help a person who
/// is signed in already.
async fn why_sent_back(call: &Call) -> Option<&'static str> {
    let me = call.signed_in().await.ok()??;
    let backend = call.visit.app.backend.as_ref();
    // The backend's key may be new.
    if let Some(backend) = backend {
        backend.forget_credential(me.account().id);
    }
    let home = Relay::new(call).to(Method::GET, "/").send().await.ok()?;
    let location = home.headers().get(LOCATION)?;
    if location != "/login" && location != "/setup" {
        return None;
    }
    Some(match backend {
        Some(_) => {
            "You are signed in, but MeshDash does not use the key in its config file. Restart \
             MeshDash."
        }
        None => {
            "You are signed in, but MeshDash wants a cookie of its own. Start Doorward with \
             --backend."
        }
    })
}

pub(super) async fn with_password(call: Call) -> Answer {
    if call.gate.config.public {
        return Ok(redirect("/"));
    }
    let [name, password] = form(&call, ["username", "password"]).await?;
    let door = session::door(&call).await?;
    let password = Secret::from(password);
    let sign_in = &call.identity().sign_in;
    let step = sign_in
        .with_password(&call.attempt(door), &name, &password)
        .await;
    match step {
        Ok(Step::Done(signed_in)) => session::start(&call, door, &signed_in, redirect("/")).await,
        Ok(Step::SecondFactor(pending)) => Ok(ask_for_code(&call, &pending)),
        Err(error) => back_to_login(error),
    }
}

fn ask_for_code(call: &Call, pending: &Secret) -> Response {
    if browser::is_navigation(&call.headers) {
        let page = Login {
            error: None,
            pending: Some(pending.expose()),
        };
        render(StatusCode::OK, &page)
    } else {
        let body = json!({ "mfa_required": true, "preauth_token": pending.expose() });
        Json(body).into_response()
    }
}

pub(super) async fn with_code(call: Call) -> Answer {
    let [pending, code] = form(&call, ["preauth_token", "totp_code"]).await?;
    let door = session::door(&call).await?;
    let is_page = browser::is_navigation(&call.headers);
    let second_step = &call.identity().second_step;
    let outcome = second_step
        .with_code(&call.attempt(door), &pending, &code)
        .await;
    let signed_in = match outcome {
        Ok(signed_in) => signed_in,
        Err(error) if is_page => return refuse_code_as_page(error, &pending),
        Err(error) => return Ok(refuse_code_as_json(&error)),
    };
    let response = if is_page {
        redirect("/")
    } else {
        Json(json!({ "success": true, "redirect": "/" })).into_response()
    };
    session::start(&call, door, &signed_in, response).await
}

/// A wrong code may be typed again. After any other refusal the sign-in starts over.
fn refuse_code_as_page(error: Error, pending: &str) -> Answer {
    if !matches!(error, Error::WrongCode) {
        return back_to_login(error);
    }
    let page = Login {
        error: Some(error.to_string()),
        pending: Some(pending),
    };
    Ok(render(StatusCode::UNAUTHORIZED, &page))
}

fn refuse_code_as_json(error: &Error) -> Response {
    let status = match error {
        Error::WrongCode => StatusCode::UNAUTHORIZED,
        _ => reply::status(error),
    };
    let body = json!({ "error": error.to_string() });
    reply::finish_refusal(error, (status, Json(body)).into_response())
}

pub(super) async fn logout(call: Call) -> Answer {
    call.sign_out().await?;
    let mut response = redirect("/login");
    Cookie::removal(COOKIE).set(&call.visit.origin, response.headers_mut());
    Ok(response)
}

fn back_to_login(error: Error) -> Answer {
    let text = match &error {
        Error::WrongCredentials => "Invalid Credentials".into(),
        Error::Disabled => "Account suspended. Contact your administrator.".into(),
        Error::Locked(_) => format!("Account locked. {error}"),
        _ if error.is_outage() => return Err(error.into()),
        _ => error.to_string(),
    };
    let query = form_urlencoded::Serializer::new(String::new())
        .append_pair("error", &text)
        .finish();
    Ok(reply::finish_refusal(
        &error,
        redirect(&format!("/login?{query}")),
    ))
}

/// The values of the form's fields `names`, each of which is required.
async fn form<const N: usize>(call: &Call, names: [&str; N]) -> Result<[String; N], Detail> {
    call.refuse_other_origins()?;
    let mut fields = form_fields(call).await;
    for name in names {
        if fields.get(name).is_none_or(String::is_empty) {
            let missing = Unreadable {
                field: format!("body.{name}"),
                why: "Field required".into(),
            };
            return Err(missing.into());
        }
    }
    Ok(names.map(|name| fields.remove(name).unwrap_or_default()))
}

/// The form is URL-encoded, or multipart as MeshDash's own login page sends it.
async fn form_fields(call: &Call) -> HashMap<String, String> {
    let content_type = call.header("content-type");
    let Some(boundary) = content_type.and_then(|kind| multer::parse_boundary(kind).ok()) else {
        return form_urlencoded::parse(&call.body).into_owned().collect();
    };
    let body = futures_util::stream::iter([Ok::<_, Infallible>(call.body.clone())]);
    let mut parts = multer::Multipart::new(body, boundary);
    let mut fields = HashMap::new();
    while let Ok(Some(part)) = parts.next_field().await {
        let name = part.name().unwrap_or_default().to_owned();
        let value = part.text().await.unwrap_or_default();
        fields.insert(name, value);
    }
    fields
}
