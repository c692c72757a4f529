//! Settings of HTTPS that are valid, but will not do what they seem to.

use std::path::Path;

use super::files::Files;
use super::names::Names;
use crate::config::{Config, DnsProvider};

const NO_NAME: &str =
    "[acme] has no name to order; set public_url, or give an app a host, under a domain of yours";

/// For `check`. The settings include the stored apps.
pub(crate) fn warnings_of(config: &Config) -> Vec<String> {
    let files = Files::read(config).unwrap_or_default();
    warnings(config, &Names::assign(config, config.acme.as_ref(), files))
}

pub(super) fn warnings(config: &Config, names: &Names) -> Vec<String> {
    let mut warnings = Vec::from_iter(plain_public_url(config));
    let Some(acme) = &config.acme else {
        return warnings;
    };
    if names.ordered().is_empty() {
        warnings.push(NO_NAME.into());
    }
    if let Some(dns) = &acme.dns
        && let DnsProvider::Command(program) = &dns.provider
        && !can_run(program)
    {
        warnings.push(format!(
            "acme.dns_command: {} does not exist or is not executable, so orders will fail",
            program.display()
        ));
    }
    warnings
}

fn plain_public_url(config: &Config) -> Option<String> {
    let url = config.public_url.as_ref()?;
    if let Some(chosen) = &config.plain_public_url {
        return Some(format!(
            "the address for signing in was chosen as {chosen}, but every listener speaks HTTPS, \
             so {url} is used; to settle it, set public_url"
        ));
    }
    (config.speaks_https() && !url.https).then(|| {
        format!(
            "public_url is {url}, but every listener speaks HTTPS; unless a proxy serves that \
             address, nobody can sign in until it starts with https://"
        )
    })
}

/// A bare name is looked for on the `PATH`.
fn can_run(program: &Path) -> bool {
    if program.components().count() > 1 {
        return is_executable(program);
    }
    let folders = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&folders).any(|folder| is_executable(&folder.join(program)))
}

#[cfg(unix)]
fn is_executable(path: &Path) -> bool {
    use std::os::unix::fs::PermissionsExt;

    let metadata = path.metadata();
    metadata.is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}

#[cfg(not(unix))]
fn is_executable(path: &Path) -> bool {
    path.is_file()
}
