//! What admins do to accounts. Rank and organization are checked here, under the write lock.

use std::sync::Arc;

use uuid::Uuid;

use super::passwords::Passwords;
use super::writer::{AccountWriter, Ends};
use crate::identity::audit::Audit;
use crate::identity::factors::codes::erase_second_factors;
use crate::identity::sign_in::attempt::new_session;
use crate::identity::sign_in::lockout::Lockout;
use crate::identity::transactions::Transactions;
use crate::identity::{
    AccountFilter, Admin, Attempt, Door, Error, Me, NewAccount, Profile, Result, names,
};
use crate::model::{Account, Caller, Clock, Paged, Paging, Proof, Role, Secret, Source};
use crate::store::{Purpose, Store, Tx};

/// Each field that is `None` stays as it is.
#[derive(Default)]
pub(crate) struct Changes {
    pub profile: Profile,
    /// Empty to remove it.
    pub email: Option<String>,
    pub role: Option<Role>,
    pub disabled: Option<bool>,
    pub organization: Option<Option<Uuid>>,
    pub groups: Option<Vec<String>>,
    /// Empty to lift the confinement.
    pub confined_to: Option<String>,
    /// The caller, once they have shown their password or passkey. A change of their own email takes that.
    pub confirmed: Option<Me>,
}

/// What admins do to accounts.
pub(crate) struct Accounts {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) transactions: Arc<Transactions>,
    pub(in crate::identity) lockout: Arc<Lockout>,
    pub(in crate::identity) passwords: Arc<Passwords>,
    pub(in crate::identity) account_writer: Arc<AccountWriter>,
}

impl Accounts {
    pub async fn add(&self, admin: &Admin, new: NewAccount) -> Result<Account> {
        admin.require_reach(new.organization)?;
        admin.require_above(new.role)?;
        let mut account = self.account_writer.prepare(new).await?;
        let mut tx = self.transactions.begin_for(admin).await?;
        require_organization(&mut tx, account.organization).await?;
        self.account_writer.save(&mut tx, &mut account).await?;
        self.transactions
            .commit_for(tx, admin, "account_created", &account)
            .await
            .map(|()| account)
    }

    pub async fn list(
        &self,
        admin: &Admin,
        filter: AccountFilter,
        paging: Paging,
    ) -> Result<Paged<Account>> {
        let filter = AccountFilter {
            organization: admin.only_organization().or(filter.organization),
            ..filter
        };
        Ok(self.store.read().await?.accounts(filter, paging).await?)
    }

    pub async fn get(&self, admin: &Admin, id: Uuid) -> Result<Account> {
        let account = self
            .store
            .read()
            .await?
            .account(id)
            .await?
            .ok_or(Error::NotFound("account"))?;
        admin.require_reach(account.organization).map(|()| account)
    }

    pub async fn named(&self, name: &str) -> Result<Account> {
        self.store
            .read()
            .await?
            .account_named(name)
            .await?
            .ok_or(Error::NotFound("account"))
    }

    /// The account as the gate would see it just after a sign-in at `app`. It has no credential, and opens nothing.
    pub async fn simulate_sign_in(&self, admin: &Admin, name: &str, app: &str) -> Result<Caller> {
        let account = self.named(name).await?;
        admin
            .require_reach(account.organization)
            .map_err(|_| Error::NotFound("account"))?;
        let organization = self
            .store
            .read()
            .await?
            .organization(account.organization.unwrap_or_default())
            .await?;
        let attempt = Attempt {
            door: Door::PAGES,
            source: Source {
                app: app.into(),
                ..Source::default()
            },
            device: None,
            for_all_apps: false,
        };
        Ok(Caller {
            proof: Proof::Session(new_session(
                self.clock.now(),
                &account,
                account.has_second_factor(),
                &attempt,
            )),
            account,
            organization,
        })
    }

    pub async fn all(&self) -> Result<Vec<Account>> {
        Ok(self.store.read().await?.all_accounts().await?)
    }

    pub async fn has_active_super_admin(&self) -> Result<bool> {
        Ok(self.store.read().await?.active_super_admins().await? > 0)
    }

    /// A change of role, state, organization or confinement ends the account's sessions.
    pub async fn change(&self, admin: &Admin, id: Uuid, changes: Changes) -> Result<Account> {
        let mut tx = self.transactions.begin_for(admin).await?;
        let before = tx.account(id).await?.ok_or(Error::NotFound("account"))?;
        admin.require_reach(before.organization)?;
        let mut account = before.clone();
        let given_up = changes.profile.apply(&mut account)?;
        if let Some(email) = changes.email {
            account.email = (!email.trim().is_empty())
                .then(|| names::email(&email))
                .transpose()?;
            account.email_verified = account.email.is_some();
        }
        if let Some(app) = changes.confined_to {
            account.confined_to = names::label("confined_to", &app, 64)?;
        }
        account.groups = changes
            .groups
            .map(names::groups)
            .transpose()?
            .unwrap_or(account.groups);
        account.role = changes.role.unwrap_or(account.role);
        account.disabled = changes.disabled.unwrap_or(account.disabled);
        account.organization = changes.organization.unwrap_or(account.organization);

        if admin.is(id) && account.disabled {
            return Err(Error::Impossible("You cannot disable your own account."));
        }
        if !admin.is_self_in_full(&account) || account.role != before.role {
            admin.require_above(before.role.max(account.role))?;
        }
        if account.organization != before.organization {
            admin.require_reach(account.organization)?;
            require_organization(&mut tx, account.organization).await?;
        }
        if account.shared && account.confined_to != before.confined_to {
            return Err(Error::Impossible(
                "This account holds an app's shared password, and stays confined to it.",
            ));
        }
        if let Some(former) = given_up {
            tx.retire_name(&former).await?;
        }
        // The address is where a reset link goes, and what a provider links by, so it is worth as much as the password.
        if account.email != before.email || account.email_verified != before.email_verified {
            if admin.is_key() {
                admin.require_other(id)?;
            }
            let is_confirmed = changes
                .confirmed
                .is_some_and(|me| me.account().id == id && me.require_confirmed().is_ok());
            if admin.is(id) && !is_confirmed {
                return Err(Error::Forbidden(
                    "Changing your own email takes your password. Send current_password, or use Doorward's admin pages.",
                ));
            }
        }
        if account.email != before.email {
            tx.void_tickets(Purpose::Reset, Some(id)).await?;
        }
        let standing = |it: &Account| {
            (
                it.role,
                it.disabled,
                it.organization,
                it.confined_to.clone(),
            )
        };
        match standing(&account) == standing(&before) {
            true => self.account_writer.save(&mut tx, &mut account).await?,
            false => {
                self.account_writer
                    .end_sessions(&mut tx, &mut account, Ends::Sessions, None)
                    .await?
            }
        }
        keep_a_super_admin(&mut tx, admin, &before).await?;
        let action = match (before.disabled, account.disabled) {
            (false, true) => "disabled",
            (true, false) => "enabled",
            _ => "account_changed",
        };
        tx.audit(
            self.audit
                .admin_event(admin, action, Some(&account))
                .detail(differences(&before, &account)),
        )
        .await?;
        tx.commit().await?;
        Ok(account)
    }

    pub async fn delete(&self, admin: &Admin, id: Uuid) -> Result<()> {
        if admin.is(id) {
            return Err(Error::Impossible("You cannot delete your own account."));
        }
        let (mut tx, account) = self.transactions.begin_over(admin, id).await?;
        tx.delete_account(&account).await?;
        keep_a_super_admin(&mut tx, admin, &account).await?;
        self.transactions
            .commit_for(tx, admin, "account_deleted", &account)
            .await
    }

    pub async fn set_password(&self, admin: &Admin, id: Uuid, password: &Secret) -> Result<()> {
        let hash = self.passwords.hash_new("password", password).await?;
        let (mut tx, mut account) = self.transactions.begin_over(admin, id).await?;
        account.password_hash = Some(hash);
        self.lockout.forget_failures(&mut tx, &account).await?;
        self.account_writer
            .end_sessions(&mut tx, &mut account, Ends::SessionsAndKeys, None)
            .await?;
        self.transactions
            .commit_for(tx, admin, "password_set", &account)
            .await
    }

    pub async fn unlock(&self, admin: &Admin, id: Uuid) -> Result<()> {
        let (mut tx, account) = self.transactions.begin_over(admin, id).await?;
        self.lockout.forget_failures(&mut tx, &account).await?;
        self.transactions
            .commit_for(tx, admin, "unlocked", &account)
            .await
    }

    pub async fn reset_second_factor(&self, admin: &Admin, id: Uuid) -> Result<()> {
        admin.require_other(id)?;
        let (mut tx, mut account) = self.transactions.begin_over(admin, id).await?;
        erase_second_factors(&mut tx, &mut account).await?;
        self.account_writer
            .end_sessions(&mut tx, &mut account, Ends::Sessions, None)
            .await?;
        self.transactions
            .commit_for(tx, admin, "second_factor_reset", &account)
            .await
    }

    /// Also revokes its keys.
    pub async fn end_sessions_of(&self, admin: &Admin, id: Uuid) -> Result<()> {
        let (mut tx, mut account) = self.transactions.begin_over(admin, id).await?;
        self.account_writer
            .end_sessions(&mut tx, &mut account, Ends::SessionsAndKeys, None)
            .await?;
        self.transactions
            .commit_for(tx, admin, "sessions_ended", &account)
            .await
    }
}

async fn require_organization(tx: &mut Tx<'_>, id: Option<Uuid>) -> Result<()> {
    match id {
        Some(id) if tx.organization(id).await?.is_none() => Err(Error::NotFound("organization")),
        _ => Ok(()),
    }
}

/// Counted after the change. The operator can always make another, and so is not held back.
async fn keep_a_super_admin(tx: &mut Tx<'_>, admin: &Admin, before: &Account) -> Result<()> {
    if before.role == Role::SuperAdmin
        && !admin.is_operator()
        && tx.active_super_admins().await? == 0
    {
        return Err(Error::Impossible("That would leave no active super_admin."));
    }
    Ok(())
}

fn differences(before: &Account, after: &Account) -> String {
    let shown = |it: &Account| {
        [
            ("username", it.username.clone()),
            ("email", it.email.clone().unwrap_or_default()),
            ("role", it.role.to_string()),
            ("groups", it.groups.join(" ")),
            (
                "organization",
                it.organization.map(|id| id.to_string()).unwrap_or_default(),
            ),
            ("confined to", it.confined_to.clone().unwrap_or_default()),
        ]
    };
    let changed = shown(before)
        .into_iter()
        .zip(shown(after))
        .filter(|(old, new)| old != new);
    changed
        .map(|((field, old), (_, new))| format!("{field}: {old:?} to {new:?}"))
        .collect::<Vec<_>>()
        .join("; ")
}
