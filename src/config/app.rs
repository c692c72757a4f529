//! The settings of one protected app.

use std::net::SocketAddr;
use std::path::PathBuf;

use super::reader::Section;
use super::socket_address;
use crate::model::{Host, Origin};

#[derive(Clone, Debug)]
pub(crate) struct AppConfig {
    pub name: String,
    /// Without one, the app answers on any host of its listener.
    pub host: Option<Host>,
    /// Without one, the app is on the server's main listener.
    pub listen: Option<SocketAddr>,
    pub upstream: Option<Origin>,
    pub upstream_ca: Option<PathBuf>,
    pub preserve_host: bool,
    /// Other origins whose pages may write to the app, or open sockets to it, with the browser's cookie.
    pub allowed_origins: Vec<Origin>,
    /// A slug. Without one, the app is the first organization's.
    pub organization: Option<String>,
}

/// Returns the apps, and whether any setting described them.
pub(super) fn read_all(root: &mut Section<'_>, main: SocketAddr) -> (Vec<AppConfig>, bool) {
    let upstream = root.value("upstream", str::parse);
    let mut sections = root.tables("app", "[[app]]");
    let given = upstream.is_some() || !sections.is_empty();
    let mut apps: Vec<_> = sections.iter_mut().map(|section| AppConfig::read(section, main)).collect();
    for (index, section) in sections.iter().enumerate() {
        apps[..index].iter().for_each(|earlier| apps[index].check_against(earlier, section));
    }
    if apps.is_empty() {
        apps.push(AppConfig::named("default".into()));
    }
    match apps.as_mut_slice() {
        [only] => only.upstream = upstream.or(only.upstream.take()),
        _ if upstream.is_some() => root.problem("upstream", "there are several apps; set it in the [[app]] it is for"),
        _ => {}
    }
    (apps, given)
}

impl AppConfig {
    pub fn named(name: String) -> Self {
        Self {
            name,
            host: None,
            listen: None,
            upstream: None,
            upstream_ca: None,
            preserve_host: true,
            allowed_origins: Vec::new(),
            organization: None,
        }
    }

    fn read(section: &mut Section<'_>, main: SocketAddr) -> Self {
        if !section.has("name") {
            section.problem("name", "missing; give the app a short name, like name = \"grafana\"");
        }
        Self {
            name: section.value("name", identifier).unwrap_or_default(),
            host: section.value("host", str::parse),
            listen: section.value("listen", socket_address).filter(|own| *own != main || own.port() == 0),
            upstream: section.value("upstream", str::parse),
            upstream_ca: section.path("upstream_ca"),
            preserve_host: section.boolean("preserve_host").unwrap_or(true),
            allowed_origins: section.list("allowed_origins", str::parse),
            organization: section.value("organization", identifier),
        }
    }

    /// An app without a host must have its listener to itself, or a mistyped host would fall to it.
    fn check_against(&self, earlier: &Self, section: &Section<'_>) {
        let other = &earlier.name;
        if self.name == *other && !other.is_empty() {
            section.problem("name", format!("another app is called {other:?}; rename one"));
        }
        let overlap = match (&self.host, &earlier.host) {
            (Some(a), Some(b)) => a.name == b.name && (a.port == b.port || a.port.is_none() || b.port.is_none()),
            _ => true,
        };
        if overlap && self.listen == earlier.listen && self.listen.is_none_or(|own| own.port() != 0) {
            section.problem("host", format!("it overlaps app {other:?}; give each its own host or its own listen"));
        }
    }
}

/// Such names end up in cookie names and scopes.
fn identifier(text: &str) -> Result<String, String> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_');
    if (1..=64).contains(&text.len()) && text.chars().all(allowed) {
        return Ok(text.to_owned());
    }
    Err(format!("{text:?} must be 1 to 64 letters, digits, hyphens or underscores"))
}
