//! Opening a guest link. It uses nothing up, so a mail scanner's visit does no harm.

use axum::response::IntoResponse;
use http::{HeaderMap, StatusCode};

use crate::gate::Call;
use crate::model::Secret;
use crate::pages::notice::{Notice, Page};
use crate::web::page::render;
use crate::web::reply;

/// Redirects at once, which takes the secret out of the address bar and the history.
pub(super) async fn open(call: Call) -> Page {
    let secret = Secret::from(call.query("token").unwrap_or_default());
    let mut headers = HeaderMap::new();
    let Some(path) = call.open_guest_link(&secret, &mut headers).await? else {
        let text = "It has expired or been revoked, or it was not copied whole. \
                    Ask whoever sent it for a new one.";
        let notice = Notice::new("This link no longer works", text);
        return Ok(render(StatusCode::FORBIDDEN, &notice));
    };
    Ok((headers, reply::redirect(StatusCode::SEE_OTHER, &path)).into_response())
}
