//! Links that set a password: asked for by mail, or made by an admin. None of them passes a second factor.

use std::time::Duration;

use uuid::Uuid;

use super::accounts::Ends;
use super::{AddressLimit, Admin, Error, Identity, Result};
use crate::model::{Account, DAY, Digest, HOUR, Secret, Source};
use crate::outside::mail::Letter;
use crate::store::{Conn, Purpose, Ticket, Tx};

const FLOOR: Duration = Duration::from_millis(500);
const MAILS_AN_HOUR: usize = 3;

impl Identity {
    pub fn sends_mail(&self) -> bool {
        self.mailer.is_some()
    }

    /// Answers alike, and no sooner than in half a second, whether or not the address is known.
    /// Returns the link only under `danger_show_reset_link`.
    pub async fn request_reset(&self, source: &Source, email: &str) -> Result<Option<Secret>> {
        self.knock(AddressLimit::Attempts, source).await?;
        let email = super::names::email(email)?;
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
        let link = self.reset_link(&mut tx, &account, HOUR).await?;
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
        let link =
            self.reset_link(&mut tx, &account, if account.password_hash.is_some() { DAY } else { DAY * 7 }).await?;
        self.commit_for(tx, admin, "reset_link_made", &account).await.map(|()| link)
    }

    /// Makes an account without a password, and the link that gives it one. Mails that if it can, and says whether.
    pub async fn invite(&self, admin: &Admin, new: super::NewAccount) -> Result<(Account, Secret, bool)> {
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

    /// Also unlocks the account, and ends its sessions and keys.
    pub async fn reset_password(
        &self,
        source: &Source,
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
        tx.clear_account_failures(account.id).await?;
        account.password_hash = Some(hash);
        self.end_sessions(&mut tx, &mut account, Ends::SessionsAndKeys, None).await?;
        tx.audit(self.event("password_reset", Some(&account), source)).await?;
        Ok(tx.commit().await?)
    }

    async fn reset_link(&self, tx: &mut Tx<'_>, account: &Account, life: Duration) -> Result<Secret> {
        let token = Secret::generate();
        let ticket = Ticket { account: Some(account.id), data: account.token_version, expires_at: self.now() + life };
        tx.save_ticket(Purpose::Reset, token.digest(), &ticket).await?;
        let base = self.link_base.as_ref().map(ToString::to_string).unwrap_or_default();
        Ok(format!("{base}/_doorward/reset?token={}", token.expose()).into())
    }

    async fn linked_account(&self, conn: &mut Conn, token: &str) -> Result<Account> {
        let ticket = conn.ticket::<i64>(Purpose::Reset, Digest::of(token), self.now()).await?.ok_or(Error::BadLink)?;
        let account = conn.account(ticket.account.unwrap_or_default()).await?;
        account.filter(|account| !account.disabled && account.token_version == ticket.data).ok_or(Error::BadLink)
    }

    fn mail(&self, account: &Account, subject: &'static str, text: String) {
        if let (Some(mailer), Some(to)) = (&self.mailer, account.email.clone()) {
            mailer.send(Letter { to, subject, text: text.into(), date: self.now() });
        }
    }
}
