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

pub(super) async fn enter(
    call: &Call,
    door: Door,
    signed_in: &SignedIn,
    mut response: Response,
) -> Answer {
    let token = call
        .identity()
        .app_keys
        .signed_token(
            &signed_in.account.username,
            &signed_in.session,
            &signed_in.secret,
        )
        .await?;
    set_cookie(call, door, &token, &mut response);
    call.mark_device(signed_in, response.headers_mut());
    Ok(response)
}

pub(super) fn to(location: &str) -> Response {
    reply::redirect(StatusCode::FOUND, location)
}

pub(super) fn set_cookie(call: &Call, door: Door, token: &Secret, response: &mut Response) {
    Cookie::new(COOKIE, &cookie_value(token), door.lifetime)
        .set(&call.visit.origin, response.headers_mut());
}

pub(super) fn cookie_value(token: &Secret) -> String {
    format!("\"Bearer {}\"", token.expose())
}

pub(super) fn token(headers: &HeaderMap) -> Option<&str> {
    cookies::values(headers, COOKIE).find_map(|value| value.strip_prefix("Bearer "))
}
