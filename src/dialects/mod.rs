//! The products' auth APIs, each a thin adapter on the core. This file is their registry.

mod codex_lb;
mod dotnify;
mod dumb;
mod fastapi;
mod freesdn;
mod import;
mod meshdash;
mod product;
pub(crate) mod sources;

use self::product::Product;
use crate::config::{AppConfig, Config, Profile};
use crate::gate::Dialect;
use crate::identity::{Bridge, Identity};

const PRODUCTS: &[&dyn Product] = &[
    &freesdn::FreeSdn,
    &dumb::Dumb,
    &dotnify::Dotnify,
    &codex_lb::CodexLb,
    &meshdash::MeshDash,
];

pub(crate) fn profiles() -> Vec<&'static Profile> {
    PRODUCTS.iter().map(|product| product.profile()).collect()
}

pub(crate) fn names() -> Vec<&'static str> {
    profiles().iter().map(|profile| profile.name).collect()
}

pub(crate) fn adapter(app: &AppConfig) -> Option<&'static dyn Dialect> {
    let product = of_app(app)?;
    Some(product)
}

/// The bridge of the app's product. A command may run without the server's settings, and then gets
/// the bridge of the first product that has one.
pub(crate) fn bridge(app: Option<&AppConfig>) -> Option<Bridge> {
    let own = app.and_then(of_app).and_then(|product| product.bridge());
    own.or_else(|| PRODUCTS.iter().find_map(|product| product.bridge()))
}

/// What dialects do before their apps are served.
pub(crate) async fn prepare(identity: &Identity, config: &Config) -> Result<(), String> {
    for app in &config.apps {
        prepare_app(identity, app, config).await?;
    }
    Ok(())
}

pub(crate) async fn prepare_app(
    identity: &Identity,
    app: &AppConfig,
    config: &Config,
) -> Result<(), String> {
    let Some(product) = of_app(app) else {
        return Ok(());
    };
    let prepared = product.prepare(identity, app, config).await;
    prepared.map_err(|why| format!("app {:?}: {why}", app.name))
}

fn of_app(app: &AppConfig) -> Option<&'static dyn Product> {
    named(app.dialect?.name)
}

fn named(name: &str) -> Option<&'static dyn Product> {
    PRODUCTS
        .iter()
        .copied()
        .find(|product| product.profile().name == name)
}

#[test]
fn no_account_can_take_the_name_of_a_bridge() {
    let bridges: Vec<_> = PRODUCTS
        .iter()
        .filter_map(|product| product.bridge())
        .collect();
    assert!(!bridges.is_empty());
    for bridge in bridges {
        assert!(crate::identity::RESERVED_NAMES.contains(&bridge.subject));
    }
}
