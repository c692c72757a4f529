//! One app's host, as a proxy serves it: what goes to Doorward whole, and what it asks about.

use std::fmt::Display;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::str::FromStr;

use super::headers;
use crate::config::{Transport, UpstreamAddress};
use crate::gate::App;
use crate::model::{Host, Origin};
use crate::proxy::forward_auth::Proxy;
use crate::web::oauth_paths;
use crate::web::oauth_paths::RESOURCE_METADATA;

pub(super) struct Site {
    pub name: String,
    /// As clients name it.
    pub host: Option<Host>,
    /// The one that the proxy listens on.
    pub port: u16,
    pub doorward: SocketAddr,
    /// `None` if all of the host goes to Doorward, as the sign-in host does.
    pub upstream: Option<UpstreamAddress>,
    pub preserve_host: bool,
    /// Regular expressions for the paths that Doorward answers.
    pub doorward_paths: Vec<String>,
    /// The origins whose preflights go to Doorward whole. A verify reply could not keep the app's
    /// answer to them from a stranger.
    pub preflight_origins: Vec<Origin>,
    /// The headers that this app's allows replace, besides those of every app.
    pub own_headers: Vec<String>,
}

/// Which of the proxy's ports a host arrives at.
pub(super) struct Ports<'a> {
    pub default: u16,
    pub mappings: &'a [PortMapping],
}

#[derive(Clone)]
pub(super) struct PortMapping {
    outer: u16,
    inner: u16,
}

impl Site {
    pub fn of(app: &App, proxy: Proxy, ports: &Ports<'_>) -> Self {
        let mut doorward = app.listener;
        if doorward.ip().is_unspecified() {
            doorward.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        let name = if app.is_portal() {
            "doorward-sign-in"
        } else {
            app.name()
        };
        Self {
            name: name.into(),
            host: app.config.host.clone(),
            port: ports.of(app.config.host.as_ref()),
            doorward,
            upstream: upstream(app, proxy),
            preserve_host: app.config.preserve_host,
            doorward_paths: doorward_paths(app),
            preflight_origins: app.config.allowed_origins.clone(),
            own_headers: headers::own(&app.config),
        }
    }

    /// Sends the provider's well-known paths to Doorward.
    pub fn route_discovery(&mut self) {
        let patterns = oauth_paths::DISCOVERY.map(literal_regex);
        self.doorward_paths.extend(patterns);
    }

    pub fn host_name(&self) -> Option<&str> {
        self.host.as_ref().map(|host| host.name.as_str())
    }

    /// A regular expression for the names that a wildcard host stands for.
    pub fn wildcard_regex(&self) -> Option<String> {
        let parent = self.host_name()?.strip_prefix("*.")?;
        Some(format!("^[^.]+[.]{}$", literal_regex(parent)))
    }

    /// One regular expression for all of [`Self::doorward_paths`].
    pub fn paths_regex(&self) -> String {
        format!("^({})$", self.doorward_paths.join("|"))
    }

    /// One regular expression for all of [`Self::preflight_origins`], if there are any.
    pub fn origins_regex(&self) -> Option<String> {
        let origins = self.preflight_origins.iter();
        let patterns: Vec<_> = origins.map(literal_regex).collect();
        (!patterns.is_empty()).then(|| format!("({})", patterns.join("|")))
    }

    pub fn is_h2c(&self) -> bool {
        let upstream = self.upstream.as_ref();
        upstream.is_some_and(|upstream| upstream.transport == Transport::H2c)
    }

    pub fn socket_path(&self) -> Option<&str> {
        match &self.upstream.as_ref()?.transport {
            Transport::Unix(path) => path.to_str(),
            Transport::Tcp | Transport::H2c => None,
        }
    }
}

impl Ports<'_> {
    fn of(&self, host: Option<&Host>) -> u16 {
        let Some(port) = host.and_then(|host| host.port) else {
            return self.default;
        };
        let mapping = self.mappings.iter().find(|mapping| mapping.outer == port);
        mapping.map_or(port, |mapping| mapping.inner)
    }
}

impl FromStr for PortMapping {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const HINT: &str = "write two ports, like 8080:80";
        let (outer, inner) = text.split_once(':').ok_or(HINT)?;
        Ok(Self {
            outer: outer.parse().map_err(|_| HINT)?,
            inner: inner.parse().map_err(|_| HINT)?,
        })
    }
}

/// Where the proxy sends what Doorward allows. The operator is told what is left to do.
fn upstream(app: &App, proxy: Proxy) -> Option<UpstreamAddress> {
    if app.is_portal() {
        return None;
    }
    let name = app.name();
    let Some(upstream) = &app.config.upstream else {
        eprintln!("warning: app {name:?} has no upstream; replace 127.0.0.1:3000 with its address");
        return "http://127.0.0.1:3000".parse().ok();
    };
    if let Transport::Unix(path) = &upstream.transport
        && (proxy == Proxy::Traefik || needs_quoting(path))
    {
        eprintln!(
            "warning: app {name:?}: {} cannot be pointed at {upstream}, so this config sends all \
             of its requests through Doorward",
            proxy.as_str()
        );
        return None;
    }
    if upstream.origin.https {
        eprintln!("warning: app {name:?}: set up the check of its certificate in the proxy");
    }
    Some(upstream.clone())
}

fn needs_quoting(path: &Path) -> bool {
    let is_plain = |c: char| c.is_alphanumeric() || "/._-@+".contains(c);
    !path.to_string_lossy().chars().all(is_plain)
}

/// A regular expression that matches just this host or origin.
pub(super) fn literal_regex(text: impl Display) -> String {
    text.to_string()
        .replace('[', "\\[")
        .replace(']', "\\]")
        .replace('.', "[.]")
}

fn doorward_paths(app: &App) -> Vec<String> {
    // Without an upstream, Doorward could not pass on the app's part of a shared path.
    let mut routes: Vec<&str> = if app.config.upstream.is_some() {
        app.routes.paths().collect()
    } else {
        app.routes.exclusive_paths().collect()
    };
    // A verify reply cannot change a query, so these go through the built-in proxy.
    if let Some(dialect) = app.dialect
        && app.backend.is_some()
    {
        routes.extend(dialect.paths_with_query_credential().iter().copied());
    }
    let mut patterns = vec!["/_doorward(/.*)?".into()];
    if app.config.oauth {
        patterns.push(format!("{}(/.*)?", literal_regex(RESOURCE_METADATA)));
    }
    patterns.extend(routes.into_iter().map(route_regex));
    patterns
}

fn route_regex(route: &str) -> String {
    let segments: Vec<_> = route.split('/').map(segment_regex).collect();
    segments.join("/") + "/?"
}

fn segment_regex(segment: &str) -> &str {
    if segment.starts_with("{*") {
        ".*"
    } else if segment.starts_with('{') {
        "[^/]+"
    } else {
        segment
    }
}
