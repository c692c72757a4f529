//! Doorward's own front page: the apps that this person may open. It also stands in for an app without an upstream.

use askama::Template;
use http::StatusCode;

use super::notice::Page;
use super::shell::{Person, Shell};
use super::sign_in::login::session;
use crate::gate::Call;
use crate::web::page::render;

#[derive(Template)]
#[template(path = "home.html")]
struct Home<'a> {
    shell: &'a Shell,
    /// Names and addresses.
    apps: Vec<(String, String)>,
    is_bare: bool,
}

#[derive(Template)]
#[template(path = "welcome.html")]
struct Welcome {
    setup_done: bool,
    is_bare: bool,
}

pub(super) async fn show(call: Call) -> Page {
    let is_bare = call
        .gate
        .apps
        .read()
        .protected()
        .all(|app| app.config.upstream.is_none() && app.config.host.is_none())
        && !call.gate.config.embedded;
    let Some(grant) = session(&call).await? else {
        return Ok(render(
            StatusCode::OK,
            &Welcome {
                setup_done: call.identity().setup.is_done().await?,
                is_bare,
            },
        ));
    };
    let shell = &Person {
        me: call.me(grant),
        call,
    }
    .shell(None);
    let open = shell
        .call
        .gate
        .apps_open_to(shell.me.caller())
        .into_iter()
        .filter(|app| !is_bare && app.has_a_way_in(shell.me.caller(), shell.call.visit.address));
    let label = |name: &str| if name == "default" { "Your app" } else { name }.to_owned();
    shell.show(&Home {
        shell,
        apps: open
            .map(|app| (label(app.name()), shell.address_of(&app)))
            .collect(),
        is_bare,
    })
}
