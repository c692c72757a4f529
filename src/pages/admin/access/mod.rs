//! The pages that say who may open what: groups, an app's people, and a person's apps.

mod app;
mod groups;
mod person;
mod rows;

use crate::gate::Routes;

pub(super) fn routes() -> Routes {
    Routes::default()
        .get("/admin/apps/{name}/access", app::show)
        .post("/admin/apps/{name}/access", app::save)
        .get("/admin/users/{id}/apps", person::show)
        .post("/admin/users/{id}/apps", person::save)
        .get("/admin/groups", groups::list)
        .post("/admin/groups", groups::create)
        // The name is in the query, since a path could not hold a name like `..`.
        .get("/admin/groups/members", groups::show)
        .post("/admin/groups/members", groups::submit)
}
