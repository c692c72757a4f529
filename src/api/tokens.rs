//! What every sign-in route ends with: a pair of tokens, in the reply's body and in cookies.

use http::{HeaderMap, StatusCode};
use schemars::JsonSchema;
use serde::Serialize;

use super::wire::{Problem, Reply};
use crate::gate::Call;
use crate::identity::{Attempt, Door, Error, SignedIn, Tokens};
use crate::model::Secret;
use crate::web::cookies::{ACCESS, CSRF, Cookie, REFRESH};

/// The tokens are left out when a refresh came by cookie alone, so that no script gets to see them.
#[derive(Serialize, JsonSchema)]
pub(super) struct Pair {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_token: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refresh_token: Option<String>,
    token_type: &'static str,
    pub expires_in: u64,
}

/// A sign-in attempt through this API.
pub(super) fn attempt(call: &Call) -> Attempt {
    call.attempt(Door::api(&call.visit.app.config))
}

/// At sign-in, a disabled account gets 401.
pub(super) fn sign_in_problem(error: Error) -> Problem {
    match error {
        Error::Disabled => Problem::Core(StatusCode::UNAUTHORIZED, error),
        _ => error.into(),
    }
}

/// The reply to a finished sign-in.
pub(super) fn issue(call: &Call, signed_in: &SignedIn) -> Reply<Pair, 200> {
    let door = Door::api(&call.visit.app.config);
    let SignedIn {
        account, session, ..
    } = signed_in;
    let tokens = call.identity().tokens.issue(door, account, session);
    let mut reply = reply_with(call, &tokens);
    call.mark_device(signed_in, &mut reply.headers);
    reply
}

pub(super) fn reply_with(call: &Call, tokens: &Tokens) -> Reply<Pair, 200> {
    let body = Pair {
        access_token: Some(tokens.access.expose().into()),
        refresh_token: Some(tokens.refresh.expose().into()),
        token_type: "bearer",
        expires_in: tokens.access_life.as_secs(),
    };
    Reply {
        body,
        headers: cookies(call, Some(tokens)),
    }
}

/// Sets the three cookies or, without tokens, removes them.
pub(super) fn cookies(call: &Call, tokens: Option<&Tokens>) -> HeaderMap {
    let base = if call.visit.is_for_doorward() {
        "/_doorward/api/v1/"
    } else {
        "/api/v1/"
    };
    cookies_at(base, call, tokens)
}

/// Like [`cookies`], for the API whose paths begin with `base`.
pub(crate) fn cookies_at(base: &str, call: &Call, tokens: Option<&Tokens>) -> HeaderMap {
    let csrf_token = Secret::generate();
    let [access, refresh, csrf] = match tokens {
        Some(tokens) => [
            Cookie::new(ACCESS, tokens.access.expose(), tokens.access_life),
            Cookie::new(REFRESH, tokens.refresh.expose(), tokens.refresh_life),
            Cookie::new(CSRF, csrf_token.expose(), tokens.refresh_life),
        ],
        None => [ACCESS, REFRESH, CSRF].map(Cookie::removal),
    };
    let refresh_path = format!("{base}auth/refresh");
    let origin = &call.visit.origin;
    let mut headers = HeaderMap::new();
    access.at(base).set(origin, &mut headers);
    refresh.at(&refresh_path).set(origin, &mut headers);
    csrf.at("/").set(origin, &mut headers);
    headers
}
