//! Apps with `oauth = true`, as the resources that OAuth tokens open.

use std::sync::Arc;

use super::{App, Gate, Visit};
use crate::model::{Access, Origin, app_scope};
use crate::web::oauth_paths::RESOURCE_METADATA;

const MAX_URL_BYTES: usize = 2048;

/// An app that takes OAuth tokens, at one of its addresses.
#[derive(Clone)]
pub(crate) struct Resource {
    pub app: Arc<App>,
    pub origin: Origin,
}

impl Resource {
    /// The one host name at which its tokens hold, if the app has a wildcard host.
    pub fn host(&self) -> Option<String> {
        let is_wildcard = self.app.config.has_wildcard_host();
        is_wildcard.then(|| self.origin.host.name.clone())
    }
}

impl App {
    /// To read and to write.
    pub fn oauth_scopes(&self) -> [String; 2] {
        [Access::Read, Access::Write].map(|access| app_scope(self.name(), access))
    }

    /// If `path` is that of its resource metadata (RFC 9728): the path that this is about.
    pub fn resource_path<'a>(&self, path: &'a str) -> Option<&'a str> {
        if !self.config.oauth {
            return None;
        }
        let rest = path.strip_prefix(RESOURCE_METADATA)?;
        (rest.is_empty() || rest.starts_with('/')).then_some(rest)
    }
}

impl Gate {
    /// The resource that a client means by this URL (RFC 8707). Any path names the whole app.
    pub fn resource(&self, url: &str) -> Option<Resource> {
        if url.len() > MAX_URL_BYTES || url.contains('#') {
            return None;
        }
        let (origin, _) = Origin::split(url)?;
        let apps = self.apps.read();
        let app = if apps.public_url() == Some(&origin) {
            apps.protected().find(|app| app.signs_in)?
        } else {
            apps.at(&origin)?
        };
        app.config.oauth.then(|| Resource {
            app: app.clone(),
            origin,
        })
    }

    /// Whether any app takes OAuth tokens. Only then can a client register itself.
    pub fn has_resources(&self) -> bool {
        self.apps.read().protected().any(|app| app.config.oauth)
    }
}

impl Visit {
    /// See [`App::resource_path`].
    pub fn resource_path(&self) -> Option<&str> {
        self.app.resource_path(self.path())
    }
}
