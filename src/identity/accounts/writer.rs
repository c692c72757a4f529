//! The steps that every change of an account goes through.

use std::sync::Arc;

use uuid::Uuid;

use super::passwords::Passwords;
use crate::identity::audit::Audit;
use crate::identity::{Error, Me, Result, names};
use crate::model::{Account, Clock, FIRST_ORGANIZATION, Role, Secret, Source, Switch, Timestamp};
use crate::store::{Purpose, Setting, Tx};

/// The fields of an account that is to be made, not yet checked.
pub(crate) struct NewAccount {
    pub username: String,
    pub email: Option<String>,
    pub full_name: Option<String>,
    /// Without a password, the account waits for its holder to follow an invitation.
    pub password: Option<Secret>,
    pub role: Role,
    pub organization: Option<Uuid>,
    pub groups: Vec<String>,
    pub confined_to: Option<String>,
    pub expires_at: Option<Timestamp>,
}

impl NewAccount {
    /// A viewer in the first organization.
    pub fn new(username: impl Into<String>, password: Option<Secret>) -> Self {
        Self {
            username: username.into(),
            email: None,
            full_name: None,
            password,
            role: Role::Viewer,
            organization: Some(FIRST_ORGANIZATION),
            groups: Vec::new(),
            confined_to: None,
            expires_at: None,
        }
    }
}

/// Which credentials [`AccountWriter::end_sessions`] revokes.
#[derive(PartialEq)]
pub(in crate::identity) enum Revoke {
    Sessions,
    SessionsAndKeys,
}

/// Which of their sessions end when people change their own password or second factor.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum EndSessions {
    All,
    AllButThisOne,
}

impl EndSessions {
    pub(in crate::identity) fn spared(self, me: &Me) -> Option<Uuid> {
        match self {
            Self::All => None,
            Self::AllButThisOne => me.session(),
        }
    }
}

/// The steps that every new or changed account goes through.
pub(crate) struct AccountWriter {
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) passwords: Arc<Passwords>,
}

impl AccountWriter {
    /// Checks the fields and hashes the password. Nothing is stored yet.
    pub async fn prepare(&self, new: NewAccount) -> Result<Account> {
        let username = names::username(&new.username)?;
        let mut account = Account::new(&username, self.clock.now());
        account.email = new.email.as_deref().map(names::email).transpose()?;
        account.email_verified = account.email.is_some();
        account.full_name = names::label("full_name", &new.full_name.unwrap_or_default(), 255)?;
        account.groups = names::groups(new.groups)?;
        account.confined_to =
            names::label("confined_to", &new.confined_to.unwrap_or_default(), 64)?;
        account.role = new.role;
        account.organization = new.organization;
        account.expires_at = new.expires_at;
        if account.has_ended(account.created_at) {
            return Err(Error::invalid(
                "expires_at",
                "The end date must lie in the future.",
            ));
        }
        if let Some(password) = &new.password {
            let hash = self.passwords.hash_new("password", password).await?;
            account.password_hash = Some(hash);
        }
        Ok(account)
    }

    /// Every new or changed account is stored through here, but for an import's ordinary ones,
    /// which go in by the batch.
    pub async fn save(&self, tx: &mut Tx<'_>, account: &mut Account) -> Result<()> {
        if account.confined_to.is_some() && account.role >= Role::OrgAdmin {
            return Err(Error::invalid(
                "confined_to",
                "An administrator cannot be confined to one app.",
            ));
        }
        names::ensure_free(tx, account).await?;
        account.updated_at = self.clock.now();
        tx.save_account(account).await?;
        self.close_app_of(tx, account).await?;
        if account.role == Role::SuperAdmin && tx.setting(Setting::SetupDone).await?.is_none() {
            close_setup(tx).await?;
        }
        Ok(())
    }

    /// Voids the sessions, pending sign-ins and reset links that were issued to the account so far,
    /// and saves it.
    pub async fn end_sessions(
        &self,
        tx: &mut Tx<'_>,
        account: &mut Account,
        ends: Revoke,
        except: Option<Uuid>,
    ) -> Result<()> {
        account.token_version += 1;
        drop_passkeys_with_shared_password(tx, account).await?;
        tx.revoke_sessions(account.id, except).await?;
        if ends == Revoke::SessionsAndKeys {
            tx.revoke_keys(account.id).await?;
        }
        let may_share = account.role == Role::SuperAdmin && !account.disabled;
        if ends == Revoke::SessionsAndKeys || !may_share {
            tx.delete_guest_links_made_by(account.id).await?;
        }
        self.save(tx, account).await
    }

    /// An app that has a shared password never stands open, whichever way the password was set.
    pub async fn close_app_of(&self, tx: &mut Tx<'_>, account: &Account) -> Result<()> {
        let holds_password = account.shared && account.password_hash.is_some();
        if !holds_password {
            return Ok(());
        }
        let Some(app) = &account.confined_to else {
            return Ok(());
        };
        if tx.setting(Setting::Open(app)).await?.is_some() {
            tx.unset(Setting::Open(app)).await?;
            let source = Source {
                app: app.clone(),
                ..Source::default()
            };
            let event = self.audit.event("auth_switched_on", None, &source);
            tx.audit(event).await?;
        }
        Ok(())
    }
}

/// Closes setup for good, and switches sign-in on for the apps that skipped it.
async fn close_setup(tx: &mut Tx<'_>) -> Result<()> {
    tx.set(Setting::SetupDone, "true").await?;
    tx.void_tickets(Purpose::Setup, None).await?;
    tx.close_apps(Switch::Skipped.as_str()).await?;
    Ok(())
}

/// An earlier release let a shared account add passkeys. They were added by whoever knew the
/// password, and go with it.
async fn drop_passkeys_with_shared_password(tx: &mut Tx<'_>, account: &mut Account) -> Result<()> {
    if !account.shared || !account.has_passkey {
        return Ok(());
    }
    let stored = tx.account(account.id).await?;
    if stored.is_some_and(|stored| stored.password_hash != account.password_hash) {
        tx.delete_passkeys(account.id, None).await?;
        account.has_passkey = false;
        if account.totp_secret.is_none() {
            account.backup_codes = None;
        }
    }
    Ok(())
}
