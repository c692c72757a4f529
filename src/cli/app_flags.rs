//! The flags that describe one app, for an install without a config file.

use clap::Args;

use crate::dialects;

/// Flags by the names of their settings, with `None` for those that were not given.
pub(super) type Flags = Vec<(&'static str, Option<String>)>;

#[derive(Args)]
pub(super) struct AppFlags {
    /// The app to protect, like http://127.0.0.1:3000
    #[arg(long, value_name = "URL")]
    upstream: Option<String>,
    #[arg(long, value_name = "NAME", help = dialect_help())]
    dialect: Option<String>,
    /// That product's own user store, as `import` takes it; requests then carry the credential that
    /// it expects
    #[arg(long, value_name = "SOURCE")]
    backend: Option<String>,
}

impl AppFlags {
    pub fn flags(&self) -> Flags {
        vec![
            ("upstream", self.upstream.clone()),
            ("dialect", self.dialect.clone()),
            ("backend", self.backend.clone()),
        ]
    }
}

fn dialect_help() -> String {
    let names = dialects::names().join(", ");
    format!("The product whose auth API to speak: {names}")
}
