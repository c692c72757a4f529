//! The form that adds an app.

use std::net::{SocketAddr, TcpListener};

use askama::Template;

use super::settings::{self, Fields, Rejection};
use crate::config::{AppConfig, AppSettings};
use crate::gate::Call;
use crate::identity::{Admin, Error};
use crate::outside::upstream::Upstream;
use crate::pages::admin::guards::{Reader, Writer};
use crate::pages::form::field;
use crate::pages::launcher;
use crate::pages::notice::Page;
use crate::pages::paths::APPS;
use crate::pages::shell::{Shell, done};

/// Browsers refuse many of the ports below it.
const LOWEST_PROPOSED_PORT: u16 = 8001;
const MAX_PORTS_TRIED: usize = 200;

#[derive(Template)]
#[template(path = "admin/apps/add.html")]
struct NewApp<'a> {
    shell: &'a Shell,
    fields: Fields,
}

pub(super) async fn show(reader: Reader) -> Page {
    reader.admin.require_super()?;
    page(&reader, None).await
}

pub(super) async fn submit(writer: Writer) -> Page {
    writer.reader.admin.require_super()?;
    let call = writer.call();
    // First, since the try tells what listens on the server's network.
    let admin = writer.confirm_change("Add the app").await?;
    match add(call, &admin).await {
        Ok(name) => Ok(done(&format!("{APPS}/{name}"), "saved")),
        Err(rejection) => page(&writer.reader, Some(rejection)).await,
    }
}

/// Returns the app's name.
async fn add(call: &Call, admin: &Admin) -> Result<String, Rejection> {
    let settings = submitted(call)?;
    let gate = &call.gate;
    let config = gate.check_app(admin, &settings).await?;
    let upstream = settings::try_address(call, &config).await?;
    gate.add_app(admin, Some(&call.visit), settings).await?;
    if let Some(upstream) = upstream {
        adopt_icon(call, admin, &config, &upstream).await;
    }
    Ok(config.name)
}

/// What was typed as the name is the title, if it is not fit to be the name itself.
fn submitted(call: &Call) -> Result<AppSettings, Error> {
    let mut settings = settings::submitted(call, &AppSettings::new())?;
    settings.retain(|_, value| !value.is_null());
    let typed = field(call, "name");
    let typed = typed.trim();
    let name = identifier(typed);
    if name.is_empty() {
        let why = "A name needs a letter from A to Z, or a digit. The title can be any text.";
        return Err(Error::invalid("name", why));
    }
    if name != typed {
        settings.entry("title").or_insert(typed.into());
    }
    settings.insert("name".into(), name.into());
    Ok(settings)
}

/// `home-assistant` for "Home Assistant".
fn identifier(typed: &str) -> String {
    let is_separator = |c: char| !c.is_ascii_alphanumeric() && c != '_';
    let words = typed.split(is_separator).filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("-").to_ascii_lowercase()
}

/// The app is added by now, so a failure here only leaves it without an icon.
async fn adopt_icon(call: &Call, admin: &Admin, config: &AppConfig, upstream: &Upstream) {
    let Some(icon) = launcher::probe(call, config, upstream).icon().await else {
        return;
    };
    let icons = &call.identity().app_icons;
    if let Err(error) = icons.set(admin, &config.name, Some(&icon)).await {
        tracing::warn!(app = config.name, "cannot store the app's icon: {error}");
    }
}

async fn page(reader: &Reader, rejection: Option<Rejection>) -> Page {
    let fields = Fields::new(reader, rejection.as_ref()).await?;
    let mut values = settings::initial_values(&AppSettings::new());
    if let Some(port) = free_port(&reader.call) {
        values.push(("port", port.to_string()));
        values.push(("proposed_port", port.to_string()));
    }
    let error = rejection.map(Rejection::into_error);
    let shell = &reader.shell(error).starting_with(values);
    shell.show(&NewApp { shell, fields })
}

/// The first port above the server's own that can be opened, and that no app has for its upstream.
fn free_port(call: &Call) -> Option<u16> {
    let mut taken = Vec::new();
    for app in call.gate.apps.read().with_portal() {
        taken.push(app.listener.port());
        taken.extend(app.config.upstream.as_ref().map(|it| it.origin.port()));
    }
    let ip = call.gate.config.main_listener().ip();
    let first = call.visit.app.listener.port().max(LOWEST_PROPOSED_PORT);
    (first..=u16::MAX)
        .filter(|port| !taken.contains(port))
        .take(MAX_PORTS_TRIED)
        .find(|port| TcpListener::bind(SocketAddr::new(ip, *port)).is_ok())
}
