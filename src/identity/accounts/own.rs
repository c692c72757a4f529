//! What people do with their own account.

use std::sync::Arc;

use super::passwords::Passwords;
use super::usernames::Usernames;
use super::writer::{AccountWriter, EndSessions, Revoke};
use crate::identity::backends::Backends;
use crate::identity::policy::Policy;
use crate::identity::transactions::Transactions;
use crate::identity::{Error, Me, Result, names};
use crate::model::{Account, Secret, name_key};

/// Each field that is `None` stays as it is.
#[derive(Default)]
pub(crate) struct Profile {
    pub username: Option<String>,
    /// Empty to remove it.
    pub full_name: Option<String>,
    pub language: Option<String>,
}

impl Profile {
    /// Returns the name that the account gives up, if any.
    pub(in crate::identity) fn apply(self, account: &mut Account) -> Result<Option<String>> {
        if let Some(name) = self.full_name {
            account.full_name = names::label("full_name", &name, 255)?;
        }
        if let Some(language) = self.language {
            let language = names::label("language", &language, 10)?;
            account.language = language.unwrap_or_else(|| "en".into());
        }
        let Some(name) = self.username else {
            return Ok(None);
        };
        let username = names::username(&name)?;
        let former = std::mem::replace(&mut account.username, username);
        if name_key(&former) == name_key(&name) {
            return Ok(None);
        }
        Ok(Some(former))
    }
}

/// Changes the caller's own profile and password.
pub(crate) struct OwnAccount {
    pub(in crate::identity) policy: Arc<Policy>,
    pub(in crate::identity) backends: Backends,
    pub(in crate::identity) transactions: Arc<Transactions>,
    pub(in crate::identity) passwords: Arc<Passwords>,
    pub(in crate::identity) usernames: Arc<Usernames>,
    pub(in crate::identity) account_writer: Arc<AccountWriter>,
}

impl OwnAccount {
    pub async fn update(&self, me: &Me, profile: Profile) -> Result<Account> {
        let is_backend_name = match &profile.username {
            Some(name) => self.backends.has_name(name, Some(me.account().id)).await?,
            None => false,
        };
        let (mut tx, mut account) = self.transactions.begin_as_self(me).await?;
        let former_name = profile.apply(&mut account)?;
        if account.username != me.account().username && !self.policy.allows_self_rename() {
            return Err(Error::Forbidden(
                "Apps know you by your username, so only an administrator can change it.",
            ));
        }
        if let Some(former) = former_name {
            let verified_email = if account.email_verified {
                account.email.as_deref()
            } else {
                None
            };
            let may_choose = self
                .usernames
                .may_choose(&mut tx, &account.username, verified_email)
                .await?;
            if !may_choose || is_backend_name {
                return Err(Error::Conflict(
                    "That username was in use before, or a rule or an app knows it. \
                     Only an administrator can assign it.",
                ));
            }
            tx.retire_name(&former).await?;
        }
        self.account_writer.save(&mut tx, &mut account).await?;
        self.transactions
            .commit_as(tx, me, "profile_changed", &account)
            .await?;
        Ok(account)
    }

    /// Ends the account's keys and sessions, unless `ending` spares the caller's.
    pub async fn change_password(
        &self,
        me: &Me,
        password: &Secret,
        ending: EndSessions,
    ) -> Result<()> {
        me.require_confirmed()?;
        let hash = self.passwords.hash_new("new_password", password).await?;
        let (mut tx, mut account) = self.transactions.begin_as_self(me).await?;
        account.password_hash = Some(hash);
        let spared = ending.spared(me);
        self.account_writer
            .end_sessions(&mut tx, &mut account, Revoke::SessionsAndKeys, spared)
            .await?;
        self.transactions
            .commit_as(tx, me, "password_changed", &account)
            .await
    }
}
