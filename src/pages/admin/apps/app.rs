//! One app's page: its settings, its rules and its icon.

use std::sync::Arc;

use askama::Template;
use serde_json::Value;

use super::settings::{self, Fields, Rejection};
use super::upload::Upload;
use super::{icon, rules};
use crate::config::AppSettings;
use crate::gate::{App, AppEntry, Call};
use crate::identity::{Admin, Error};
use crate::pages::admin::guards::{Reader, Writer};
use crate::pages::form::field;
use crate::pages::launcher;
use crate::pages::notice::Page;
use crate::pages::paths::APPS;
use crate::pages::shell::{Shell, done};

#[derive(Template)]
#[template(path = "admin/apps/app.html")]
struct AppPage<'a> {
    shell: &'a Shell,
    name: &'a str,
    title: &'a str,
    is_super: bool,
    /// `None` if it is stored, but left out.
    app: Option<&'a Arc<App>>,
    /// Why it is left out.
    problem: Option<&'a str>,
    rules: Vec<String>,
    /// `None` if this admin cannot change the settings.
    editor: Option<Editor>,
    icon_url: Option<String>,
}

struct Editor {
    fields: Fields,
    rules_digest: String,
}

/// The app that the path names.
struct Subject {
    app: Option<Arc<App>>,
    /// Only for a stored app and a `super_admin`.
    entry: Option<AppEntry>,
}

pub(super) async fn show(reader: Reader) -> Page {
    let subject = Subject::find(&reader).await?;
    page(&reader, &subject, None).await
}

pub(super) async fn submit(Upload(writer): Upload) -> Page {
    let reader = &writer.reader;
    reader.admin.require_super()?;
    let subject = Subject::find(reader).await?;
    let call = writer.call();
    let action = field(call, "do");
    if action.ends_with("-icon") {
        return change_icon(&writer, &subject, &action).await;
    }
    let Some(entry) = &subject.entry else {
        return Err(rules::DECLARED.into());
    };
    let admin = writer.confirm_change("Save").await?;
    let outcome = save(call, &admin, entry).await;
    finish(reader, &subject, outcome).await
}

async fn change_icon(writer: &Writer, subject: &Subject, action: &str) -> Page {
    let app = subject.app.as_ref().ok_or(Error::NotFound("app"))?;
    let admin = writer.confirm_change("Change the icon").await?;
    let outcome = icon::change(writer.call(), &admin, app, action).await;
    finish(&writer.reader, subject, outcome.map_err(Rejection::from)).await
}

/// The address is tried only if the way to it has changed, so an app that is down can be edited.
async fn save(call: &Call, admin: &Admin, entry: &AppEntry) -> Result<(), Rejection> {
    let before = &entry.settings;
    let changes = settings::submitted(call, before)?;
    let differs = |key: &str| changes[key] != *before.get(key).unwrap_or(&Value::Null);
    if ["upstream", "host", "preserve_host"]
        .into_iter()
        .any(differs)
    {
        let mut after = before.clone();
        after.extend(changes.clone());
        after.retain(|_, value| !value.is_null());
        let config = call.gate.check_app(admin, &after).await?;
        settings::try_address(call, &config).await?;
    }
    let visit = Some(&*call.visit);
    let gate = &call.gate;
    gate.change_app(admin, visit, &entry.name, changes).await?;
    Ok(())
}

async fn finish(reader: &Reader, subject: &Subject, outcome: Result<(), Rejection>) -> Page {
    match outcome {
        Ok(()) => Ok(done(&format!("{APPS}/{}", reader.call.parameter), "saved")),
        Err(rejection) => page(reader, subject, Some(rejection)).await,
    }
}

async fn page(reader: &Reader, subject: &Subject, rejection: Option<Rejection>) -> Page {
    let name = reader.call.parameter.as_str();
    let app = subject.app.as_ref();
    let entry = subject.entry.as_ref();
    let mut editor = None;
    let mut values = Vec::new();
    if let Some(entry) = entry {
        let new = Editor::new(reader, &entry.settings, rejection.as_ref()).await?;
        editor = Some(new);
        values = settings::initial_values(&entry.settings);
    }
    let digests = reader.call.identity().app_icons.digests().await?;
    let error = rejection.map(Rejection::into_error);
    let mut shell = reader.shell(error).starting_with(values);
    // The settings were not sent along with an icon, so their fields keep what is stored.
    if field(&reader.call, "do").ends_with("-icon") {
        shell.form = shell.form.with_initial_ticks();
    }
    shell.show(&AppPage {
        shell: &shell,
        name,
        title: app.map_or(name, |app| app.title()),
        is_super: reader.admin.is_super(),
        app,
        problem: entry.and_then(|entry| entry.problem.as_deref()),
        rules: subject.rules(),
        editor,
        icon_url: launcher::icon_url(&digests, name),
    })
}

impl Editor {
    async fn new(
        reader: &Reader,
        settings: &AppSettings,
        rejection: Option<&Rejection>,
    ) -> Result<Self, Error> {
        let mut fields = Fields::new(reader, rejection).await?;
        fields.offer_organization_of(settings);
        Ok(Self {
            fields,
            rules_digest: rules::digest(settings),
        })
    }
}

impl Subject {
    async fn find(reader: &Reader) -> Result<Self, Error> {
        let gate = &reader.call.gate;
        let name = &reader.call.parameter;
        let mut entry = None;
        if reader.admin.is_super() {
            let entries = gate.app_entries(&reader.admin).await?;
            let named = entries.into_iter().find(|entry| entry.name == *name);
            entry = named.filter(|entry| entry.is_stored);
        }
        let app = {
            let apps = gate.apps.read();
            apps.protected().find(|app| app.name() == name).cloned()
        };
        let app = app.filter(|app| app.is_managed_by(&reader.admin));
        if app.is_none() && entry.is_none() {
            return Err(Error::NotFound("app"));
        }
        Ok(Self { app, entry })
    }

    /// The rules of an app that is left out may be unreadable, and are shown as they are stored.
    fn rules(&self) -> Vec<String> {
        match (&self.app, &self.entry) {
            (Some(app), _) => app.config.rules.iter().map(ToString::to_string).collect(),
            (None, Some(entry)) => {
                let stored = rules::of(&entry.settings);
                stored.iter().map(Value::to_string).collect()
            }
            (None, None) => Vec::new(),
        }
    }
}
