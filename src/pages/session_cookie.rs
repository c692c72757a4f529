//! The cookie that holds a browser's session: reading, setting and removing it.

use std::sync::Arc;

use axum::response::Response;
use http::StatusCode;

use super::next;
use crate::gate::Call;
use crate::identity::{Error, Grant, SignedIn, Submission};
use crate::model::Digest;
use crate::web::reply;

/// The browser's live session. Only an outage is an error, so that it is not taken for a sign-out.
pub(crate) async fn read(call: &Call) -> Result<Option<Arc<Grant>>, Error> {
    match call.gate.browser_session(&call.visit, &call.headers).await {
        Ok(grant) => Ok(Some(grant)),
        Err(error) if error.is_outage() => Err(error),
        Err(_) => Ok(None),
    }
}

/// What tells a double click from any other request. The form's token is in the body, so no other
/// browser's request is the same.
pub(super) async fn submission(call: &Call) -> Result<Submission, Error> {
    let visit = &call.visit;
    let agent = call.header("user-agent").unwrap_or_default();
    let head = format!(
        "{} {}{} {agent}\n",
        visit.address, visit.origin, visit.target
    );
    let grant = read(call).await?;
    let session = grant.and_then(|grant| grant.caller.session().map(|session| session.id));
    Ok(Submission {
        digest: Digest::of([head.as_bytes(), &call.body].concat()),
        session,
    })
}

/// Gives the browser its session and sends it where it was going.
pub(super) fn set_and_redirect(call: &Call, signed_in: &SignedIn, next: &str) -> Response {
    let location = next::after_sign_in(call, next);
    let mut response = reply::redirect(StatusCode::SEE_OTHER, &location);
    set(call, signed_in, &mut response);
    response
}

pub(super) fn set(call: &Call, signed_in: &SignedIn, response: &mut Response) {
    call.set_own_cookie(
        &call.visit.app.cookie,
        signed_in.secret.expose(),
        signed_in.time_left(),
        response.headers_mut(),
    );
    call.mark_device(signed_in, response.headers_mut());
}

pub(super) fn remove(call: &Call, response: &mut Response) {
    call.remove_own_cookie(&call.visit.app.cookie, response.headers_mut());
}
