//! Tells the operator what strangers can reach of each app.

use std::sync::Arc;

use crate::config::Config;
use crate::gate::App;
use crate::identity::inspect_switch;

const WIDTH: usize = 100;

/// The store is only read, and only if an app has a switch in it.
pub(super) async fn report(config: &Config, apps: &[Arc<App>]) -> String {
    let mut lines = Vec::new();
    for app in apps {
        if app.is_portal() {
            continue;
        }
        let whole_app = why_wholly_open(config, app).await;
        let mut open = Vec::from_iter(whole_app);
        open.extend(app.open_paths());
        if open.is_empty() {
            lines.push(format!(
                "Nothing of the app {:?} is open to strangers.",
                app.name()
            ));
        } else {
            lines.push(format!("Open to strangers in the app {:?}:", app.name()));
            lines.extend(open.iter().map(|item| indented(item)));
        }
    }
    lines.join("\n")
}

/// The report's line for an app that asks nobody to sign in.
async fn why_wholly_open(config: &Config, app: &App) -> Option<String> {
    const ALL: &str = "everything that no rule of yours guards";
    let dialect = app.dialect?;
    if config.public {
        return Some(format!("{ALL}, because of public mode"));
    }
    if dialect.can_switch_off() {
        match inspect_switch(config, app.name()).await {
            Ok(true) => return Some(format!("{ALL}, because its sign-in is switched off")),
            Ok(false) => {}
            Err(why) => {
                return Some(format!(
                    "{ALL}, if its sign-in is switched off; the store cannot tell: {why}"
                ));
            }
        }
    }
    let has_local_callers = config.public_url.is_none() && config.trusted_proxies.is_empty();
    if dialect.is_open_before_setup() && has_local_callers {
        return Some(format!(
            "while no account exists, and from this machine only: {ALL}"
        ));
    }
    None
}

/// Wraps a list item to [`WIDTH`], with a hanging indent.
fn indented(item: &str) -> String {
    let mut text = " ".to_owned();
    let mut line_start = 0;
    for word in item.split(' ') {
        if text.len() - line_start + word.len() >= WIDTH {
            line_start = text.len();
            text.push_str("\n   ");
        }
        text.push(' ');
        text.push_str(word);
    }
    text
}
