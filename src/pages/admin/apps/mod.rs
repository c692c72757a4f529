//! The pages on which apps are listed, added, changed and removed.

mod add;
mod app;
mod icon;
mod list;
mod rules;
mod settings;
mod tester;
mod upload;

use crate::gate::Routes;

/// Their paths start below `/_doorward`.
pub(super) fn routes() -> Routes {
    Routes::default()
        .get("/admin/apps", list::show)
        .post("/admin/apps", list::remove)
        // Any single segment could be an app's name.
        .get("/admin/apps/-/new", add::show)
        .post("/admin/apps/-/new", add::submit)
        .get("/admin/apps/{name}", app::show)
        .post("/admin/apps/{name}", app::submit)
        .get("/admin/apps/{name}/rules", rules::show)
        .post("/admin/apps/{name}/rules", rules::submit)
}
