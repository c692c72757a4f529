//! Doorward's own front page: the apps that this person may open. It also stands in for an app
//! without an upstream.

use askama::Template;
use http::StatusCode;

use super::notice::Page;
use super::session_cookie;
use super::shell::{Person, Shell};
use crate::gate::Call;
use crate::web::page::render;

#[derive(Template)]
#[template(path = "home.html")]
struct Home<'a> {
    shell: &'a Shell,
    /// Names and addresses.
    apps: Vec<(String, String)>,
    has_no_app: bool,
}

#[derive(Template)]
#[template(path = "welcome.html")]
struct Welcome {
    setup_done: bool,
    has_no_app: bool,
}

pub(super) async fn show(call: Call) -> Page {
    let has_no_app = protects_no_app(&call);
    let Some(grant) = session_cookie::read(&call).await? else {
        let setup_done = call.identity().setup.is_done().await?;
        return Ok(render(
            StatusCode::OK,
            &Welcome {
                setup_done,
                has_no_app,
            },
        ));
    };
    let me = call.me(grant);
    let shell = &Person { call, me }.shell(None);
    let apps = if has_no_app {
        Vec::new()
    } else {
        open_apps(shell)
    };
    shell.show(&Home {
        shell,
        apps,
        has_no_app,
    })
}

fn protects_no_app(call: &Call) -> bool {
    let apps = call.gate.apps.read();
    let has_app = apps
        .protected()
        .any(|app| app.config.upstream.is_some() || app.config.host.is_some());
    !has_app && !call.gate.config.embedded
}

/// The label and address of each app that the person may open from where they are.
fn open_apps(shell: &Shell) -> Vec<(String, String)> {
    let caller = shell.me.caller();
    let mut links = Vec::new();
    for app in shell.call.gate.apps_open_to(caller) {
        if !app.admits_to_front_page(caller, shell.call.visit.address) {
            continue;
        }
        let label = match app.name() {
            "default" => "Your app",
            name => name,
        };
        links.push((label.to_owned(), shell.address_of(&app)));
    }
    links
}
