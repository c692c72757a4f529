//! MeshDash's session: a cookie that holds `Bearer <token>`, set by a redirect.

use axum::response::Response;
use http::{HeaderMap, StatusCode};

use crate::dialects::fastapi::Detail;
use crate::gate::Call;
use crate::identity::{Door, Error, SignedIn};
use crate::model::{DAY, Secret, SessionKind};
use crate::web::cookies::{self, Cookie};
use crate::web::reply;

pub(super) const COOKIE: &str = "access_token";

pub(super) type Answer = Result<Response, Detail>;

pub(super) async fn door(call: &Call) -> Result<Door, Error> {
    let app = &call.visit.app.config;
    let chosen = call.identity().app_keys.session_life(app).await?;
    Ok(Door {
        kind: SessionKind::AppSigned,
        lifetime: chosen.unwrap_or(DAY * 7),
        ..Door::PAGES
    })
}

/// Adds the cookies of a new session to `response`.
pub(super) async fn start(
    call: &Call,
    door: Door,
    signed_in: &SignedIn,
    mut response: Response,
) -> Answer {
    let app_keys = &call.identity().app_keys;
    let username = &signed_in.account.username;
    let token = app_keys
        .signed_token(username, &signed_in.session, &signed_in.secret)
        .await?;
    set_cookie(call, door, &token, &mut response);
    call.mark_device(signed_in, response.headers_mut());
    Ok(response)
}

/// Adds a new cookie to `response` if the caller's token is due for renewal.
pub(super) async fn renew(call: &Call, response: &mut Response) -> Result<(), Error> {
    let me = call.signed_in().await?;
    let Some((me, token)) = me.zip(token(&call.headers)) else {
        return Ok(());
    };
    let door = door(call).await?;
    let app_keys = &call.identity().app_keys;
    if let Some(renewed) = app_keys.renew_signed(door, me.caller(), token).await? {
        set_cookie(call, door, &renewed, response);
    }
    Ok(())
}

pub(super) fn redirect(location: &str) -> Response {
    reply::redirect(StatusCode::FOUND, location)
}

fn set_cookie(call: &Call, door: Door, token: &Secret, response: &mut Response) {
    Cookie::new(COOKIE, &cookie_value(token), door.lifetime)
        .set(&call.visit.origin, response.headers_mut());
}

pub(super) fn cookie_value(token: &Secret) -> String {
    format!("\"Bearer {}\"", token.expose())
}

pub(super) fn token(headers: &HeaderMap) -> Option<&str> {
    cookies::values(headers, COOKIE).find_map(|value| value.strip_prefix("Bearer "))
}
