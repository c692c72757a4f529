//! Decides where each configured name gets its certificate.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;

use super::files::{File, Files};
use super::local::is_private;
use super::status::{NameStatus, Source};
use crate::config::{self, Config};
use crate::model::Timestamp;
use crate::store::CertificateRow;

const NEEDS_LOCAL_CA: &str = "No public authority certifies a private name or address. \
    Set local_ca = true in [tls], or use a name under a domain of your own.";
const NEEDS_NAME: &str = "Doorward gets no certificate for a public address. \
    Use a name that leads to it, or give it a certificate from a file.";
const NEEDS_ACME: &str = "The local authority certifies only private names. \
    Add [acme], or give this name a certificate from a file.";
const NEEDS_SUFFIX: &str = "Neither a public nor the local authority certifies a name without \
    a dot. Add .lan to it, as in nas.lan, with local_ca = true in [tls].";
const NOT_LISTED: &str = "The certificate that is served does not list this name, so browsers \
    refuse it. Use a file that lists the name, or another source of certificates.";
const NEEDS_DNS: &str = "A wildcard can only be proven through DNS. \
    Set dns_command in [acme], or add [acme.rfc2136].";

/// The hosts of `public_url` and of the apps. An IPv6 address has no brackets.
#[derive(Default)]
pub(super) struct Names {
    assigned: BTreeMap<String, Assigned>,
    /// The server's own file, which is served when nothing better is at hand.
    pub fallback: Option<File>,
}

pub(super) enum Assigned {
    File(File),
    Acme,
    /// Served by the certificate that is ordered for this wildcard.
    Under(String),
    LocalCa,
    /// With what to change.
    Unserved(&'static str),
}

impl Names {
    /// `acme` is given apart, since a reload does not change it.
    pub fn assign(config: &Config, acme: Option<&config::Acme>, files: Files) -> Self {
        if !config.speaks_https() {
            return Self::default();
        }
        let of_apps = config.apps.iter().filter_map(|app| app.host.as_ref());
        let sign_in_host = config.public_url.iter().map(|url| &url.host);
        let mut assigned = BTreeMap::new();
        for host in of_apps.chain(sign_in_host) {
            let name = host.bare_name();
            let source = match files.of_apps.get(&host.name) {
                Some(file) => Assigned::File(file.clone()),
                None => choose(name, config, acme, &files),
            };
            assigned.insert(name.to_owned(), source);
        }
        let mut names = Self {
            assigned,
            fallback: files.own,
        };
        names.share_wildcards();
        names
    }

    /// An order of its own would spend the authority's limits, and publish the name.
    fn share_wildcards(&mut self) {
        let ordered = BTreeSet::from_iter(self.ordered());
        for name in &ordered {
            if let Some(wildcard) = wildcard_over(name).filter(|it| ordered.contains(it)) {
                self.assigned
                    .insert(name.clone(), Assigned::Under(wildcard));
            }
        }
    }

    /// The name's own entry, and then that of the wildcard above it.
    pub fn matching(&self, name: &str) -> impl Iterator<Item = (&String, &Assigned)> {
        let own = self.assigned.get_key_value(name);
        let wildcard = wildcard_over(name).and_then(|it| self.assigned.get_key_value(&it));
        own.into_iter().chain(wildcard)
    }

    pub fn ordered(&self) -> Vec<String> {
        let by_acme = |(name, assigned): (&String, &Assigned)| {
            matches!(assigned, Assigned::Acme).then(|| name.clone())
        };
        self.assigned.iter().filter_map(by_acme).collect()
    }

    /// Each with what to change.
    pub fn unserved(&self) -> Vec<String> {
        let describe = |(name, assigned): (&String, &Assigned)| match assigned {
            Assigned::Unserved(why) => Some(format!("no certificate for {name}: {why}")),
            _ => None,
        };
        self.assigned.iter().filter_map(describe).collect()
    }

    pub fn status(&self, rows: &[CertificateRow], now: Timestamp) -> Vec<NameStatus> {
        let by_name: HashMap<_, _> = rows.iter().map(|row| (row.name.as_str(), row)).collect();
        let of_order = |name: &str| match by_name.get(name) {
            Some(row) => NameStatus::of_order(row, now),
            None => NameStatus::new(name, Source::Acme),
        };
        let describe = |(name, assigned): (&String, &Assigned)| match assigned {
            Assigned::File(file) => NameStatus {
                ends_at: file.ends_at,
                last_error: (!file.covers(name)).then(|| NOT_LISTED.into()),
                ..NameStatus::new(name, Source::File)
            },
            Assigned::Acme => of_order(name),
            Assigned::Under(wildcard) => NameStatus {
                name: name.clone(),
                wildcard: Some(wildcard.clone()),
                ..of_order(wildcard)
            },
            Assigned::LocalCa => NameStatus::new(name, Source::LocalCa),
            Assigned::Unserved(why) => NameStatus {
                last_error: Some((*why).into()),
                ..NameStatus::new(name, Source::None)
            },
        };
        self.assigned.iter().map(describe).collect()
    }
}

fn choose(name: &str, config: &Config, acme: Option<&config::Acme>, files: &Files) -> Assigned {
    let is_only_source = acme.is_none() && !config.local_ca;
    let own = files.own.as_ref();
    let own = own.filter(|file| is_only_source || file.covers(name));
    let of_wildcard = wildcard_over(name).and_then(|wildcard| files.of_apps.get(&wildcard));
    if let Some(file) = own.or(of_wildcard.filter(|file| file.covers(name))) {
        return Assigned::File(file.clone());
    }

    let is_address = name.parse::<IpAddr>().is_ok();
    // An authority of the operator's own may well certify a private name.
    let has_own_authority = acme.is_some_and(|acme| !acme.is_lets_encrypt());
    if is_private(name) {
        if config.local_ca {
            return Assigned::LocalCa;
        }
        if is_address || !has_own_authority {
            return Assigned::Unserved(NEEDS_LOCAL_CA);
        }
    }
    match acme {
        _ if is_address => Assigned::Unserved(NEEDS_NAME),
        _ if !name.contains('.') && !has_own_authority => Assigned::Unserved(NEEDS_SUFFIX),
        None => Assigned::Unserved(NEEDS_ACME),
        Some(acme) if name.starts_with("*.") && acme.dns.is_none() => Assigned::Unserved(NEEDS_DNS),
        Some(_) => Assigned::Acme,
    }
}

pub(super) fn wildcard_over(name: &str) -> Option<String> {
    let (label, parent) = name.split_once('.')?;
    (label != "*").then(|| format!("*.{parent}"))
}
