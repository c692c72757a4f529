//! Answers handshakes from memory, and keeps that memory in step with the settings and the store.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::{Mutex, RwLock};
use rustls::pki_types::ServerName;
use rustls::sign::CertifiedKey;
use tokio::sync::{Notify, OnceCell};
use tokio::time::sleep;

use super::acme::{Acme, Failure, Issued, Window};
use super::files::{Files, certified_key};
use super::local::LocalCa;
use super::names::{Assigned, Names, wildcard_over};
use super::refusals::Refusals;
use super::renewal::{Authority, Renewal, key_name};
use super::schedule::{self, Retry, Schedule};
use super::status::{NameStatus, add_root_end};
use super::vault::Vault;
use super::warnings::warnings;
use crate::config::{self, Certificate, Config};
use crate::model::Timestamp;
use crate::store::{self, CertificateRow};

const STORE_RETRY_PAUSE: Duration = Duration::from_secs(2);

pub(crate) struct Certificates {
    vault: Vault,
    settings: Option<config::Acme>,
    acme: Option<Arc<Acme>>,
    renewal: Option<Renewal>,
    /// Set once a server has read the store.
    local_ca: OnceCell<Option<LocalCa>>,
    names: RwLock<Names>,
    /// Whose certificate a client gets that names no host, best first.
    default_names: RwLock<Vec<String>>,
    /// Those of the settings in force, which are in the log already.
    warnings: Mutex<Vec<String>>,
    refusals: Mutex<Refusals>,
    /// What the store holds, by name.
    ordered: RwLock<HashMap<String, Ordered>>,
    /// Wakes the renewal when the names or their rows have changed.
    plan_changed: Notify,
    rows_changed: Notify,
}

#[derive(Clone)]
struct Ordered {
    chain: String,
    key: Arc<CertifiedKey>,
}

impl Certificates {
    pub fn new(config: &Config, vault: Vault) -> Self {
        let settings = config.acme.as_ref();
        let acme = settings.map(|it| Arc::new(Acme::new(it, config, vault.clone())));
        let renewal = settings.zip(acme.clone()).map(|(settings, acme)| Renewal {
            vault: vault.clone(),
            schedule: Schedule::new(settings, config),
            authority: acme,
        });
        Self {
            vault,
            settings: config.acme.clone(),
            acme,
            renewal,
            local_ca: OnceCell::new(),
            names: RwLock::default(),
            default_names: RwLock::default(),
            warnings: Mutex::default(),
            refusals: Mutex::default(),
            ordered: RwLock::default(),
            plan_changed: Notify::new(),
            rows_changed: Notify::new(),
        }
    }

    /// Serves the names of these settings from now on. It calls no authority.
    pub async fn follow(&self, config: &Config) -> Result<(), String> {
        let names = Names::assign(config, self.settings.as_ref(), Files::read(config)?);
        let open = || self.open(config);
        self.local_ca.get_or_try_init(open).await?;
        self.log_new([names.unserved(), warnings(config, &names)].concat());
        *self.default_names.write() = default_names(config);
        if let Some(local_ca) = self.local_ca() {
            local_ca.follow(config);
        }
        *self.names.write() = names;
        self.plan_changed.notify_one();
        Ok(())
    }

    pub fn acme(&self) -> Option<&Acme> {
        self.acme.as_deref()
    }

    pub fn local_ca(&self) -> Option<&LocalCa> {
        self.local_ca.get()?.as_ref()
    }

    /// `local` is the address at which the connection arrived, and is needed only without a name.
    pub fn for_handshake(
        &self,
        name: Option<&str>,
        local: Option<IpAddr>,
    ) -> Option<Arc<CertifiedKey>> {
        let key = match name {
            Some(name) => self.resolve(name),
            None => self.resolve(&local?.to_string()).or_else(|| self.any()),
        };
        let name = name.unwrap_or("a bare address");
        if key.is_none() && self.refusals.lock().admit(name, self.vault.clock.now()) {
            tracing::warn!("refused a handshake for {name}: there is no certificate for it");
        }
        key
    }

    /// A probe dials an address and does not check the name, so any certificate lets it through.
    fn any(&self) -> Option<Arc<CertifiedKey>> {
        let names = self.default_names.read();
        names.iter().find_map(|name| self.resolve(name))
    }

    fn log_new(&self, warnings: Vec<String>) {
        let mut known = self.warnings.lock();
        for warning in warnings.iter().filter(|it| !known.contains(it)) {
            tracing::warn!("{warning}");
        }
        *known = warnings;
    }

    /// For the name in a handshake or, without one, the address that was dialled. It never orders.
    pub fn resolve(&self, name: &str) -> Option<Arc<CertifiedKey>> {
        let names = self.names.read();
        let local_leaf = || self.local_ca()?.leaf(name);
        let assigned = names.matching(name).find_map(|(entry, it)| match it {
            Assigned::File(file) => Some(file.key.clone()),
            Assigned::Acme => Some(self.ordered.read().get(entry)?.key.clone()),
            Assigned::Under(wildcard) => {
                // One that the name had before the wildcard was added serves meanwhile.
                let ordered = self.ordered.read();
                let served = ordered.get(wildcard).or_else(|| ordered.get(entry))?;
                Some(served.key.clone())
            }
            Assigned::LocalCa => local_leaf(),
            Assigned::Unserved(_) => None,
        });
        assigned.or_else(|| match &names.fallback {
            Some(file) if self.local_ca().is_none() || file.covers(name) => Some(file.key.clone()),
            Some(file) => local_leaf().or_else(|| Some(file.key.clone())),
            None => local_leaf(),
        })
    }

    /// Whether a handshake for this name gets a certificate that lists it.
    pub fn covers(&self, name: &str) -> bool {
        let Some(served) = self.resolve(name) else {
            return false;
        };
        let Some(Ok(leaf)) = served.cert.first().map(webpki::EndEntityCert::try_from) else {
            return false;
        };
        let name = ServerName::try_from(name);
        name.is_ok_and(|name| leaf.verify_is_valid_for_subject_name(&name).is_ok())
    }

    /// In the order of the names. Empty without HTTPS.
    pub async fn status(&self) -> Result<Vec<NameStatus>, store::Error> {
        let mut rows = Vec::new();
        if self.renewal.is_some() {
            rows = self.vault.store.read().await?.certificates().await?;
        }
        let mut names = self.names.read().status(&rows, self.vault.clock.now());
        add_root_end(&mut names, self.local_ca().and_then(LocalCa::ends_at));
        Ok(names)
    }

    /// Ends the back-off of each failed order, or of the one that `name` depends on. Whichever
    /// node runs takes it up.
    pub async fn retry(&self, name: Option<&str>) -> Result<Vec<(String, Retry)>, store::Error> {
        let name = name.map(str::to_ascii_lowercase);
        let wildcard = name.as_deref().and_then(wildcard_over);
        let mut retries = Vec::new();
        let mut tx = self.vault.store.write().await?;
        for mut row in tx.certificates().await? {
            let is_named = name.iter().chain(&wildcard).any(|it| *it == row.name);
            if row.failures > 0 && (is_named || name.is_none()) {
                let retry = schedule::retry(&mut row, self.vault.clock.now());
                tx.save_certificate(&row).await?;
                retries.push((row.name, retry));
            }
        }
        tx.commit().await?;
        Ok(retries)
    }

    /// Waits until an order of any node has begun or ended. Only one task may wait.
    pub async fn stored_state_changed(&self) {
        self.rows_changed.notified().await;
    }

    /// Orders, renews, and follows other nodes, until it is dropped.
    pub async fn run(&self) {
        if let Some(renewal) = &self.renewal {
            tokio::join!(self.follow_store(), self.renew(renewal));
        }
    }

    /// Reads what the store holds, before the first handshake.
    async fn open(&self, config: &Config) -> Result<Option<LocalCa>, String> {
        if self.renewal.is_some() {
            self.load().await.map_err(|error| error.to_string())?;
        }
        if !config.local_ca {
            return Ok(None);
        }
        LocalCa::open(self.vault.clone()).await.map(Some)
    }

    async fn follow_store(&self) {
        loop {
            self.vault.store.cache.certificates_changed.notified().await;
            while let Err(error) = self.load().await {
                tracing::debug!("cannot read the certificates: {error}");
                sleep(STORE_RETRY_PAUSE).await;
            }
            self.plan_changed.notify_one();
            self.rows_changed.notify_one();
        }
    }

    async fn renew(&self, renewal: &Renewal) {
        if let Err(error) = renewal.end_outdated_waits().await {
            tracing::warn!("cannot read the state of certificates: {error}");
        }
        loop {
            let names = self.names.read().ordered();
            match renewal.step(&names).await {
                Ok(Some(next)) => self.wait_until(next).await,
                Ok(None) => self.plan_changed.notified().await,
                Err(error) => {
                    tracing::debug!("cannot renew certificates: {error}");
                    sleep(STORE_RETRY_PAUSE).await;
                }
            }
        }
    }

    /// Or until the plan changes. Timers stand still while a machine sleeps, so this looks at the
    /// wall clock at each tick.
    async fn wait_until(&self, time: Timestamp) {
        while self.vault.clock.now() < time {
            tokio::select! {
                () = self.vault.store.tick() => {}
                () = self.plan_changed.notified() => return,
            }
        }
    }

    async fn load(&self) -> Result<(), store::Error> {
        let mut conn = self.vault.store.read().await?;
        let mut ordered = HashMap::new();
        for CertificateRow { name, chain, .. } in conn.certificates().await? {
            let Some(chain) = chain else { continue };
            let mut served = self.ordered.read().get(&name).cloned();
            if served.as_ref().is_none_or(|served| served.chain != chain) {
                let sealed_key = conn.certificate_secret(&key_name(&name)).await?;
                // A renewal between the two reads gives a mismatch, and then another load.
                match self.unseal(&name, chain, &sealed_key.unwrap_or_default()) {
                    Ok(new) => served = Some(new),
                    Err(why) => tracing::warn!("cannot use the certificate for {name}: {why}"),
                }
            }
            ordered.extend(served.map(|served| (name, served)));
        }
        *self.ordered.write() = ordered;
        Ok(())
    }

    fn unseal(&self, name: &str, chain: String, sealed_key: &str) -> Result<Ordered, String> {
        let key = self.vault.sealer.open_for(&key_name(name), sealed_key);
        let key = key.ok_or("the secret key does not open its key")?;
        let certificate = Certificate { chain, key };
        Ok(Ordered {
            key: Arc::new(certified_key(&certificate)?),
            chain: certificate.chain,
        })
    }
}

fn default_names(config: &Config) -> Vec<String> {
    let sign_in_host = config.public_url.iter().map(|url| &url.host);
    let of_apps = config.apps.iter().filter_map(|app| app.host.as_ref());
    let hosts = sign_in_host.chain(of_apps);
    // Any label of a wildcard leads to its certificate.
    hosts
        .map(|host| host.bare_name().replace('*', "www"))
        .collect()
}

/// Like [`Certificates::status`], for a command that has the settings and the rows.
pub(crate) fn status_of(
    config: &Config,
    rows: &[CertificateRow],
    now: Timestamp,
) -> Vec<NameStatus> {
    let files = Files::read(config).unwrap_or_default();
    Names::assign(config, config.acme.as_ref(), files).status(rows, now)
}

#[async_trait]
impl Authority for Acme {
    async fn order(
        &self,
        name: &str,
        replaces: Option<&str>,
        failures: u32,
    ) -> Result<Issued, Failure> {
        Acme::order(self, name, replaces, failures).await
    }

    async fn renewal_window(&self, chain: &str) -> Result<Option<Window>, Failure> {
        Acme::renewal_window(self, chain).await
    }
}

#[cfg(test)]
impl Certificates {
    /// Others on the same store, which order from `authority`.
    pub fn with_authority(&self, config: &Config, authority: Arc<dyn Authority>) -> Self {
        let mut certificates = Self::new(config, self.vault.clone());
        certificates.renewal.as_mut().unwrap().authority = authority;
        certificates
    }

    /// Does what [`Self::run`] would do at the present time, and returns.
    pub async fn catch_up(&self) {
        let renewal = self.renewal.as_ref().unwrap();
        renewal.end_outdated_waits().await.unwrap();
        let names = self.names.read().ordered();
        for _ in 0..20 {
            let next = renewal.step(&names).await.unwrap();
            if next.is_none_or(|next| self.vault.clock.now() < next) {
                return self.load().await.unwrap();
            }
        }
        panic!("renewal does not come to rest");
    }
}
