//! Doorward's own front page, and the icons and health of the apps on it.

mod home;
mod icons;
mod probe;

pub(super) use self::icons::icon_url;
pub(super) use self::probe::probe;

use crate::gate::Routes;

pub(super) fn routes() -> Routes {
    Routes::default()
        .get("/_doorward", home::show)
        .get("/_doorward/icons/{name}", icons::serve)
}
