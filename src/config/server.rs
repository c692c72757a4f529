//! The settings of the server itself: TLS, limits, passwords, storage, logging and branding.

use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use tracing::Level;

use super::file::read_bytes;
use super::reader::Section;
use super::values::any_text;
use crate::model::{DAY, PasswordRule, Secret, without_blank_lines};

/// A certificate chain and its key, both in PEM.
#[derive(Clone, Debug)]
pub(crate) struct Certificate {
    pub chain: String,
    pub key: Secret,
}

#[derive(Clone, Debug)]
pub(crate) struct Limits {
    pub sign_ins_per_minute: Option<usize>,
    pub lockout: bool,
    /// It outranks what the apps ask for.
    pub(super) lockout_setting: Option<bool>,
    pub connections: usize,
    pub header_bytes: usize,
    /// For a request's headers, and again for the body of one of our own routes.
    pub request_time: Duration,
    pub cache_entries: usize,
}

#[derive(Clone, Debug)]
pub(crate) struct Passwords {
    pub rule: PasswordRule,
    pub workers: usize,
    /// Argon2id's memory cost. Not a setting: only tests lower it.
    pub memory_kib: u32,
}

impl Certificate {
    pub(super) fn read(mut section: Section<'_>) -> Option<Self> {
        let names_certificate = section.is_set("certificate");
        let names_key = section.is_set("key");
        if names_certificate != names_key {
            let missing = if names_certificate {
                "key"
            } else {
                "certificate"
            };
            section.problem(
                missing,
                "missing; TLS needs the files of both a certificate and its key",
            );
        }
        let chain = section.file("certificate");
        let key = section.file("key");
        Some(Self {
            chain: chain?,
            key: key?.into(),
        })
    }
}

impl Limits {
    pub(super) fn read(mut section: Section<'_>, default_lockout: bool) -> Self {
        let sign_ins_per_minute = section.number("sign_ins_per_minute", 1..=1_000_000_000);
        let lockout = section.boolean("lockout");
        let connections = section.number("connections", 1..=1_000_000);
        let header_bytes = section.number("header_bytes", 8192..=262_144);
        let request_seconds = section.number("request_seconds", 1..=600);
        let cache_entries = section.number("cache_entries", 16..=10_000_000);
        Self {
            sign_ins_per_minute,
            lockout: lockout.unwrap_or(default_lockout),
            lockout_setting: lockout,
            connections: connections.unwrap_or(4096),
            header_bytes: header_bytes.unwrap_or(32_768),
            request_time: Duration::from_secs(request_seconds.unwrap_or(10)),
            cache_entries: cache_entries.unwrap_or(20_000),
        }
    }
}

impl Passwords {
    pub(super) fn read(section: &mut Section<'_>, rule: PasswordRule) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let workers = section.number("workers", 1..=64);
        Self {
            rule,
            workers: workers.unwrap_or((cores / 2).clamp(1, 4)),
            memory_kib: 64 * 1024,
        }
    }
}

/// The parts of the password rule that `[passwords]` sets. They outrank what the apps ask for.
#[derive(Clone, Debug)]
pub(super) struct RuleOverrides {
    min_length: Option<usize>,
    four_classes: Option<bool>,
}

impl RuleOverrides {
    pub fn read(section: &mut Section<'_>) -> Self {
        Self {
            min_length: section.number("min_length", 8..=PasswordRule::MAX_LENGTH),
            four_classes: section.boolean("four_classes"),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.min_length.is_none() && self.four_classes.is_none()
    }

    pub fn apply_to(&self, rule: PasswordRule) -> PasswordRule {
        PasswordRule {
            min_length: self.min_length.unwrap_or(rule.min_length),
            four_classes: self.four_classes.unwrap_or(rule.four_classes),
        }
    }
}

pub(super) fn read_audit_life(root: &mut Section<'_>) -> Duration {
    let days = root.number("audit_days", 1..=36_500);
    DAY * days.unwrap_or(365)
}

pub(super) fn read_log_json(root: &mut Section<'_>) -> bool {
    let is_json = root.value("log_format", |format| match format {
        "text" => Ok(false),
        "json" => Ok(true),
        _ => Err(format!("{format:?} is not one of: text, json")),
    });
    is_json.unwrap_or(false)
}

pub(super) fn read_log_level(root: &mut Section<'_>) -> Level {
    let level = root.value("log_level", |text| {
        text.parse()
            .map_err(|_| format!("{text:?} is not one of: error, warn, info, debug, trace"))
    });
    level.unwrap_or(Level::INFO)
}

pub(super) fn read_title(root: &mut Section<'_>) -> String {
    match root.value("title", any_text) {
        Some(title) if !title.is_empty() => title,
        _ => "Doorward".into(),
    }
}

/// Returns the image and its media type.
pub(super) fn read_logo(root: &mut Section<'_>) -> Option<(Bytes, &'static str)> {
    let path = root.path("logo")?;
    match load_image(&path) {
        Ok(logo) => Some(logo),
        Err(why) => {
            root.problem("logo", format!("{}: {why}", path.display()));
            None
        }
    }
}

/// Returns the username and the password.
pub(super) fn read_initial_admin(
    root: &mut Section<'_>,
    rule: PasswordRule,
) -> Option<(String, Secret)> {
    let username = root.value("initial_admin_username", any_text);
    let password = root.secret("initial_admin_password", |_| Ok(()));
    // A variable that was filled from a file has kept its line ending.
    let password = password.map(|text| Secret::from(without_blank_lines(text.expose())));
    match (username, password) {
        (_, Some(password)) if password.expose().contains(['\n', '\r']) => root.problem(
            "initial_admin_password",
            "it holds a line break, which no sign-in form can send",
        ),
        (Some(username), Some(password)) if rule.allows(&password) => {
            return Some((username, password));
        }
        (Some(_), Some(_)) => root.problem(
            "initial_admin_password",
            format!("it must be {}", rule.describe()),
        ),
        (Some(_), None) => root.problem(
            "initial_admin_username",
            "set DOORWARD_INITIAL_ADMIN_PASSWORD as well",
        ),
        (None, Some(_)) => root.problem(
            "initial_admin_password",
            "set DOORWARD_INITIAL_ADMIN_USERNAME as well",
        ),
        (None, None) => {}
    }
    None
}

fn load_image(path: &Path) -> Result<(Bytes, &'static str), String> {
    let extension = path.extension().unwrap_or_default();
    let media_type = match extension.to_string_lossy().to_lowercase().as_str() {
        "svg" => "image/svg+xml",
        "png" => "image/png",
        "jpg" | "jpeg" => "image/jpeg",
        "webp" => "image/webp",
        _ => return Err("its name must end in .svg, .png, .jpg or .webp".into()),
    };
    let image = read_bytes(path)?;
    Ok((image.into(), media_type))
}
