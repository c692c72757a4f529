//! The list of protected apps, and the server's settings that depend on it.
//!
//! Apps come from `[[app]]` tables. A server with one app may describe it at the top level instead,
//! which is what flags and variables do.

use std::net::SocketAddr;
use std::path::Path;

use super::app::AppConfig;
use super::conflicts;
use super::product::{self, Profile};
use super::upstream::UpstreamAddress;
use crate::config::reader::Section;
use crate::config::values::not_empty;
use crate::model::{PasswordRule, Secret};

pub(in crate::config) struct AppList {
    /// Never empty.
    pub apps: Vec<AppConfig>,
    /// Whether any setting described an app.
    pub is_configured: bool,
}

/// What the apps' settings need to know of the server.
pub(in crate::config) struct AppContext<'a> {
    pub main_listener: SocketAddr,
    pub data_dir: &'a Path,
    pub products: &'a [&'static Profile],
    pub embedded: bool,
}

impl AppList {
    pub fn read(root: &mut Section<'_>, context: &AppContext<'_>) -> Self {
        let top_level = TopLevelApp::read(root, context.products);
        let mut sections = root.tables("app", "[[app]]");
        let is_configured = top_level.names_an_app() || !sections.is_empty();

        let mut apps = Vec::new();
        for section in &mut sections {
            apps.push(AppConfig::read(
                section,
                context.main_listener,
                context.products,
            ));
        }
        conflicts::report(&apps, &sections);
        if apps.is_empty() {
            apps.push(default_app(&top_level, context));
        }
        match apps.as_mut_slice() {
            [only] => top_level.apply_to(only),
            _ => top_level.report_as_ambiguous(root),
        }
        for app in &mut apps {
            app.read_product_variables(root, context.data_dir);
            app.check_backend(root);
            app.check_upstream(root, context.main_listener);
        }
        Self {
            apps,
            is_configured,
        }
    }

    pub fn use_main_listener(&self) -> bool {
        self.apps.iter().any(|app| app.listen.is_none())
    }

    /// The first admin that a product's own variables name.
    pub fn initial_admin(&self) -> Option<(String, Secret)> {
        self.apps
            .iter()
            .find_map(|app| app.product.initial_admin.clone())
    }

    pub fn read_allow_registration(&self, root: &mut Section<'_>) -> bool {
        let from_product = self
            .apps
            .iter()
            .find_map(|app| app.product.allow_registration);
        root.boolean("allow_registration")
            .or(from_product)
            .unwrap_or(false)
    }

    pub fn read_public_mode(
        &self,
        root: &mut Section<'_>,
        products: &[&'static Profile],
        database_url: Option<&Secret>,
    ) -> bool {
        let from_product = self.apps.iter().find_map(|app| app.product.public);
        let public = root.boolean("public").or(from_product).unwrap_or(false);
        if !public {
            return false;
        }
        if self.apps.iter().any(|app| app.backend.is_some()) {
            root.problem(
                "public",
                "public mode has no accounts, so it takes no backend",
            );
        }
        let is_offered = match self.apps.as_slice() {
            [only] => only.dialect.is_some_and(|profile| profile.has_public_mode),
            _ => false,
        };
        if !is_offered || database_url.is_some() {
            let offering = products.iter().filter(|profile| profile.has_public_mode);
            let names: Vec<_> = offering.map(|profile| profile.name).collect();
            let names = names.join(" or ");
            root.problem(
                "public",
                format!(
                    "public mode takes exactly one app, of the {names} dialect, and no database_url"
                ),
            );
        }
        true
    }
}

pub(in crate::config) fn strictest_password_rule(apps: &[AppConfig]) -> PasswordRule {
    let mut rules = apps.iter().map(AppConfig::password_rule);
    let min_length = rules.clone().map(|rule| rule.min_length).max();
    PasswordRule {
        min_length: min_length.unwrap_or(12),
        four_classes: rules.any(|rule| rule.four_classes),
    }
}

pub(in crate::config) fn ask_for_lockout(apps: &[AppConfig]) -> bool {
    apps.iter().any(AppConfig::asks_for_lockout)
}

/// The settings of an app that may stand at the top level.
struct TopLevelApp {
    upstream: Option<UpstreamAddress>,
    preserve_host: Option<bool>,
    dialect: Option<&'static Profile>,
    backend: Option<Secret>,
    backend_secret: Option<Secret>,
}

impl TopLevelApp {
    fn read(root: &mut Section<'_>, products: &[&'static Profile]) -> Self {
        let keys = [
            "upstream",
            "preserve_host",
            "dialect",
            "backend",
            "backend_secret",
        ];
        for key in keys {
            if root.has(key) && root.has("app") {
                root.problem(key, "the file has an [[app]]; set it there");
            }
        }
        Self {
            upstream: root.value("upstream", str::parse),
            preserve_host: root.boolean("preserve_host"),
            dialect: root.value("dialect", |name| product::find(products, name)),
            backend: root.url_or_path("backend"),
            backend_secret: root.secret("backend_secret", not_empty),
        }
    }

    fn names_an_app(&self) -> bool {
        self.upstream.is_some() || self.dialect.is_some()
    }

    fn apply_to(self, app: &mut AppConfig) {
        app.upstream = self.upstream.or(app.upstream.take());
        app.preserve_host = self.preserve_host.unwrap_or(app.preserve_host);
        app.dialect = self.dialect.or(app.dialect);
        app.backend = self.backend.or(app.backend.take());
        app.backend_secret = self.backend_secret.or(app.backend_secret.take());
    }

    fn report_as_ambiguous(&self, root: &Section<'_>) {
        let keys = [
            ("upstream", self.upstream.is_some()),
            ("preserve_host", self.preserve_host.is_some()),
            ("dialect", self.dialect.is_some()),
            ("backend", self.backend.is_some()),
            ("backend_secret", self.backend_secret.is_some()),
        ];
        for (key, is_set) in keys {
            if is_set {
                root.problem(
                    key,
                    "there are several apps; set it in the [[app]] it is for",
                );
            }
        }
    }
}

/// The app of a server without `[[app]]` tables. With nothing to protect, it serves the native API.
fn default_app(top_level: &TopLevelApp, context: &AppContext<'_>) -> AppConfig {
    let mut app = AppConfig::named("default".into());
    if !top_level.names_an_app() && !context.embedded {
        let mut products = context.products.iter().copied();
        app.dialect = products.find(|product| product.speaks_native_api);
        app.dialect_is_implied = true;
    }
    app
}
