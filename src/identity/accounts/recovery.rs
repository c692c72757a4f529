//! Links that set a password: asked for by mail, or made by an admin. None of them passes a second factor.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::writer::Ends;
use crate::identity::sign_in::devices::{Device, IfUnknown};
use crate::identity::{AddressLimit, Admin, Error, Identity, Result};
use crate::model::{Account, DAY, Digest, HOUR, Role, Secret, Source};
use crate::outside::mail::Letter;
use crate::store::{Conn, Purpose, Ticket, Tx};

const FLOOR: Duration = Duration::from_millis(500);
const MAILS_AN_HOUR: usize = 3;

/// What a link holds only as long as.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Terms {
    /// The account's token version.
    Unchanged(i64),
    /// Besides, the admin who made it must still be able to.
    ByAdmin { token_version: i64, admin: Uuid },
}

impl Identity {
    pub fn sends_mail(&self) -> bool {
        self.mailer.is_some()
    }

    /// Answers alike, and no sooner than in half a second, whether or not the address is known.
    /// Returns the link only under `danger_show_reset_link`.
    pub async fn request_reset(&self, source: &Source, email: &str) -> Result<Option<Secret>> {
        self.knock(AddressLimit::Attempts, source).await?;
        let email = crate::identity::names::email(email)?;
        let (link, ()) = tokio::join!(self.mail_reset(source, &email), tokio::time::sleep(FLOOR));
        Ok(link?.filter(|_| self.danger_show_reset_link))
    }

    /// An account without a password signs in elsewhere, and a mail must not give it a way around that.
    async fn mail_reset(&self, source: &Source, email: &str) -> Result<Option<Secret>> {
        let mut tx = self.store.write().await?;
        let account = tx.account_named(email).await?;
        let Some(account) = account.filter(|it| it.email.is_some() && it.password_hash.is_some() && !it.disabled)
        else {
            return Ok(None);
        };
        let subject = format!("mail:{}", account.id);
        let mut sent = tx.failures(&subject).await?;
        sent.recent.retain(|at| self.now() < *at + HOUR);
        if sent.recent.len() >= MAILS_AN_HOUR || !self.sends_mail() && !self.danger_show_reset_link {
            return Ok(None);
        }
        sent.recent.push(self.now());
        tx.save_failures(&subject, Some(account.id), &sent).await?;
        let link = self.reset_link(&mut tx, &account, HOUR, None).await?;
        tx.audit(self.event("reset_requested", Some(&account), source)).await?;
        tx.commit().await?;
        let (name, link_text) = (&account.username, link.expose());
        let text = format!(
            "Someone asked to reset the password of {name}.\n\nTo choose a new one, open this link within an hour:\n\n\
             {link_text}\n\nIf that was not you, ignore this mail. Nothing has changed.\n"
        );
        self.mail(&account, "Reset your password", text);
        Ok(Some(link))
    }

    /// Good for a day or, as the invitation of an account that has no password yet, for a week.
    /// It is a bare path if the settings name no address for links.
    pub async fn make_reset_link(&self, admin: &Admin, id: Uuid) -> Result<Secret> {
        admin.require_other(id)?;
        let (mut tx, account) = self.begin_over(admin, id).await?;
        let life = if account.password_hash.is_some() { DAY } else { DAY * 7 };
        let link = self.reset_link(&mut tx, &account, life, admin.account()).await?;
        self.commit_for(tx, admin, "reset_link_made", &account).await.map(|()| link)
    }

    /// Makes an account without a password, and the link that gives it one. Mails that if it can, and says whether.
    pub async fn invite(&self, admin: &Admin, new: crate::identity::NewAccount) -> Result<(Account, Secret, bool)> {
        let account = self.add_account(admin, new).await?;
        let link = self.make_reset_link(admin, account.id).await?;
        let (name, link_text) = (&account.username, link.expose());
        let text = format!(
            "You have been given the account {name}.\n\nTo choose its password, open this link within a week:\n\n{link_text}\n"
        );
        self.mail(&account, "You are invited", text);
        let was_mailed = self.sends_mail() && account.email.is_some();
        Ok((account, link, was_mailed))
    }

    /// Whose password the link would set.
    pub async fn reset_subject(&self, token: &str) -> Result<Account> {
        self.linked_account(&mut self.store.read().await?, token).await
    }

    /// Ends the account's sessions and keys. It also unlocks the account, unless wrong codes are among its failures.
    pub async fn reset_password(
        &self,
        source: &Source,
        device: &Device,
        limit: AddressLimit,
        token: &str,
        password: &Secret,
    ) -> Result<()> {
        self.knock(limit, source).await?;
        self.check_new_password("new_password", password)?;
        self.reset_subject(token).await?;
        let hash = self.hash_new_password("new_password", password).await?;
        let mut tx = self.store.write().await?;
        let mut account = self.linked_account(&mut tx, token).await?;
        tx.void_tickets(Purpose::Reset, Some(account.id)).await?;
        let before = account.clone();
        if !self.has_wrong_codes(&mut tx, &account).await? {
            self.forget_failures(&mut tx, &account).await?;
        }
        account.password_hash = Some(hash);
        self.end_sessions(&mut tx, &mut account, Ends::SessionsAndKeys, None).await?;
        tx.audit(self.event("password_reset", Some(&account), source)).await?;
        tx.commit().await?;
        // A new mark would be new guesses at the second factor.
        let if_unknown = if account.has_second_factor() { IfUnknown::Nothing } else { IfUnknown::NewMark };
        self.renew_mark(device, &before, &account, if_unknown);
        Ok(())
    }

    async fn reset_link(
        &self,
        tx: &mut Tx<'_>,
        account: &Account,
        life: Duration,
        by: Option<&Account>,
    ) -> Result<Secret> {
        let token_version = account.token_version;
        let terms =
            by.map_or(Terms::Unchanged(token_version), |admin| Terms::ByAdmin { token_version, admin: admin.id });
        let token = Secret::generate();
        let ticket = Ticket { account: Some(account.id), data: terms, expires_at: self.now() + life };
        tx.save_ticket(Purpose::Reset, token.digest(), &ticket).await?;
        let base = self.link_base.as_ref().map(ToString::to_string).unwrap_or_default();
        Ok(format!("{base}/_doorward/reset?token={}", token.expose()).into())
    }

    async fn linked_account(&self, conn: &mut Conn, token: &str) -> Result<Account> {
        let ticket =
            conn.ticket::<Terms>(Purpose::Reset, Digest::of(token), self.now()).await?.ok_or(Error::BadLink)?;
        let account = conn.account(ticket.account.unwrap_or_default()).await?;
        let account = account.filter(|account| !account.disabled).ok_or(Error::BadLink)?;
        let holds = match ticket.data {
            Terms::Unchanged(token_version) => account.token_version == token_version,
            Terms::ByAdmin { token_version, admin } => {
                let admin = conn.account(admin).await?;
                account.token_version == token_version && admin.is_some_and(|admin| administers(&admin, &account))
            }
        };
        if holds { Ok(account) } else { Err(Error::BadLink) }
    }

    fn mail(&self, account: &Account, subject: &'static str, text: String) {
        if let (Some(mailer), Some(to)) = (&self.mailer, account.email.clone()) {
            mailer.send(Letter { to, subject, text: text.into(), date: self.now() });
        }
    }
}

fn administers(admin: &Account, account: &Account) -> bool {
    let is_above = match admin.role {
        Role::SuperAdmin => true,
        Role::OrgAdmin => admin.organization == account.organization && account.role < Role::OrgAdmin,
        _ => false,
    };
    is_above && !admin.disabled
}
