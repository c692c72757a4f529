//! Doorward's own front page: the apps that this person may open. It also stands in for an app
//! without an upstream.

use askama::Template;
use http::StatusCode;

use super::notice::Page;
use super::shell::{Person, Shell};
use super::{next, session_cookie, worker};
use crate::gate::Call;
use crate::identity::Error;
use crate::web::page::render;

#[derive(Template)]
#[template(path = "home.html")]
struct Home<'a> {
    shell: &'a Shell,
    apps: Vec<Tile>,
    has_no_app: bool,
}

struct Tile {
    name: String,
    address: String,
    /// `None` for a wildcard host, which is no one place.
    link: Option<String>,
}

impl Tile {
    /// Where the app may have a service worker, the link leads past it, through a hand-over.
    fn linked(call: &Call, name: &str, address: String) -> Self {
        let is_handed_over = next::on_app_host(call, &address).is_some();
        let link = if is_handed_over && worker::is_supported(call) {
            next::after_sign_in(call, &address)
        } else {
            address.clone()
        };
        Self {
            name: name.into(),
            address,
            link: Some(link),
        }
    }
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
        open_apps(shell).await?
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

/// Each app that the person may open from where they are. A wildcard host is followed by those of
/// its addresses that they have approved.
async fn open_apps(shell: &Shell) -> Result<Vec<Tile>, Error> {
    let call = &shell.call;
    let caller = shell.me.caller();
    let mut tiles = Vec::new();
    for app in call.gate.apps_open_to(caller) {
        if !app.admits_to_front_page(caller, call.visit.address) {
            continue;
        }
        let label = match app.name() {
            "default" => "Your app",
            name => name,
        };
        let address = shell.address_of(&app);
        if !app.config.has_wildcard_host() || app.name() == call.visit.app.name() {
            tiles.push(Tile::linked(call, label, address));
            continue;
        }
        tiles.push(Tile {
            name: label.into(),
            address,
            link: None,
        });
        let approvals = &call.identity().host_approvals;
        for origin in approvals.origins(&shell.me, app.name()).await? {
            tiles.push(Tile::linked(call, label, format!("{origin}/")));
        }
    }
    Ok(tiles)
}
