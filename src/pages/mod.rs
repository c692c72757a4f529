//! Server-rendered pages. They load nothing from elsewhere, and need a script only for passkeys.
//!
//! The folders hold the pages, by subject. The files beside them hold what the pages share.

mod account;
mod admin;
mod assets;
mod challenge;
mod confirm;
pub(crate) mod form;
mod launcher;
mod next;
pub(crate) mod notice;
pub(crate) mod paths;
mod refusal;
mod root_certificate;
pub(crate) mod session_cookie;
pub(crate) mod shell;
mod sign_in;
mod worker;

pub(crate) use self::notice::notice;
pub(crate) use self::refusal::{refusal, refusal_without_challenge};
pub(crate) use self::sign_in::{moved, sign_out_and_redirect};
use crate::gate::Routes;

pub(crate) fn routes() -> Routes {
    Routes::default()
        .get("/_doorward/assets/{name}", assets::asset)
        .get(paths::WORKER, worker::script)
        .get(paths::ROOT_PAGE, root_certificate::page)
        .get(paths::ROOT_PEM, root_certificate::pem)
        .with("", &launcher::routes())
        .with("", &sign_in::routes())
        .with("", &account::routes())
        .with("/_doorward", &admin::routes())
}
