//! The launcher: the apps that this person may open. It also stands in for an app without an
//! upstream.

use askama::Template;
use futures_util::future::join_all;
use http::StatusCode;

use super::icons::icon_url;
use super::probe::probe;
use crate::gate::{App, Call};
use crate::identity::{Admin, Error};
use crate::outside::upstream::Health;
use crate::pages::notice::Page;
use crate::pages::shell::{Person, Shell};
use crate::pages::{next, session_cookie, worker};
use crate::web::page::render;

#[derive(Template)]
#[template(path = "home.html")]
struct Home<'a> {
    shell: &'a Shell,
    apps: Vec<Tile>,
    has_no_app: bool,
    may_add_apps: bool,
}

#[derive(Clone)]
struct Tile {
    name: String,
    address: String,
    /// `None` for a wildcard host, which is no one place.
    link: Option<String>,
    icon_url: Option<String>,
    /// Only for an admin, and an app with an upstream.
    health: Option<Health>,
}

impl Tile {
    /// Where the app may have a service worker, the link leads past it, through a hand-over.
    fn linked(self, call: &Call) -> Self {
        let is_handed_over = next::on_app_host(call, &self.address).is_some();
        let link = if is_handed_over && worker::is_supported(call) {
            next::after_sign_in(call, &self.address)
        } else {
            self.address.clone()
        };
        Self {
            link: Some(link),
            ..self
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
    let admin = Admin::new(me.clone(), None).ok();
    let shell = &Person { call, me }.shell(None);
    let apps = if has_no_app {
        Vec::new()
    } else {
        open_apps(shell, admin.as_ref()).await?
    };
    shell.show(&Home {
        shell,
        apps,
        has_no_app,
        may_add_apps: admin.is_some_and(|admin| admin.is_super()),
    })
}

fn protects_no_app(call: &Call) -> bool {
    let apps = call.gate.apps.read();
    let has_app = apps.protected().any(|app| {
        let config = &app.config;
        config.upstream.is_some() || config.host.is_some() || config.is_stored
    });
    !has_app && !call.gate.config.embedded
}

/// Each app that the person may open from where they are. A wildcard host is followed by those of
/// its addresses that they have approved.
async fn open_apps(shell: &Shell, admin: Option<&Admin>) -> Result<Vec<Tile>, Error> {
    let call = &shell.call;
    let caller = shell.me.caller();
    let mut apps = call.gate.apps_open_to(caller);
    apps.retain(|app| app.admits_to_front_page(caller, call.visit.address));
    let digests = call.identity().app_icons.digests().await?;
    let checks: Vec<_> = apps.iter().map(|app| health(call, app, admin)).collect();
    let healths = join_all(checks).await;

    let mut tiles = Vec::new();
    for (app, health) in apps.iter().zip(healths) {
        let name = match app.title() {
            "default" => "Your app",
            title => title,
        };
        let tile = Tile {
            name: name.into(),
            address: shell.address_of(app),
            link: None,
            icon_url: icon_url(&digests, app.name()),
            health,
        };
        if !app.config.has_wildcard_host() || app.name() == call.visit.app.name() {
            tiles.push(tile.linked(call));
            continue;
        }
        tiles.push(tile.clone());
        let approvals = &call.identity().host_approvals;
        for origin in approvals.origins(&shell.me, app.name()).await? {
            let approved = Tile {
                address: format!("{origin}/"),
                health: None,
                ..tile.clone()
            };
            tiles.push(approved.linked(call));
        }
    }
    Ok(tiles)
}

async fn health(call: &Call, app: &App, admin: Option<&Admin>) -> Option<Health> {
    if !app.is_managed_by(admin?) {
        return None;
    }
    let probe = probe(call, &app.config, app.upstream.as_ref()?);
    let health = probe.health(call.identity().now()).await;
    Some(health)
}
