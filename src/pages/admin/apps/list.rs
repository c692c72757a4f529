//! The list of apps, with the tester below it.

use std::sync::Arc;

use askama::Template;

use super::tester::{self, Tester};
use crate::gate::{App, AppEntry};
use crate::pages::admin::guards::{Reader, Writer};
use crate::pages::form::field;
use crate::pages::notice::Page;
use crate::pages::paths::APPS;
use crate::pages::shell::{Shell, done};

#[derive(Template)]
#[template(path = "admin/apps/list.html")]
struct AppList<'a> {
    shell: &'a Shell,
    is_super: bool,
    apps: Vec<Arc<App>>,
    /// Stored apps that are not served.
    left_out: Vec<AppEntry>,
    tester: &'a Tester,
}

pub(super) async fn show(reader: Reader) -> Page {
    let is_super = reader.admin.is_super();
    let mut left_out = Vec::new();
    if is_super {
        left_out = reader.call.gate.app_entries(&reader.admin).await?;
        left_out.retain(|entry| entry.problem.is_some());
    }
    let tester = &tester::run(&reader).await;
    let shell = &tester.shell;
    shell.show(&AppList {
        shell,
        is_super,
        apps: managed_apps(&reader),
        left_out,
        tester,
    })
}

pub(super) async fn remove(writer: Writer) -> Page {
    writer.reader.admin.require_super()?;
    let call = writer.call();
    let name = field(call, "name");
    let warning = format!(
        "Doorward stops serving “{name}”, and forgets its rules, who may open it, and its guest \
         links. The app itself keeps running."
    );
    let admin = writer.confirm_loss("Remove", warning).await?;
    let gate = &call.gate;
    gate.remove_app(&admin, Some(&call.visit), &name).await?;
    Ok(done(APPS, "removed"))
}

fn managed_apps(reader: &Reader) -> Vec<Arc<App>> {
    let apps = reader.call.gate.apps.read();
    apps.protected()
        .filter(|app| app.is_managed_by(&reader.admin))
        .cloned()
        .collect()
}
