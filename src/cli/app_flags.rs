//! The flags that describe one app, for an install without a config file.

use clap::Args;

use crate::dialects;

/// Flags by the names of their settings, with `None` for those that were not given.
pub(super) type Flags = Vec<(&'static str, Option<String>)>;

#[derive(Args)]
pub(super) struct AppFlags {
    /// The app to protect, like http://127.0.0.1:3000, h2c://127.0.0.1:50051 or unix:/run/app.sock
    #[arg(long, value_name = "URL")]
    upstream: Option<String>,
    /// With false, the app is sent its own address as Host, for an app that refuses any other
    /// [default: true]
    #[arg(long, value_name = "BOOL")]
    preserve_host: Option<String>,
    /// The same as --preserve-host false
    #[arg(long, conflicts_with = "preserve_host")]
    no_preserve_host: bool,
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
            ("preserve_host", self.preserve_host()),
            ("dialect", self.dialect.clone()),
            ("backend", self.backend.clone()),
        ]
    }

    fn preserve_host(&self) -> Option<String> {
        if self.no_preserve_host {
            return Some("false".into());
        }
        self.preserve_host.clone()
    }
}

fn dialect_help() -> String {
    let names = dialects::names().join(", ");
    format!("The product whose auth API to speak: {names}")
}
