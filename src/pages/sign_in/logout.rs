//! Signing out.

use askama::Template;
use axum::response::Response;
use http::StatusCode;

use crate::gate::Call;
use crate::identity::Error;
use crate::pages::form::{Form, Posted};
use crate::pages::notice::Page;
use crate::pages::paths::{LOGIN, PASSWORD_LOGIN};
use crate::pages::session_cookie;
use crate::web::reply;

#[derive(Template)]
#[template(path = "logout.html")]
struct Logout<'a> {
    form: &'a Form,
    name: &'a str,
}

pub(super) async fn show(call: Call) -> Page {
    let grant = match session_cookie::read(&call).await? {
        Some(grant) => Some(grant),
        None => call.gate.page_session(&call.visit, &call.headers).await?,
    };
    let Some(grant) = grant else {
        return Ok(reply::redirect(StatusCode::FOUND, PASSWORD_LOGIN));
    };
    let form = Form::new(&call);
    Ok(form.show(&Logout {
        form: &form,
        name: &grant.caller.account.username,
    }))
}

pub(super) async fn submit(Posted(call): Posted) -> Page {
    Ok(sign_out_and_redirect(&call, &format!("{LOGIN}?signed_out")).await?)
}

pub(crate) async fn sign_out_and_redirect(call: &Call, location: &str) -> Result<Response, Error> {
    let sessions = &call.identity().sessions;
    match session_cookie::read(call).await? {
        Some(grant) => sessions.sign_out(&call.me(grant)).await?,
        None => sessions.sign_out_again().await,
    }
    // A frontend that sets a page cookie may have no way of its own to end that session.
    if let Some(grant) = call.gate.page_session(&call.visit, &call.headers).await? {
        sessions.sign_out(&call.me(grant)).await?;
    }
    let mut response = reply::redirect(StatusCode::SEE_OTHER, location);
    session_cookie::remove(call, &mut response);
    Ok(response)
}
