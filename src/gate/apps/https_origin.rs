//! Where a host that was asked for over plain HTTP is served over HTTPS.

use super::Apps;
use super::app::App;
use crate::model::{Host, Origin};

impl Apps {
    /// For the name of `public_url` or of an app. The port that `host` has does not count.
    pub fn https_origin_of_named(&self, host: &Host) -> Option<Origin> {
        let named = self.naming(host)?;
        let public_url = self.https_public_url();
        if let Some(url) = public_url.filter(|url| url.host.name == host.name) {
            return Some(url.clone());
        }
        let mut origins = named.iter().map(|app| self.https_origin(app, host));
        let at_default_port = origins.clone().find(|origin| origin.host.port.is_none());
        at_default_port.or_else(|| origins.next())
    }

    /// Where an app without a host would answer at this name, on the main listener if one is there.
    pub fn https_origin_of_unnamed(&self, host: &Host) -> Option<Origin> {
        let on_main_listener = self.on_any_host().find(|app| app.config.listen.is_none());
        let app = on_main_listener.or_else(|| self.on_any_host().next())?;
        Some(self.https_origin(app, host))
    }

    /// A router or a container may map ports. The app's `host` says so, or for the main listener
    /// `public_url` does.
    fn https_origin(&self, app: &App, host: &Host) -> Origin {
        let named_port = app.config.host.as_ref().and_then(|own| own.port);
        let public_url = self.https_public_url();
        let port = match (named_port, public_url) {
            (Some(port), _) => port,
            (None, Some(url)) if app.listener == self.main_listener => url.port(),
            (None, _) => app.listener.port(),
        };
        let host = Host {
            name: host.name.clone(),
            port: Some(port),
        };
        Origin::new(true, host)
    }

    fn https_public_url(&self) -> Option<&Origin> {
        self.public_url.as_ref().filter(|url| url.https)
    }
}
