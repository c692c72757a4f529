//! Adding, changing and removing apps. A change is tried in full, its port included, before it is
//! stored. All of it takes a `super_admin`.

use std::net::SocketAddr;

use serde_json::Value;

use super::deployment::{Deployment, Plan};
use crate::config::{AppConfig, AppSettings, REQUEST_HEADERS, Stored, UpstreamAddress, name_in};
use crate::gate::{Apps, Gate, Visit};
use crate::identity::{Admin, Committed, Error, Result, without_secrets};
use crate::model::Origin;

const MAX_APPS: usize = 500;

const DECLARED: Error =
    Error::Conflict("This app is declared in the config file or by a flag. Change it there.");
const LOCKS_OUT: Error = Error::Conflict(
    "This would lock you out, since you reach Doorward's pages and API at that address. Make the \
     change from another app's address, or with the command `doorward app`.",
);

/// An app as an admin sees it.
#[derive(Clone)]
pub(crate) struct AppEntry {
    pub name: String,
    /// The values of `request_headers` are null.
    pub settings: AppSettings,
    /// Only a stored app can be changed.
    pub is_stored: bool,
    /// Why this node leaves it out.
    pub problem: Option<String>,
    /// Where this node serves it, with the real port if `listen` has port 0.
    pub listening_on: Option<SocketAddr>,
}

enum Change<'a> {
    Add(AppSettings),
    Update(&'a str, AppSettings),
    Remove(&'a str),
}

impl Gate {
    /// The declared apps, then the stored ones, oldest first.
    pub async fn app_entries(&self, admin: &Admin) -> Result<Vec<AppEntry>> {
        admin.require_super()?;
        let deployment = self.current_deployment().await?;
        Ok(deployment.entries(&self.apps.read()))
    }

    pub async fn app_entry(&self, admin: &Admin, name: &str) -> Result<AppEntry> {
        let entries = self.app_entries(admin).await?;
        let entry = entries.into_iter().find(|entry| entry.name == name);
        entry.ok_or(Error::NotFound("app"))
    }

    /// Reads one app's settings, and neither stores nor opens anything.
    pub async fn check_app(&self, admin: &Admin, settings: &AppSettings) -> Result<AppConfig> {
        admin.require_super()?;
        let deployment = self.current_deployment().await?;
        let mut settings = settings.clone();
        let mut stored = deployment.stored.apps.iter();
        if let Some(old) = stored.find(|old| name_in(old) == name_in(&settings)) {
            keep_secrets(old, &mut settings)?;
        }
        let app = deployment.settings.read_stored_app(&settings);
        app.map_err(|bad| Error::invalid(bad.field, bad.why))
    }

    /// `visit` is where the admin is, unless that is the command line.
    pub async fn add_app(
        &self,
        admin: &Admin,
        visit: Option<&Visit>,
        settings: AppSettings,
    ) -> Result<AppEntry> {
        let name = name_in(&settings).to_owned();
        self.apply(admin, visit, Change::Add(settings)).await?;
        self.app_entry(admin, &name).await
    }

    /// Each key replaces the stored one, and null removes it. A header whose value is null keeps
    /// the stored value, unless the upstream moves to another origin.
    pub async fn change_app(
        &self,
        admin: &Admin,
        visit: Option<&Visit>,
        name: &str,
        changes: AppSettings,
    ) -> Result<AppEntry> {
        self.apply(admin, visit, Change::Update(name, changes))
            .await?;
        self.app_entry(admin, name).await
    }

    /// Its sessions, keys, grants, guest links and ticks end with it.
    pub async fn remove_app(&self, admin: &Admin, visit: Option<&Visit>, name: &str) -> Result<()> {
        self.apply(admin, visit, Change::Remove(name)).await
    }

    async fn apply(&self, admin: &Admin, visit: Option<&Visit>, change: Change<'_>) -> Result<()> {
        admin.require_super()?;
        let mut deployment = self.current_deployment().await?;
        let saved = self.try_and_save(&deployment, admin, visit, change).await;
        let (plan, committed) = saved.inspect_err(|_| deployment.close_unused_ports())?;
        let installed = self.install(&mut deployment, plan).await;
        deployment.close_unused_ports();
        // This node's requests wait for the lock, and must not wait for a paused node too.
        drop(deployment);
        self.identity.stored_apps.wait_for_nodes(committed).await;
        installed
    }

    async fn try_and_save(
        &self,
        deployment: &Deployment,
        admin: &Admin,
        visit: Option<&Visit>,
        change: Change<'_>,
    ) -> Result<(Plan, Committed)> {
        let mut edit = self.identity.stored_apps.edit(admin).await?;
        let mut stored = edit.read().await?;
        let name = change.name().to_owned();
        let is_new = matches!(change, Change::Add(_));
        let is_declared = deployment.settings.declares_app(&name);
        // To the pages and the API, the name means the declared app.
        let removes_hidden_copy = visit.is_none()
            && matches!(change, Change::Remove(_))
            && stored.apps.iter().any(|app| name_in(app) == name);
        if is_declared && !removes_hidden_copy {
            return Err(match change {
                Change::Add(_) => Error::Taken("name"),
                _ => DECLARED,
            });
        }
        let settings = change.apply_to(&mut stored)?;

        let plan = deployment.plan(stored)?;
        refuse_loop(&name, &self.apps.read(), &plan.apps)?;
        deployment.refuse_new_problems(&plan, &name)?;
        if let Some(visit) = visit {
            refuse_lockout(admin, visit, &plan.apps)?;
        }
        let app = plan.apps.named(&name).filter(|app| app.config.is_stored);
        if let Some(slug) = app.and_then(|app| app.config.organization.as_deref()) {
            edit.require_organization(slug).await?;
        }

        let committed = match settings {
            Some(settings) if is_new => edit.add(&settings).await?,
            Some(settings) => edit.change(&settings).await?,
            None if is_declared => edit.remove_settings(&name).await?,
            None => edit.remove(&name).await?,
        };
        Ok((plan, committed))
    }
}

impl Deployment {
    fn entries(&self, served: &Apps) -> Vec<AppEntry> {
        let listening_on = |name: &str| {
            let listener = served.named(name)?.listener;
            // A command opens no listener, so it cannot know which port the server got.
            (listener.port() != 0).then_some(listener)
        };
        let declared = self.settings.declared_apps().map(|app| AppEntry {
            name: app.name.clone(),
            settings: app.settings(),
            is_stored: false,
            problem: None,
            listening_on: listening_on(&app.name),
        });
        let stored = self.stored.apps.iter().map(|settings| {
            let name = name_in(settings);
            let left_out = self.config.left_out.iter().find(|app| app.name == name);
            AppEntry {
                name: name.into(),
                settings: without_secrets(settings),
                is_stored: true,
                problem: left_out.map(|app| app.why.clone()),
                listening_on: listening_on(name).filter(|_| left_out.is_none()),
            }
        });
        declared.chain(stored).collect()
    }

    /// The changed app must fit, and must not push out one that is served.
    fn refuse_new_problems(&self, plan: &Plan, changed: &str) -> Result<()> {
        let left_out = &plan.config.left_out;
        if let Some(app) = left_out.iter().find(|app| app.name == changed) {
            return Err(Error::invalid(app.field, &app.why));
        }
        for app in left_out {
            let was_left_out = self.config.left_out.iter().any(|old| old.name == app.name);
            if !was_left_out {
                let why = format!("The app {:?} would no longer fit. {}", app.name, app.why);
                return Err(Error::invalid(app.field, why));
            }
        }
        Ok(())
    }
}

impl Change<'_> {
    fn name(&self) -> &str {
        match self {
            Self::Add(settings) => name_in(settings),
            Self::Update(name, _) | Self::Remove(name) => name,
        }
    }

    /// Returns the app's new settings, unless it is removed.
    fn apply_to(self, stored: &mut Stored) -> Result<Option<AppSettings>> {
        let apps = &mut stored.apps;
        let index = apps.iter().position(|app| name_in(app) == self.name());
        match (self, index) {
            (Self::Add(_), Some(_)) => Err(Error::Taken("name")),
            (Self::Add(_), None) if apps.len() >= MAX_APPS => Err(Error::Conflict(
                "The store holds as many apps as it can. Remove one first.",
            )),
            (Self::Add(mut settings), None) => {
                settings.retain(|_, value| !value.is_null());
                apps.push(settings.clone());
                Ok(Some(settings))
            }
            (_, None) => Err(Error::NotFound("app")),
            (Self::Update(name, changes), Some(index)) => {
                if changes.get("name").is_some_and(|given| given != name) {
                    return Err(Error::invalid("name", "An app's name cannot be changed."));
                }
                let mut settings = without_secrets(&apps[index]);
                settings.extend(changes);
                settings.retain(|_, value| !value.is_null());
                keep_secrets(&apps[index], &mut settings)?;
                apps[index] = settings.clone();
                Ok(Some(settings))
            }
            (Self::Remove(_), Some(index)) => {
                apps.remove(index);
                Ok(None)
            }
        }
    }
}

/// Gives each header that has no value the one that it had. A value never follows the app to another
/// upstream, or whoever may change the app could read it there.
fn keep_secrets(old: &AppSettings, new: &mut AppSettings) -> Result<()> {
    let has_moved = upstream_origin(old) != upstream_origin(new);
    let Some(Value::Object(old)) = old.get(REQUEST_HEADERS) else {
        return Ok(());
    };
    let Some(Value::Object(new)) = new.get_mut(REQUEST_HEADERS) else {
        return Ok(());
    };
    for (name, value) in new.iter_mut().filter(|(_, value)| value.is_null()) {
        let mut kept = old.iter();
        let Some((_, kept)) = kept.find(|(known, _)| known.eq_ignore_ascii_case(name)) else {
            continue;
        };
        if has_moved {
            let why = format!(
                "The upstream changes, and the stored value of {name:?} is not sent to another \
                 address. Give the values of request_headers again, or remove them."
            );
            return Err(Error::invalid(REQUEST_HEADERS, why));
        }
        *value = kept.clone();
    }
    Ok(())
}

fn upstream_origin(settings: &AppSettings) -> Option<Origin> {
    let text = settings.get("upstream")?.as_str()?;
    let address: UpstreamAddress = text.trim().parse().ok()?;
    Some(address.origin)
}

/// The settings know no port that the system chose, so the open listeners are compared too.
fn refuse_loop(name: &str, served: &Apps, planned: &Apps) -> Result<()> {
    let Some(changed) = planned.named(name).filter(|app| app.config.is_stored) else {
        return Ok(());
    };
    let others = served.with_portal().iter().filter(|app| app.name() != name);
    let listeners = others.chain(planned.with_portal()).map(|app| app.listener);
    let checked = changed.config.check_no_loop(listeners);
    checked.map_err(|bad| Error::invalid(bad.field, bad.why))
}

/// The admin's session belongs to the app at their address, so that app must stay there and go on
/// admitting them. Only the placeholder may come or go, after which they sign in again.
fn refuse_lockout(admin: &Admin, visit: &Visit, apps: &Apps) -> Result<()> {
    let before = &visit.app;
    let after = apps.on(before.listener, &visit.origin).ok_or(LOCKS_OUT)?;
    let involves_placeholder = before.config.dialect_is_implied || after.config.dialect_is_implied;
    let is_same_app = after.name() == before.name() || involves_placeholder;
    let loses_access = admin
        .caller()
        .is_some_and(|caller| before.has_member(caller) && !after.has_member(caller));
    if !is_same_app || loses_access {
        return Err(LOCKS_OUT);
    }
    Ok(())
}
