//! A protected app, ready to serve.

use super::cookies;
use super::proxy::Upstream;
use crate::config::AppConfig;
use crate::model::Origin;

pub(crate) struct App {
    pub config: AppConfig,
    /// The name of its browser cookie.
    pub cookie: String,
    pub(super) upstream: Option<Upstream>,
}

impl App {
    pub fn new(config: &AppConfig, all: &[AppConfig]) -> Result<Self, String> {
        let shares_host =
            |other: &AppConfig| config.host.as_ref().zip(other.host.as_ref()).is_none_or(|(a, b)| a.name == b.name);
        // Cookies ignore ports, so apps on one host name would overwrite each other's.
        let cookie = match all.iter().any(|other| other.name != config.name && shares_host(other)) {
            true => format!("{}_{}", cookies::SESSION, config.name),
            false => cookies::SESSION.into(),
        };
        let upstream = config.upstream.as_ref().map(|origin| Upstream::new(origin, config.upstream_ca.as_deref()));
        let upstream = upstream.transpose().map_err(|why| format!("app {:?}: {why}", config.name))?;
        Ok(Self { config: config.clone(), cookie, upstream })
    }

    pub fn name(&self) -> &str {
        &self.config.name
    }

    pub fn answers_at(&self, origin: &Origin) -> bool {
        self.config
            .host
            .as_ref()
            .is_none_or(|own| own.name == origin.host.name && own.port.is_none_or(|port| port == origin.port()))
    }
}
