//! Choosing `public_url` on the pages.
//!
//! A wrong address would lock everyone out, so the choice is only a proposal until the admin's own
//! browser has come in by it. The browser gets a secret at the new address, ties it to the proposal
//! at the old one, where it has its session, and then shows it at the new one again.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::handover::Handover;
use super::last_uses::LastUses;
use crate::identity::audit::Audit;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::transactions::Transactions;
use crate::identity::{Admin, Attempt, Error, Me, Result, SignedIn};
use crate::model::{AuditEntry, Clock, Digest, MINUTE, Origin, Role, Secret};
use crate::store::{Conn, Purpose, Setting, Store, Ticket, Tx};

/// Long enough to get past a browser's warning about a certificate.
const PROPOSAL_LIFE: Duration = MINUTE.saturating_mul(5);
const DIGEST_DIGITS: usize = 64;

const EXPIRED: Error = Error::Impossible(
    "This change of the sign-in address has expired, or was begun in another browser. \
     Nothing was changed.",
);
const LEADS_ELSEWHERE: Error = Error::Impossible(
    "This address reaches Doorward, but not as its sign-in address: it leads to an app with a \
     port of its own, or a proxy changes its host or scheme on the way. Nothing was changed.",
);

/// A change that waits for the browser.
#[derive(Serialize, Deserialize)]
pub(crate) struct Proposal {
    session: Uuid,
    /// The origin at which the admin made it.
    pub from: String,
    pub to: String,
    /// The digest of the secret that the browser keeps at the new address, once that is known.
    browser: Option<String>,
}

impl Proposal {
    pub fn is_bound(&self) -> bool {
        self.browser.is_some()
    }

    /// Refuses a request that did not come in by the new address, as the sign-in host.
    pub fn require_reached(&self, attempt: &Attempt, origin: &Origin) -> Result<()> {
        if attempt.for_all_apps && self.to == origin.to_string() {
            Ok(())
        } else {
            Err(LEADS_ELSEWHERE)
        }
    }
}

/// What a browser shows at the new address, in the last step.
pub(crate) struct Shown<'a> {
    pub code: &'a str,
    pub origin: &'a Origin,
    pub secrets: &'a [Secret],
    /// The session that it has there already.
    pub session: Option<Uuid>,
}

/// What the store knows of `public_url`.
pub(crate) struct StoredPublicUrl {
    /// From the settings of the server that ran last.
    pub named: Option<String>,
    pub chosen: Option<String>,
}

/// Changes and resets the `public_url` that counts where no setting names one.
pub(crate) struct ChosenPublicUrl {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) transactions: Arc<Transactions>,
    pub(in crate::identity) last_uses: Arc<LastUses>,
    pub(in crate::identity) handover: Arc<Handover>,
}

impl ChosenPublicUrl {
    pub async fn stored(&self) -> Result<StoredPublicUrl> {
        let mut conn = self.store.read().await?;
        let named = conn.setting(Setting::PublicUrl).await?;
        let chosen = conn.setting(Setting::ChosenPublicUrl).await?;
        Ok(StoredPublicUrl { named, chosen })
    }

    /// How many passkeys were made for another host name, and so would not work at `url`.
    pub async fn stranded_passkeys(&self, admin: &Admin, url: &Origin) -> Result<i64> {
        admin.require_super()?;
        let mut conn = self.store.read().await?;
        Ok(conn.count_passkeys_away_from(&url.host.name).await?)
    }

    /// Whether there is a provider, which may know Doorward by its old address.
    pub async fn has_providers(&self) -> Result<bool> {
        let mut conn = self.store.read().await?;
        let providers = conn.providers(None).await?;
        Ok(!providers.is_empty())
    }

    /// Returns the code to take to the new address. It replaces any earlier proposal.
    pub async fn propose(&self, me: &Me, from: &Origin, to: &Origin) -> Result<Secret> {
        Admin::new(me.clone(), None)?.require_super()?;
        me.require_confirmed()?;
        let proposal = Proposal {
            session: me.browser_session()?.id,
            from: from.to_string(),
            to: to.to_string(),
            browser: None,
        };
        let ticket = Ticket {
            account: Some(me.account().id),
            data: proposal,
            expires_at: self.clock.now() + PROPOSAL_LIFE,
        };
        let (tx, _) = self.transactions.begin_as_self(me).await?;
        self.replace_proposal(tx, &ticket).await
    }

    /// The proposal that this code stands for. An invented code costs no query.
    pub async fn proposal(&self, code: &str) -> Result<Proposal> {
        if !self.keyring.is_opaque_token(code) {
            return Err(EXPIRED);
        }
        let mut conn = self.store.read().await?;
        let ticket = self.ticket(&mut conn, code).await?;
        Ok(ticket.data)
    }

    /// Ties the proposal to the secret with the digest `browser`, for the session that made it.
    /// Returns the new address, and the code to take there in place of this one.
    pub async fn bind(&self, me: &Me, code: &str, browser: String) -> Result<(String, Secret)> {
        let (mut tx, _) = self.transactions.begin_as_self(me).await?;
        let mut ticket = self.ticket(&mut tx, code).await?;
        let is_authors = me.session() == Some(ticket.data.session);
        if !is_authors || ticket.data.is_bound() || browser.len() != DIGEST_DIGITS {
            return Err(EXPIRED);
        }
        ticket.data.browser = Some(browser);
        let code = self.replace_proposal(tx, &ticket).await?;
        Ok((ticket.data.to, code))
    }

    /// Makes the change. Returns a session for the new address, unless the admin's holds there.
    pub async fn finish(&self, attempt: &Attempt, shown: Shown<'_>) -> Result<Option<SignedIn>> {
        let mut tx = self.store.write().await?;
        let proposal = self.ticket(&mut tx, shown.code).await?.data;
        proposal.require_reached(attempt, shown.origin)?;
        let is_its_secret = |secret: &Secret| Some(secret.digest().to_hex()) == proposal.browser;
        if !shown.secrets.iter().any(is_its_secret) {
            return Err(EXPIRED);
        }

        let session = tx.session(proposal.session).await?.ok_or(EXPIRED)?;
        let root = self.last_uses.live_root(&mut tx, &session).await?;
        let account = tx.account(session.account).await?.ok_or(EXPIRED)?;
        let is_admin = account.role == Role::SuperAdmin && account.is_usable(self.clock.now());
        if session.revoked || root.is_none() || !is_admin {
            return Err(EXPIRED);
        }

        tx.void_tickets(Purpose::PublicUrl, None).await?;
        tx.set(Setting::ChosenPublicUrl, &proposal.to).await?;
        let event = AuditEntry {
            actor: Some(account.username.clone()),
            ..self.audit.event("public_url_chosen", None, &attempt.source)
        };
        tx.audit(event.detail(&proposal.to)).await?;
        if shown.session == Some(session.id) {
            tx.commit().await?;
            return Ok(None);
        }
        let signed_in = self
            .handover
            .issue_derived(&mut tx, account, &session, attempt)
            .await?;
        tx.commit().await?;
        Ok(Some(signed_in))
    }

    /// Forgets the chosen address, and any proposal. Returns the address, if there was one.
    pub async fn reset(&self, admin: &Admin) -> Result<Option<String>> {
        admin.require_super()?;
        let mut tx = self.transactions.begin_as_admin(admin).await?;
        tx.void_tickets(Purpose::PublicUrl, None).await?;
        let chosen = tx.setting(Setting::ChosenPublicUrl).await?;
        if let Some(url) = &chosen {
            tx.unset(Setting::ChosenPublicUrl).await?;
            let event = self.audit.admin_event(admin, "public_url_reset", None);
            tx.audit(event.detail(url)).await?;
        }
        tx.commit().await?;
        Ok(chosen)
    }

    async fn ticket(&self, conn: &mut Conn, code: &str) -> Result<Ticket<Proposal>> {
        let now = self.clock.now();
        let ticket = conn
            .ticket(Purpose::PublicUrl, Digest::of(code), now)
            .await?;
        ticket.ok_or(EXPIRED)
    }

    async fn replace_proposal(&self, mut tx: Tx<'_>, ticket: &Ticket<Proposal>) -> Result<Secret> {
        let code = self.keyring.opaque_token();
        tx.void_tickets(Purpose::PublicUrl, None).await?;
        tx.save_ticket(Purpose::PublicUrl, code.digest(), ticket)
            .await?;
        tx.commit().await?;
        Ok(code)
    }
}
