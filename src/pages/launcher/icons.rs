//! Serves an app's icon to those who may open or manage the app.

use std::collections::HashMap;

use axum::response::IntoResponse;

use crate::gate::Call;
use crate::identity::{Admin, Error, Me};
use crate::pages::notice::Page;
use crate::pages::session_cookie;

/// An icon may be an SVG that an app wrote. Opened by itself, it is saved and not shown, and a
/// browser that shows it all the same runs no script and gives it no origin.
const HEADERS: [(&str, &str); 4] = [
    (
        "content-security-policy",
        "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:",
    ),
    ("content-disposition", "attachment"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cache-control", "private, max-age=86400"),
];

/// The address changes with the icon, so that browsers can keep it.
pub(in crate::pages) fn icon_url(digests: &HashMap<String, String>, app: &str) -> Option<String> {
    let digest = digests.get(app)?;
    Some(format!("/_doorward/icons/{app}?v={digest:.16}"))
}

pub(super) async fn serve(call: Call) -> Page {
    let grant = session_cookie::read(&call).await?;
    let me = call.me(grant.ok_or(Error::NoCredential)?);
    if !may_see(&call, &me) {
        return Err(Error::NotFound("icon").into());
    }
    let icon = call.identity().app_icons.get(&call.parameter).await?;
    let icon = icon.ok_or(Error::NotFound("icon"))?;
    let content_type = [("content-type", icon.media_type())];
    Ok((content_type, HEADERS, icon.bytes().to_vec()).into_response())
}

fn may_see(call: &Call, me: &Me) -> bool {
    let Some(app) = call.gate.apps.read().named(&call.parameter).cloned() else {
        return false;
    };
    let manages = Admin::new(me.clone(), None).is_ok_and(|admin| app.is_managed_by(&admin));
    manages || app.has_member(me.caller())
}
