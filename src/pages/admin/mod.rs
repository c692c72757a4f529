//! The pages of administrators.

mod access;
mod address;
mod apps;
mod audit;
mod certificates;
mod choices;
mod clients;
mod guards;
mod guest_links;
mod mail;
mod organizations;
mod presets;
mod providers;
mod user_form;
mod users;

use crate::gate::Routes;

/// Their paths start below `/_doorward`.
pub(super) fn routes() -> Routes {
    Routes::default()
        .get("/admin", users::list)
        .get("/admin/users/new", users::show_invitation)
        .post("/admin/users/new", users::invite)
        .get("/admin/users/{id}", users::show)
        .post("/admin/users/{id}", users::submit)
        .get("/admin/organizations", organizations::list)
        .post("/admin/organizations", organizations::create)
        .get("/admin/organizations/{id}", organizations::show)
        .post("/admin/organizations/{id}", organizations::submit)
        .get("/admin/providers", providers::list)
        .get("/admin/providers/{id}", providers::show)
        .post("/admin/providers/{id}", providers::submit)
        .get("/admin/clients", clients::list)
        .post("/admin/clients", clients::remove)
        // No client can have this id.
        .get("/admin/clients/-", clients::show_new)
        .post("/admin/clients/-", clients::create)
        .get("/admin/clients/{id}", clients::show)
        .post("/admin/clients/{id}", clients::submit)
        .with("", &apps::routes())
        .get("/admin/address", address::show)
        .post("/admin/address", address::propose)
        .get("/admin/address/return", address::bind)
        .get("/new-address", address::arrive)
        .get("/admin/apps/{name}/links", guest_links::show)
        .post("/admin/apps/{name}/links", guest_links::submit)
        .get("/admin/certificates", certificates::show)
        .post("/admin/certificates", certificates::retry)
        .get("/admin/mail", mail::show)
        .post("/admin/mail", mail::send_test)
        .get("/admin/audit", audit::show)
        .get("/admin/audit.csv", audit::export)
        .with("", &access::routes())
}
