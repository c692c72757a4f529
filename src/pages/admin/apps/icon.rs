//! The three things that an admin can do to an app's icon.

use super::upload;
use crate::gate::{App, Call};
use crate::identity::{Admin, Error};
use crate::model::Icon;
use crate::pages::launcher;

pub(super) async fn change(
    call: &Call,
    admin: &Admin,
    app: &App,
    action: &str,
) -> Result<(), Error> {
    let icon = match action {
        "remove-icon" => None,
        "fetch-icon" => {
            let icon = fetch(call, app).await?;
            Some(icon)
        }
        _ => Some(uploaded(call)?),
    };
    let icons = &call.identity().app_icons;
    icons.set(admin, app.name(), icon.as_ref()).await
}

async fn fetch(call: &Call, app: &App) -> Result<Icon, Error> {
    const NONE_FOUND: Error = Error::Impossible(
        "The app offers no icon to a visitor who is not signed in to it. Upload one instead.",
    );
    let upstream = app.upstream.as_ref().ok_or(NONE_FOUND)?;
    let icon = launcher::probe(call, &app.config, upstream).icon().await;
    icon.ok_or(NONE_FOUND)
}

fn uploaded(call: &Call) -> Result<Icon, Error> {
    let bytes = upload::file(call, "icon");
    Icon::new(bytes).map_err(|why| Error::invalid("icon", why))
}
