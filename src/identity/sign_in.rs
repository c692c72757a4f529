//! The one way to a session. Throttles, lockout, account state and audit sit inside it, so no door can skip one.

use std::time::Duration;

use uuid::Uuid;

use super::{AddressLimit, Error, Identity, Result};
use crate::model::{Account, DAY, Secret, Session, SessionKind, Source};
use crate::store::Tx;

/// What differs between the ways in.
#[derive(Clone, Copy)]
pub(crate) struct Door {
    pub kind: SessionKind,
    pub lifetime: Duration,
    pub limit: AddressLimit,
}

impl Door {
    pub const PAGES: Self =
        Self { kind: SessionKind::Browser, lifetime: DAY.saturating_mul(30), limit: AddressLimit::Failures };
}

/// Who is knocking, and where.
pub(crate) struct Attempt {
    pub door: Door,
    pub source: Source,
    /// The mark that an earlier sign-in left in this browser.
    pub device: Option<String>,
}

pub(crate) struct SignedIn {
    pub secret: Secret,
    pub device: Secret,
}

/// An account that has passed every check. Nothing else can be turned into a session.
pub(super) struct Proven {
    account: Account,
}

impl Proven {
    /// For an account whose password its holder chose in this very request.
    pub(super) fn just_made(account: Account) -> Self {
        Self { account }
    }
}

impl Identity {
    pub async fn sign_in(&self, attempt: &Attempt, name: &str, password: &Secret) -> Result<SignedIn> {
        let Attempt { door, source, device } = attempt;
        self.addresses.check(door.limit, source.address, self.now())?;
        let found = self.store.read().await?.account_named(name).await?;
        let found = found.filter(|account| !account.confined_away_from(&source.app));
        let matches =
            self.hasher.verify(password, found.as_ref().and_then(|found| found.password_hash.as_ref())).await?;

        // Judged after the hash and under the write lock, so each guess sees the failures of all before it.
        let mut tx = self.store.write().await?;
        self.addresses.check(door.limit, source.address, self.now())?;
        let account = match &found {
            Some(found) => tx.account(found.id).await?,
            None => None,
        };
        let tally = self.tally(&mut tx, name, account.as_ref(), device.as_deref()).await;
        let unchanged =
            |account: &Account| found.as_ref().is_some_and(|found| found.token_version == account.token_version);
        let (tally, account) = match (tally, account) {
            (Ok(tally), Some(account)) if matches && unchanged(&account) => (tally, account),
            (tally, account) => {
                self.addresses.count(door.limit, source.address, self.now());
                let locks = self.count_failure(&mut tx, tally?).await?;
                let why = if account.is_some() { "wrong password" } else { "unknown name" };
                tx.audit(self.event("sign_in_failed", account.as_ref(), source).detail(why)).await?;
                if locks && account.is_some() {
                    tx.audit(self.event("locked", account.as_ref(), source)).await?;
                }
                tx.commit().await?;
                return Err(Error::WrongCredentials);
            }
        };
        if account.disabled {
            self.addresses.count(door.limit, source.address, self.now());
            tx.audit(self.event("sign_in_failed", Some(&account), source).detail("disabled")).await?;
            tx.commit().await?;
            return Err(Error::Disabled);
        }
        self.clear_failures(&mut tx, tally).await?;
        self.issue(tx, Proven { account }, attempt).await
    }

    pub(super) async fn issue(&self, mut tx: Tx<'_>, proven: Proven, attempt: &Attempt) -> Result<SignedIn> {
        let (Proven { account }, Attempt { door, source, .. }) = (proven, attempt);
        let (now, secret) = (self.now(), self.keyring.opaque_token());
        let session = Session {
            id: Uuid::new_v4(),
            account: account.id,
            app: source.app.clone(),
            kind: door.kind,
            two_factor: false,
            address: source.address.map(|address| address.to_string()),
            user_agent: source.user_agent.clone(),
            created_at: now,
            last_seen_at: now,
            expires_at: now + door.lifetime,
            revoked: false,
        };
        tx.insert_session(&session, secret.digest()).await?;
        tx.save_account(&Account { last_sign_in: Some(now), ..account.clone() }).await?;
        tx.audit(self.event("sign_in", Some(&account), source)).await?;
        tx.commit().await?;
        Ok(SignedIn { secret, device: self.device_mark(&account) })
    }
}
