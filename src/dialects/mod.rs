//! The products' auth APIs, each a thin adapter on the core.

mod codex_lb;
mod dotnify;
mod dumb;
mod fastapi;
mod freesdn;
mod import;
mod meshdash;
pub(crate) mod sources;

use crate::config::{Config, DialectName};
use crate::gate::Dialect;
use crate::identity::Identity;

pub(crate) fn adapter(name: DialectName) -> &'static dyn Dialect {
    match name {
        DialectName::FreeSdn => &freesdn::FreeSdn,
        DialectName::Dumb => &dumb::Dumb,
        DialectName::Dotnify => &dotnify::Dotnify,
        DialectName::CodexLb => &codex_lb::CodexLb,
        DialectName::MeshDash => &meshdash::MeshDash,
    }
}

/// What dialects do before their apps are served.
pub(crate) async fn prepare(identity: &Identity, config: &Config) -> Result<(), String> {
    for app in config
        .apps
        .iter()
        .filter(|app| app.dialect == Some(DialectName::MeshDash))
    {
        meshdash::setup::prepare(identity, app, config.in_memory)
            .await
            .map_err(|why| format!("app {:?}: {why}", app.name))?;
    }
    for app in config
        .apps
        .iter()
        .filter(|app| app.dialect == Some(DialectName::CodexLb))
    {
        identity
            .shared_passwords
            .enforce(&app.name)
            .await
            .map_err(|why| format!("app {:?}: {why}", app.name))?;
    }
    Ok(())
}
