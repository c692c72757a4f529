//! An authority of our own, for the names and addresses that no public authority serves.
//!
//! Only the root is stored. Each node signs its own leaves in memory, when a handshake needs one.

mod root;
mod scope;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use quick_cache::sync::Cache;
use rustls::sign::CertifiedKey;

use self::root::{LEAF_LIFE, Root};
pub(crate) use self::scope::{SUFFIXES, is_private};
use super::acme::validity;
use super::vault::{Sealer, Vault};
use crate::config::Config;
use crate::model::{Clock, Host, Timestamp};

/// The root's name in the vault.
pub(crate) const ROOT: &str = "local_ca";

/// Handshakes can invent names under a wildcard, or for an app without a host. This bounds the
/// memory that they take. Signing needs no limit: a leaf costs less than the handshake that asks.
const MAX_LEAVES: usize = 512;

const RENEW_AFTER: Duration = Duration::from_secs(LEAF_LIFE.as_secs() / 3);

pub(crate) struct LocalCa {
    root: Root,
    clock: Arc<dyn Clock>,
    served: RwLock<Served>,
    /// By the names that each lists.
    leaves: Cache<Vec<String>, Leaf>,
}

/// The hosts that the settings name.
#[derive(Default)]
struct Served {
    hosts: Vec<Host>,
    /// An app without a host is reached by any name.
    has_hostless_app: bool,
}

#[derive(Clone)]
struct Leaf {
    key: Arc<CertifiedKey>,
    signed_at: Timestamp,
}

impl LocalCa {
    /// Makes the root on first use. Nodes that start together all get the first one's.
    pub async fn open(vault: Vault) -> Result<Self, String> {
        let candidate = Root::generate(vault.clock.now())
            .map_err(|error| format!("cannot make the root of local_ca: {error}"))?;
        let stored = vault.secret_or(ROOT, candidate.expose()).await;
        let stored =
            stored.map_err(|error| format!("cannot load the root of local_ca: {error}"))?;
        let root = Root::parse(&stored)
            .map_err(|error| format!("the stored root of local_ca is damaged: {error}"))?;
        Ok(Self::new(root, vault.clock.clone()))
    }

    fn new(root: Root, clock: Arc<dyn Clock>) -> Self {
        Self {
            root,
            clock,
            served: RwLock::default(),
            leaves: Cache::new(MAX_LEAVES),
        }
    }

    pub fn root_pem(&self) -> &str {
        &self.root.pem
    }

    pub fn fingerprint(&self) -> &str {
        &self.root.fingerprint
    }

    /// The root's end.
    pub fn ends_at(&self) -> Option<Timestamp> {
        validity(&self.root.pem).map(|(_, end)| end)
    }

    /// Like [`Self::ends_at`], for a command that has read the sealed [`ROOT`].
    pub fn stored_end(sealer: &dyn Sealer, sealed: &str) -> Option<Timestamp> {
        let root = Root::parse(&sealer.open_for(ROOT, sealed)?).ok()?;
        validity(&root.pem).map(|(_, end)| end)
    }

    /// Takes the hosts to serve from these settings.
    pub fn follow(&self, config: &Config) {
        let of_apps = config.apps.iter().filter_map(|app| app.host.as_ref());
        let sign_in_host = config.public_url.iter().map(|url| &url.host);
        let has_hostless_app = config.apps.iter().any(|app| app.host.is_none());
        *self.served.write() = Served {
            hosts: of_apps.chain(sign_in_host).cloned().collect(),
            has_hostless_app,
        };
    }

    /// The leaf for the name that a handshake asks for. If it asks for none, pass the address at
    /// which the connection arrived.
    pub fn leaf(&self, name_or_address: &str) -> Option<Arc<CertifiedKey>> {
        let names = self.served.read().names_to_sign(name_or_address)?;
        let now = self.clock.now();
        if let Some(leaf) = self.leaves.get(&names)
            && leaf.is_fresh(now)
        {
            return Some(leaf.key);
        }
        let key = match self.root.sign(&names, now) {
            Ok(key) => Arc::new(key),
            Err(error) => {
                tracing::error!("local_ca cannot sign a certificate: {error}");
                return None;
            }
        };
        let leaf = Leaf {
            key: key.clone(),
            signed_at: now,
        };
        self.leaves.insert(names, leaf);
        Some(key)
    }
}

impl Served {
    /// A name under a wildcard gets a leaf for itself alone, since clients refuse one for `*.lan`.
    fn names_to_sign(&self, name_or_address: &str) -> Option<Vec<String>> {
        if let Some(address) = scope::parse_address(name_or_address) {
            return self.addresses_with(address);
        }
        let asked: Host = name_or_address.parse().ok()?;
        let is_served = self.has_hostless_app
            || asked.is_loopback()
            || self.hosts.iter().any(|host| host.covers_name(&asked));
        (is_served && is_private(&asked.name)).then(|| vec![asked.name])
    }

    /// A client does not say which address it dialled, and behind a forwarded port that is not the
    /// local one. So the leaf also lists each address that the settings name.
    fn addresses_with(&self, local: IpAddr) -> Option<Vec<String>> {
        let addresses: BTreeSet<_> = self
            .hosts
            .iter()
            .filter_map(|host| scope::parse_address(&host.name))
            .chain([local])
            .filter(|address| scope::is_private_address(*address))
            .collect();
        let names: Vec<_> = addresses.iter().map(IpAddr::to_string).collect();
        (!names.is_empty()).then_some(names)
    }
}

impl Leaf {
    /// A leaf from before the clock was set back may not be valid yet.
    fn is_fresh(&self, now: Timestamp) -> bool {
        (self.signed_at..self.signed_at + RENEW_AFTER).contains(&now)
    }
}
