//! What admins do to accounts. Rank and organization are checked here, under the write lock.

use std::iter::zip;
use std::sync::Arc;

use futures_util::stream::{self, LocalBoxStream, StreamExt, TryStreamExt};
use uuid::Uuid;

use super::passwords::Passwords;
use super::suspension;
use super::writer::{AccountWriter, Revoke};
use crate::identity::audit::Audit;
use crate::identity::factors::codes::erase_second_factors;
use crate::identity::organizations::require_organization;
use crate::identity::sign_in::attempt::new_session;
use crate::identity::sign_in::lockout::Lockout;
use crate::identity::transactions::Transactions;
use crate::identity::{
    AccountFilter, Admin, Attempt, Door, Error, Me, NewAccount, Profile, Result, names,
};
use crate::model::{Account, Caller, Clock, Paged, Paging, Proof, Role, Secret, Source, Timestamp};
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
    /// `Some(None)` removes the end date.
    pub expires_at: Option<Option<Timestamp>>,
    /// The caller, once they have shown their password or passkey. A change of their own email
    /// takes that.
    pub confirmed: Option<Me>,
}

impl Changes {
    /// Returns the username that the account gives up, if any.
    fn apply(self, account: &mut Account) -> Result<Option<String>> {
        let former_name = self.profile.apply(account)?;
        if let Some(email) = self.email {
            account.email = if email.trim().is_empty() {
                None
            } else {
                Some(names::email(&email)?)
            };
            account.email_verified = account.email.is_some();
        }
        if let Some(app) = self.confined_to {
            account.confined_to = names::label("confined_to", &app, 64)?;
        }
        if let Some(groups) = self.groups {
            account.groups = names::groups(groups)?;
        }
        account.expires_at = self.expires_at.unwrap_or(account.expires_at);
        account.role = self.role.unwrap_or(account.role);
        account.disabled = self.disabled.unwrap_or(account.disabled);
        account.organization = self.organization.unwrap_or(account.organization);
        Ok(former_name)
    }
}

/// Adds, finds, changes and deletes accounts for an admin.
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
        let mut tx = self.transactions.begin_as_admin(admin).await?;
        check_organization_exists(&mut tx, account.organization).await?;
        self.account_writer.save(&mut tx, &mut account).await?;
        refuse_end_of_last_super_admin(&mut tx, &account).await?;
        self.transactions
            .commit_for(tx, admin, "account_created", &account)
            .await?;
        Ok(account)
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
        let mut conn = self.store.read().await?;
        Ok(conn.accounts(filter, paging).await?)
    }

    pub async fn get(&self, admin: &Admin, id: Uuid) -> Result<Account> {
        let account = self.store.read().await?.account(id).await?;
        let account = account.ok_or(Error::NotFound("account"))?;
        admin.require_reach(account.organization)?;
        Ok(account)
    }

    /// Why a directory has suspended the account, if one has.
    pub async fn suspension(&self, account: &Account) -> Result<Option<String>> {
        let mut conn = self.store.read().await?;
        suspension::reason(&mut conn, account.id).await
    }

    pub async fn named(&self, name: &str) -> Result<Account> {
        let account = self.store.read().await?.account_named(name).await?;
        account.ok_or(Error::NotFound("account"))
    }

    /// The account as the gate would see it just after a sign-in at `app`. It has no credential,
    /// and opens nothing.
    pub async fn simulate_sign_in(&self, admin: &Admin, name: &str, app: &str) -> Result<Caller> {
        let account = self.named(name).await?;
        admin
            .require_reach(account.organization)
            .map_err(|_| Error::NotFound("account"))?;
        let organization_id = account.organization.unwrap_or_default();
        let organization = self
            .store
            .read()
            .await?
            .organization(organization_id)
            .await?;
        let attempt = Attempt {
            door: Door::PAGES,
            source: Source {
                app: app.into(),
                ..Source::default()
            },
            device: None,
            for_all_apps: false,
            provider_session: None,
        };
        let two_factor = account.has_second_factor();
        let session = new_session(self.clock.now(), &account, two_factor, &attempt);
        let ticks = self.store.read().await?.ticks_of(&account).await?;
        Ok(Caller {
            proof: Proof::Session(session),
            ticks,
            account,
            organization,
        })
    }

    /// In order of name. They are read in batches, and no connection is held in between.
    pub fn all(&self) -> LocalBoxStream<'_, Result<Account>> {
        stream::try_unfold(String::new(), |after| self.batch_after(after))
            .map_ok(|batch| stream::iter(batch).map(Ok::<_, Error>))
            .try_flatten()
            .boxed_local()
    }

    /// The next accounts and the key of the last of them, unless none is left.
    async fn batch_after(&self, key: String) -> Result<Option<(Vec<Account>, String)>> {
        let mut conn = self.store.read().await?;
        let batch = conn.accounts_after(&key).await?;
        let (mut keys, accounts): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
        Ok(keys.pop().map(|last| (accounts, last)))
    }

    pub async fn has_active_super_admin(&self) -> Result<bool> {
        let count = self.store.read().await?.active_super_admins().await?;
        Ok(count > 0)
    }

    /// A change of role, state, organization or confinement ends the account's sessions.
    pub async fn change(&self, admin: &Admin, id: Uuid, mut changes: Changes) -> Result<Account> {
        let mut tx = self.transactions.begin_as_admin(admin).await?;
        let mut before = tx.account(id).await?.ok_or(Error::NotFound("account"))?;
        admin.require_reach(before.organization)?;
        // An admin's word replaces a suspension, and counts as a change either way.
        if let Some(disabled) = changes.disabled
            && suspension::unmark(&mut tx, id).await?
        {
            before.disabled = !disabled;
        }
        let mut account = before.clone();
        let confirmed = changes.confirmed.take();
        let former_name = changes.apply(&mut account)?;

        authorize_change(&mut tx, admin, &before, &account).await?;
        if let Some(former) = former_name {
            tx.retire_name(&former).await?;
        }
        if account.email != before.email || account.email_verified != before.email_verified {
            authorize_email_change(admin, id, confirmed)?;
        }
        if account.email != before.email {
            tx.void_tickets(Purpose::Reset, Some(id)).await?;
        }
        // A later end date must not bring back the sessions from before the account ended.
        let now = self.clock.now();
        let has_ended = before.has_ended(now) || account.has_ended(now);
        if has_same_access(&before, &account) && !has_ended {
            self.account_writer.save(&mut tx, &mut account).await?;
        } else {
            self.account_writer
                .end_sessions(&mut tx, &mut account, Revoke::Sessions, None)
                .await?;
        }
        if has_ended {
            tx.delete_guest_links_made_by(account.id).await?;
        }
        if account.groups != before.groups {
            tx.delete_guest_links_of_unticked().await?;
        }
        if account.expires_at != before.expires_at || account.role != before.role {
            refuse_end_of_last_super_admin(&mut tx, &account).await?;
        }
        keep_a_super_admin(&mut tx, admin, &before).await?;

        let action = match (before.disabled, account.disabled) {
            (false, true) => "disabled",
            (true, false) => "enabled",
            _ => "account_changed",
        };
        let event = self.audit.admin_event(admin, action, Some(&account));
        let detail = differences(&before, &account);
        tx.audit(event.detail(detail)).await?;
        tx.commit().await?;
        Ok(account)
    }

    pub async fn delete(&self, admin: &Admin, id: Uuid) -> Result<()> {
        if admin.is(id) {
            return Err(Error::Impossible("You cannot delete your own account."));
        }
        let (mut tx, account) = self.transactions.begin_on_account(admin, id).await?;
        tx.delete_account(&account).await?;
        keep_a_super_admin(&mut tx, admin, &account).await?;
        self.transactions
            .commit_for(tx, admin, "account_deleted", &account)
            .await
    }

    pub async fn set_password(&self, admin: &Admin, id: Uuid, password: &Secret) -> Result<()> {
        let hash = self.passwords.hash_new("password", password).await?;
        let (mut tx, mut account) = self.transactions.begin_on_account(admin, id).await?;
        account.password_hash = Some(hash);
        self.lockout.forget_failures(&mut tx, &account).await?;
        self.account_writer
            .end_sessions(&mut tx, &mut account, Revoke::SessionsAndKeys, None)
            .await?;
        self.transactions
            .commit_for(tx, admin, "password_set", &account)
            .await
    }

    pub async fn unlock(&self, admin: &Admin, id: Uuid) -> Result<()> {
        let (mut tx, account) = self.transactions.begin_on_account(admin, id).await?;
        self.lockout.forget_failures(&mut tx, &account).await?;
        self.transactions
            .commit_for(tx, admin, "unlocked", &account)
            .await
    }

    pub async fn reset_second_factor(&self, admin: &Admin, id: Uuid) -> Result<()> {
        admin.require_other(id)?;
        let (mut tx, mut account) = self.transactions.begin_on_account(admin, id).await?;
        erase_second_factors(&mut tx, &mut account).await?;
        self.account_writer
            .end_sessions(&mut tx, &mut account, Revoke::Sessions, None)
            .await?;
        self.transactions
            .commit_for(tx, admin, "second_factor_reset", &account)
            .await
    }

    /// Also revokes the account's keys.
    pub async fn end_sessions_of(&self, admin: &Admin, id: Uuid) -> Result<()> {
        let (mut tx, mut account) = self.transactions.begin_on_account(admin, id).await?;
        self.account_writer
            .end_sessions(&mut tx, &mut account, Revoke::SessionsAndKeys, None)
            .await?;
        self.transactions
            .commit_for(tx, admin, "sessions_ended", &account)
            .await
    }
}

async fn authorize_change(
    tx: &mut Tx<'_>,
    admin: &Admin,
    before: &Account,
    after: &Account,
) -> Result<()> {
    if admin.is(before.id) && after.disabled {
        return Err(Error::Impossible("You cannot disable your own account."));
    }
    if admin.is(before.id) && after.expires_at != before.expires_at {
        return Err(Error::Impossible(
            "You cannot change the end date of your own account.",
        ));
    }
    if !admin.is_self_in_full(after) || after.role != before.role {
        admin.require_above(before.role.max(after.role))?;
    }
    if after.organization != before.organization {
        admin.require_reach(after.organization)?;
        check_organization_exists(tx, after.organization).await?;
    }
    if after.shared && after.confined_to != before.confined_to {
        return Err(Error::Impossible(
            "This account holds an app's shared password, and stays confined to it.",
        ));
    }
    Ok(())
}

/// The address is where a reset link goes, and what a provider links by, so it is worth as much as
/// the password.
fn authorize_email_change(admin: &Admin, id: Uuid, confirmed: Option<Me>) -> Result<()> {
    if admin.is_key() {
        admin.require_other(id)?;
    }
    let is_confirmed =
        confirmed.is_some_and(|me| me.account().id == id && me.require_confirmed().is_ok());
    if admin.is(id) && !is_confirmed {
        return Err(Error::Forbidden(
            "Changing your own email takes your password. \
             Send current_password, or use Doorward's admin pages.",
        ));
    }
    Ok(())
}

fn has_same_access(before: &Account, after: &Account) -> bool {
    before.role == after.role
        && before.disabled == after.disabled
        && before.organization == after.organization
        && before.confined_to == after.confined_to
}

async fn check_organization_exists(tx: &mut Tx<'_>, id: Option<Uuid>) -> Result<()> {
    if let Some(id) = id {
        require_organization(tx, id).await?;
    }
    Ok(())
}

/// Refuses a change, already written to `tx`, that leaves no active `super_admin`. The operator can
/// always make another, and so is exempt.
async fn keep_a_super_admin(tx: &mut Tx<'_>, admin: &Admin, before: &Account) -> Result<()> {
    if before.role == Role::SuperAdmin
        && !admin.is_operator()
        && tx.active_super_admins().await? == 0
    {
        return Err(Error::Impossible("That would leave no active super_admin."));
    }
    Ok(())
}

/// `account` has been written to `tx` already.
async fn refuse_end_of_last_super_admin(tx: &mut Tx<'_>, account: &Account) -> Result<()> {
    let is_temporary_super = account.role == Role::SuperAdmin && account.expires_at.is_some();
    if is_temporary_super && tx.active_super_admins().await? == 0 {
        return Err(Error::invalid(
            "expires_at",
            "One active super_admin must stay without an end date.",
        ));
    }
    Ok(())
}

/// Describes a change for the audit trail.
fn differences(before: &Account, after: &Account) -> String {
    let mut changed = Vec::new();
    for ((field, old), (_, new)) in zip(audited_fields(before), audited_fields(after)) {
        if old != new {
            changed.push(format!("{field}: {old:?} to {new:?}"));
        }
    }
    changed.join("; ")
}

fn audited_fields(account: &Account) -> [(&'static str, String); 7] {
    let end_date = account.expires_at.map(|end| end.to_string());
    let organization = account.organization.map(|id| id.to_string());
    [
        ("username", account.username.clone()),
        ("email", account.email.clone().unwrap_or_default()),
        ("role", account.role.to_string()),
        ("groups", account.groups.join(" ")),
        ("organization", organization.unwrap_or_default()),
        ("end date", end_date.unwrap_or_default()),
        (
            "confined to",
            account.confined_to.clone().unwrap_or_default(),
        ),
    ]
}
