//! The URLs of PostgreSQL and Redis. Their drivers pass over a parameter that they do not know, so
//! a typo in `sslmode` would connect unverified.

use url::Url;

use super::reader::{Section, closest};
use crate::model::Secret;

const DATABASE_PARAMETERS: &[&str] = &[
    "sslmode",
    "sslrootcert",
    "sslcert",
    "sslkey",
    "host",
    "hostaddr",
    "port",
    "dbname",
    "user",
    "password",
    "application_name",
    "options",
];

/// The driver's own spellings and additions.
const DRIVER_PARAMETERS: &[&str] = &[
    "ssl-mode",
    "ssl-root-cert",
    "ssl-ca",
    "ssl-cert",
    "ssl-key",
    "statement-cache-capacity",
];

/// Parameters of libpq that hosting services put in their URLs, and that protect nothing.
const IGNORED_PARAMETERS: &[&str] = &[
    "client_encoding",
    "connect_timeout",
    "fallback_application_name",
    "keepalives",
    "keepalives_count",
    "keepalives_idle",
    "keepalives_interval",
    "sslcompression",
    "target_session_attrs",
    "tcp_user_timeout",
];

const SEVERAL_HOSTS: &str =
    "multi-host URLs are not supported; give one name or address that leads to the primary";

pub(super) fn read_database_url(root: &mut Section<'_>) -> Option<Secret> {
    root.secret("database_url", check_database_url)
}

pub(super) fn read_redis_url(root: &mut Section<'_>) -> Option<Secret> {
    root.secret("redis_url", check_redis_url)
}

fn check_database_url(text: &str) -> Result<(), String> {
    const FORM: &str =
        "write it like postgres://user:password@host/database, or leave it out for SQLite";
    let Some(("postgres" | "postgresql", rest)) = text.split_once("://") else {
        return Err(FORM.into());
    };
    if lists_hosts(rest) {
        return Err(SEVERAL_HOSTS.into());
    }
    let url = Url::parse(text).map_err(|_| FORM)?;
    if url.query_pairs().filter(|(name, _)| name == "host").count() > 1 {
        return Err(SEVERAL_HOSTS.into());
    }
    url.query_pairs()
        .try_for_each(|(name, value)| check_database_parameter(&name, &value))
}

fn check_database_parameter(name: &str, value: &str) -> Result<(), String> {
    let lists = [DATABASE_PARAMETERS, DRIVER_PARAMETERS, IGNORED_PARAMETERS];
    match name {
        "host" | "hostaddr" | "port" if value.contains(',') => Err(SEVERAL_HOSTS.into()),
        "channel_binding" | "gssencmode" if matches!(value, "disable" | "prefer") => Ok(()),
        "channel_binding" | "gssencmode" => Err(format!(
            "{name} cannot be required; remove it, and authenticate the server with \
             sslmode=verify-full"
        )),
        _ if name.starts_with("options[") && name.ends_with(']') => Ok(()),
        _ if lists.iter().any(|list| list.contains(&name)) => Ok(()),
        _ => Err(unknown_parameter(name, DATABASE_PARAMETERS)),
    }
}

fn check_redis_url(text: &str) -> Result<(), String> {
    const FORM: &str = "write it like redis://host:6379, or rediss://:password@host for TLS";
    const SENTINEL: &str =
        "Sentinel URLs are not supported; give one name or address that leads to the primary";
    let (scheme, rest) = text.split_once("://").ok_or(FORM)?;
    if scheme.contains("sentinel") {
        return Err(SENTINEL.into());
    }
    if scheme.contains("cluster") || lists_hosts(rest) {
        return Err(
            "Sentinel, Cluster and other multi-host URLs are not supported; \
            give one name or address that leads to the primary"
                .into(),
        );
    }
    let url = Url::parse(text).map_err(|_| FORM)?;
    if !matches!(url.scheme(), "redis" | "rediss") {
        return Err(FORM.into());
    }
    for (name, _) in url.query_pairs() {
        match name.to_lowercase().as_str() {
            "protocol" => {}
            "ssl" | "tls" => return Err("for TLS, start it with rediss:// instead".into()),
            name if name.contains("sentinel") || name.contains("master") => {
                return Err(SENTINEL.into());
            }
            _ => return Err(unknown_parameter(&name, &["protocol"])),
        }
    }
    Ok(())
}

/// `rest` follows the scheme. A list with ports is no URL, so this cannot wait for the parser.
fn lists_hosts(rest: &str) -> bool {
    let authority = rest.split(['/', '?']).next().unwrap_or_default();
    let hosts = authority.rsplit('@').next().unwrap_or_default();
    hosts.contains([',', ';'])
}

fn unknown_parameter(name: &str, known: &[&str]) -> String {
    // After a `?` in a password, the rest of that password reads as a name.
    let is_word = |c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '-');
    if !name.chars().all(is_word) {
        return "a parameter cannot be read; write a ? in a password as %3F".into();
    }
    match closest(name, known) {
        Some(meant) => format!("unknown parameter {name}; did you mean {meant}?"),
        None => format!("unknown parameter {name}; it takes: {}", known.join(", ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parameter_with_a_letter_missing_is_refused_with_the_right_one() {
        for name in ["sslmode", "sslrootcert", "application_name", "password"] {
            for at in 1..name.len() {
                let typo = format!("{}{}", &name[..at], &name[at + 1..]);
                let why = check_database_url(&format!("postgres://h/d?{typo}=x")).unwrap_err();
                assert!(why.ends_with(&format!("did you mean {name}?")), "{why}");
            }
        }
    }
}
