//! The endpoint to which a client sends a browser to sign it out.
//!
//! A faulty request never leads back to the client. It still lets the person sign out.

use askama::Template;
use axum::response::Response;
use http::StatusCode;

use crate::gate::{Call, Routes};
use crate::identity::{Error, SignOutRequest};
use crate::model::Client;
use crate::pages::form::{Form, Posted};
use crate::pages::notice::{Notice, Page};
use crate::pages::paths::LOGIN;
use crate::pages::{session_cookie, sign_out_and_redirect};
use crate::web::oauth_paths::END_SESSION;
use crate::web::page::render;
use crate::web::reply;

/// Takes the person's answer. The endpoint itself takes forms from other sites.
const CONFIRM: &str = "/_doorward/oauth/logout/confirm";

/// The parameters that are read, and the most bytes of each.
const PARAMETERS: [(&str, usize); 4] = [
    ("id_token_hint", 32 << 10),
    ("client_id", 400),
    ("post_logout_redirect_uri", 2 << 10),
    ("state", 4 << 10),
];

#[derive(Template)]
#[template(path = "end_session.html")]
struct Question<'a> {
    form: &'a Form,
    name: &'a str,
    client: Option<&'a Client>,
    /// Sent again with the answer.
    fields: &'a [(&'static str, String)],
    fault: Option<&'a str>,
}

/// Those of [`PARAMETERS`] that were sent with a value.
struct Parameters(Vec<(&'static str, String)>);

pub(super) fn routes() -> Routes {
    Routes::default()
        .get(END_SESSION, show)
        .post(END_SESSION, repeat_as_get)
        .post(CONFIRM, confirm)
}

async fn show(call: Call) -> Page {
    match sign_out_or_ask(&call).await {
        Ok(response) => Ok(response),
        Err(error) => refuse(&call, error).await,
    }
}

/// A form from another site comes without the session's cookie, and the GET after it with it.
async fn repeat_as_get(call: Call) -> Page {
    let parameters = Parameters::read(|name| call.form(name))?;
    let query = form_urlencoded::Serializer::new(String::new())
        .extend_pairs(&parameters.0)
        .finish();
    let location = format!("{END_SESSION}?{query}");
    Ok(reply::redirect(StatusCode::SEE_OTHER, &location))
}

async fn confirm(Posted(call): Posted) -> Page {
    let parameters = Parameters::read(|name| call.form(name))?;
    let client_sign_out = &call.identity().client_sign_out;
    let return_to = match client_sign_out.check(parameters.request()).await {
        Ok(request) => request.return_to,
        // The client has changed since the page was shown.
        Err(Error::Invalid { .. }) => None,
        Err(error) => return Err(error.into()),
    };
    let location = destination(return_to.as_deref(), parameters.get("state"));
    Ok(sign_out_and_redirect(&call, &location).await?)
}

async fn sign_out_or_ask(call: &Call) -> Result<Response, Error> {
    let parameters = Parameters::read(|name| call.query(name))?;
    let client_sign_out = &call.identity().client_sign_out;
    let request = client_sign_out.check(parameters.request()).await?;
    let location = destination(request.return_to.as_deref(), parameters.get("state"));
    let Some(grant) = session_cookie::read(call).await? else {
        return Ok(reply::redirect(StatusCode::SEE_OTHER, &location));
    };
    let me = call.me(grant);
    if !client_sign_out.needs_confirmation(&request, &me).await? {
        return sign_out_and_redirect(call, &location).await;
    }
    let form = Form::new(call);
    Ok(form.show(&Question {
        form: &form,
        name: &me.account().username,
        client: request.client.as_deref(),
        fields: &parameters.0,
        fault: None,
    }))
}

async fn refuse(call: &Call, error: Error) -> Page {
    if !matches!(error, Error::Invalid { .. }) {
        return Err(error.into());
    }
    let why = error.to_string();
    let Some(grant) = session_cookie::read(call).await? else {
        let text = format!("You cannot be sent back to the app. {why}");
        let notice = Notice::new("You are signed out", &text).with_link("Sign in", LOGIN);
        return Ok(render(StatusCode::BAD_REQUEST, &notice));
    };
    // Only here, so that strangers cannot fill the log.
    tracing::warn!("a client's request to sign out is faulty: {why}");
    let form = Form::new(call);
    let mut response = form.show(&Question {
        form: &form,
        name: &grant.caller.account.username,
        client: None,
        fields: &[],
        fault: Some(&why),
    });
    *response.status_mut() = StatusCode::BAD_REQUEST;
    Ok(response)
}

/// Where the browser goes once it is signed out.
fn destination(return_to: Option<&str>, state: Option<&str>) -> String {
    let Some(uri) = return_to else {
        return format!("{LOGIN}?signed_out");
    };
    let Some(state) = state else {
        return uri.into();
    };
    let separator = if uri.contains('?') { '&' } else { '?' };
    let state: String = form_urlencoded::byte_serialize(state.as_bytes()).collect();
    format!("{uri}{separator}state={state}")
}

impl Parameters {
    fn read(sent: impl Fn(&str) -> Option<String>) -> Result<Self, Error> {
        let mut parameters = Vec::new();
        for (name, most) in PARAMETERS {
            let value = sent(name).unwrap_or_default();
            if value.len() > most {
                let why = format!("The {name} is longer than {most} bytes.");
                return Err(Error::invalid(name, why));
            }
            if !value.is_empty() {
                parameters.push((name, value));
            }
        }
        Ok(Self(parameters))
    }

    fn get(&self, name: &str) -> Option<&str> {
        let (_, value) = self.0.iter().find(|(found, _)| *found == name)?;
        Some(value)
    }

    fn request(&self) -> SignOutRequest {
        let owned = |name: &str| self.get(name).map(str::to_owned);
        SignOutRequest {
            id_token_hint: owned("id_token_hint"),
            client_id: owned("client_id"),
            post_logout_redirect_uri: owned("post_logout_redirect_uri"),
        }
    }
}
