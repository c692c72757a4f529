//! Links that set a password: asked for by mail, or made by an admin.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::administration::Accounts;
use crate::identity::audit::Audit;
use crate::identity::policy::Policy;
use crate::identity::sign_in::address_limit::AddressLimits;
use crate::identity::transactions::Transactions;
use crate::identity::{AddressLimit, Admin, Error, NewAccount, Result, names};
use crate::model::{Account, Clock, DAY, HOUR, Origin, Secret, Source};
use crate::outside::mail::{Letter, Mailer};
use crate::store::{Purpose, Store, Ticket, Tx};

/// Hides from the timing of a reply whether an address is known.
const MIN_RESPONSE_TIME: Duration = Duration::from_millis(500);
const MAILS_PER_HOUR: usize = 3;

/// What must stay true for a link to be valid.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum Terms {
    /// The account still has this token version.
    Unchanged(i64),
    /// The same, and the admin who made the link still administers the account.
    ByAdmin { token_version: i64, admin: Uuid },
}

/// Makes and mails the links that set a password.
pub(crate) struct ResetLinks {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) mailer: Option<Arc<Mailer>>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) transactions: Arc<Transactions>,
    pub(in crate::identity) address_limits: Arc<AddressLimits>,
    pub(in crate::identity) accounts: Arc<Accounts>,
    pub(in crate::identity) policy: Arc<Policy>,
    pub(in crate::identity) link_base: Option<Origin>,
    pub(in crate::identity) danger_show_reset_link: bool,
}

impl ResetLinks {
    pub fn sends_mail(&self) -> bool {
        self.mailer.is_some()
    }

    /// Answers alike, and no sooner than in half a second, whether or not the address is known.
    /// Returns the link only under `danger_show_reset_link`.
    pub async fn request(&self, source: &Source, email: &str) -> Result<Option<Secret>> {
        self.address_limits
            .throttle(AddressLimit::Attempts, source)
            .await?;
        let email = names::email(email)?;
        let delay = tokio::time::sleep(MIN_RESPONSE_TIME);
        let (link, ()) = tokio::join!(self.mail_reset(source, &email), delay);
        let link = link?;
        if self.danger_show_reset_link {
            Ok(link)
        } else {
            Ok(None)
        }
    }

    /// Makes a link that is valid for a day or, as the invitation of an account that has no
    /// password yet, for a week. It is a bare path if the settings name no address for links.
    pub async fn make(&self, admin: &Admin, id: Uuid) -> Result<Secret> {
        admin.require_other(id)?;
        let (mut tx, account) = self.transactions.begin_on_account(admin, id).await?;
        let life = if account.password_hash.is_some() {
            DAY
        } else {
            DAY * 7
        };
        let link = self
            .store_link(&mut tx, &account, life, admin.account())
            .await?;
        self.transactions
            .commit_for(tx, admin, "reset_link_made", &account)
            .await?;
        Ok(link)
    }

    /// Makes an account without a password, and the link that gives it one. The third value says
    /// whether the link was mailed.
    pub async fn invite(&self, admin: &Admin, new: NewAccount) -> Result<(Account, Secret, bool)> {
        let account = self.accounts.add(admin, new).await?;
        let link = self.make(admin, account.id).await?;
        self.mail(
            &account,
            "You are invited",
            invitation_text(&account, &link),
        );
        let was_mailed = self.sends_mail() && account.email.is_some();
        Ok((account, link, was_mailed))
    }

    /// Sends a mail the way that links go, and waits for the mail server. The inner error says why
    /// that failed, in words for the operator.
    pub async fn test_mail(
        &self,
        admin: &Admin,
        to: &str,
    ) -> Result<std::result::Result<(), String>> {
        admin.require_super()?;
        let Some(mailer) = &self.mailer else {
            return Err(Error::Impossible("Mail is not set up."));
        };
        let letter = Letter {
            to: names::email(to)?,
            subject: "A test mail",
            text: "An administrator sent this to test Doorward's mail settings.\n".into(),
            date: self.clock.now(),
        };
        Ok(mailer.send_now(&letter).await)
    }

    /// An account without a password signs in elsewhere, and a mail must not give it a way around
    /// that.
    async fn mail_reset(&self, source: &Source, email: &str) -> Result<Option<Secret>> {
        let mut tx = self.store.write().await?;
        let Some(account) = tx.account_named(email).await? else {
            return Ok(None);
        };
        let is_usable = account.is_usable(self.clock.now());
        if account.email.is_none() || account.password_hash.is_none() || !is_usable {
            return Ok(None);
        }
        let subject = format!("mail:{}", account.id);
        let mut sent = tx.failures(&subject).await?;
        sent.recent.retain(|at| self.clock.now() < *at + HOUR);
        let can_deliver = self.sends_mail() || self.danger_show_reset_link;
        if sent.recent.len() >= MAILS_PER_HOUR || !can_deliver {
            return Ok(None);
        }
        sent.recent.push(self.clock.now());
        tx.save_failures(&subject, Some(account.id), &sent).await?;
        let link = self.store_link(&mut tx, &account, HOUR, None).await?;
        let event = self.audit.event("reset_requested", Some(&account), source);
        tx.audit(event).await?;
        tx.commit().await?;
        self.mail(&account, "Reset your password", reset_text(&account, &link));
        Ok(Some(link))
    }

    async fn store_link(
        &self,
        tx: &mut Tx<'_>,
        account: &Account,
        life: Duration,
        by: Option<&Account>,
    ) -> Result<Secret> {
        let token_version = account.token_version;
        let terms = match by {
            Some(admin) => Terms::ByAdmin {
                token_version,
                admin: admin.id,
            },
            None => Terms::Unchanged(token_version),
        };
        let token = Secret::generate();
        let ticket = Ticket {
            account: Some(account.id),
            data: terms,
            expires_at: self.clock.now() + life,
        };
        tx.save_ticket(Purpose::Reset, token.digest(), &ticket)
            .await?;
        let base = match self.link_base.clone().or_else(|| self.policy.public_url()) {
            Some(origin) => origin.to_string(),
            None => String::new(),
        };
        let link = format!("{base}/_doorward/reset?token={}", token.expose());
        Ok(link.into())
    }

    fn mail(&self, account: &Account, subject: &'static str, text: String) {
        if let (Some(mailer), Some(to)) = (&self.mailer, account.email.clone()) {
            mailer.send(Letter {
                to,
                subject,
                text: text.into(),
                date: self.clock.now(),
            });
        }
    }
}

fn reset_text(account: &Account, link: &Secret) -> String {
    let name = &account.username;
    let link = link.expose();
    format!(
        "Someone asked to reset the password of {name}.\n\n\
         To choose a new one, open this link within an hour:\n\n\
         {link}\n\n\
         If that was not you, ignore this mail. Nothing has changed.\n"
    )
}

fn invitation_text(account: &Account, link: &Secret) -> String {
    let name = &account.username;
    let link = link.expose();
    format!(
        "You have been given the account {name}.\n\n\
         To choose its password, open this link within a week:\n\n\
         {link}\n"
    )
}
