//! What people do with their own account, and the steps that every change of an account goes through.

use uuid::Uuid;

use crate::identity::{Attempt, Error, Identity, Me, Result, Switch, names};
use crate::model::{Account, FIRST_ORGANIZATION, PasswordRule, Role, Secret, hex, name_key, random};
use crate::store::{Purpose, Setting, Tx};

pub(crate) struct NewAccount {
    pub username: String,
    pub email: Option<String>,
    pub full_name: Option<String>,
    /// Without one, it waits for its holder to follow an invitation.
    pub password: Option<Secret>,
    pub role: Role,
    pub organization: Option<Uuid>,
    pub groups: Vec<String>,
    pub confined_to: Option<String>,
}

/// Each field that is `None` stays as it is.
#[derive(Default)]
pub(crate) struct Profile {
    pub username: Option<String>,
    /// Empty to remove it.
    pub full_name: Option<String>,
    pub language: Option<String>,
}

#[derive(PartialEq)]
pub(in crate::identity) enum Ends {
    Sessions,
    SessionsAndKeys,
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
        }
    }
}

impl Profile {
    /// Returns the name that the account gives up, if any.
    pub(in crate::identity) fn apply(self, account: &mut Account) -> Result<Option<String>> {
        if let Some(name) = self.full_name {
            account.full_name = names::label("full_name", &name, 255)?;
        }
        if let Some(language) = self.language {
            account.language = names::label("language", &language, 10)?.unwrap_or_else(|| "en".into());
        }
        let Some(name) = self.username else { return Ok(None) };
        let former = std::mem::replace(&mut account.username, names::username(&name)?);
        Ok(Some(former).filter(|former| name_key(former) != name_key(&name)))
    }
}

impl Identity {
    pub async fn update_profile(&self, me: &Me, profile: Profile) -> Result<Account> {
        let is_a_backends = match &profile.username {
            Some(name) => self.backends.has_name(name, Some(me.account().id)).await?,
            None => false,
        };
        let (mut tx, mut account) = self.begin_as(me).await?;
        let given_up = profile.apply(&mut account)?;
        if account.username != me.account().username && !self.naming.read().self_rename {
            return Err(Error::Forbidden("Apps know you by your username, so only an administrator can change it."));
        }
        if let Some(former) = given_up {
            let own_address = account.email.as_deref().filter(|_| account.email_verified);
            if !self.may_choose(&mut tx, &account.username, own_address).await? || is_a_backends {
                return Err(Error::Conflict(
                    "That username was in use before, or a rule or an app knows it. Only an administrator can assign it.",
                ));
            }
            tx.retire_name(&former).await?;
        }
        self.save(&mut tx, &mut account).await?;
        self.commit_as(tx, me, "profile_changed", &account).await.map(|()| account)
    }

    /// Ends the account's keys and sessions, unless `stay` keeps the caller's.
    pub async fn change_password(&self, me: &Me, password: &Secret, stay: bool) -> Result<()> {
        me.require_confirmed()?;
        let hash = self.hash_new_password("new_password", password).await?;
        let (mut tx, mut account) = self.begin_as(me).await?;
        account.password_hash = Some(hash);
        self.end_sessions(&mut tx, &mut account, Ends::SessionsAndKeys, me.session().filter(|_| stay)).await?;
        self.commit_as(tx, me, "password_changed", &account).await
    }

    pub async fn registration_is_open(&self) -> Result<bool> {
        Ok(self.policy().allow_registration && self.setup_done().await?)
    }

    /// Makes an account that reaches no app until an admin admits it. A taken address gets the same answer.
    pub async fn register(
        &self,
        attempt: &Attempt,
        email: &str,
        password: Secret,
        full_name: Option<String>,
    ) -> Result<()> {
        if !self.registration_is_open().await? {
            return Err(Error::Forbidden("Registration is closed. Ask an administrator for an account."));
        }
        self.knock(crate::identity::AddressLimit::Attempts, &attempt.source).await?;
        let new = NewAccount {
            email: Some(email.into()),
            full_name,
            organization: None,
            ..NewAccount::new("new", Some(password))
        };
        let mut account = Account { email_verified: false, ..self.prepare(new).await? };
        let wish = self.name_no_backend_has(email.trim()).await?;
        let mut tx = self.store.write().await?;
        let event = if tx.account_named(email).await?.is_some() {
            self.event("registration_repeated", None, &attempt.source)
        } else {
            account.username = self.free_name(&mut tx, &wish).await?;
            self.save(&mut tx, &mut account).await?;
            self.event("registered", Some(&account), &attempt.source)
        };
        tx.audit(event).await?;
        Ok(tx.commit().await?)
    }

    /// The part of [`Self::free_name`] that comes before the write lock, since it asks other stores.
    pub(in crate::identity) async fn name_no_backend_has(&self, wish: &str) -> Result<String> {
        let wish = wished_name(wish);
        let is_taken = self.backends.has_name(&wish, None).await?;
        Ok(if is_taken { with_suffix(&wish) } else { wish })
    }

    /// `wish`, or failing that something like it.
    pub(in crate::identity) async fn free_name(&self, tx: &mut Tx<'_>, wish: &str) -> Result<String> {
        let wish = wished_name(wish);
        let mut name = wish.clone();
        while tx.account_named(&name).await?.is_some() || !self.may_choose(tx, &name, None).await? {
            name = with_suffix(&wish);
        }
        Ok(name)
    }

    /// A former name, or one that a rule mentions, may carry rights. One in the form of an address is an error, unless
    /// it is the chooser's own verified address: apps would take them for its owner.
    pub(in crate::identity) async fn may_choose(
        &self,
        tx: &mut Tx<'_>,
        name: &str,
        own_address: Option<&str>,
    ) -> Result<bool> {
        let key = name_key(name);
        if key.contains('@') && own_address.is_none_or(|address| name_key(address) != key) {
            return Err(Error::invalid("username", "A username with an @ must be your own verified email address."));
        }
        let in_rule = self.naming.read().in_rules.contains(&key);
        Ok(!in_rule && !tx.is_former_name(name).await?)
    }

    /// Checks the fields and hashes the password. Nothing is stored yet.
    pub(in crate::identity) async fn prepare(&self, new: NewAccount) -> Result<Account> {
        let mut account = Account::new(&names::username(&new.username)?, self.now());
        account.email = new.email.as_deref().map(names::email).transpose()?;
        account.email_verified = account.email.is_some();
        account.full_name = names::label("full_name", &new.full_name.unwrap_or_default(), 255)?;
        account.groups = names::groups(new.groups)?;
        account.confined_to = names::label("confined_to", &new.confined_to.unwrap_or_default(), 64)?;
        (account.role, account.organization) = (new.role, new.organization);
        if let Some(password) = &new.password {
            account.password_hash = Some(self.hash_new_password("password", password).await?);
        }
        Ok(account)
    }

    /// Every new or changed account is stored through here.
    pub(in crate::identity) async fn save(&self, tx: &mut Tx<'_>, account: &mut Account) -> Result<()> {
        if account.confined_to.is_some() && account.role >= Role::OrgAdmin {
            return Err(Error::invalid("confined_to", "An administrator cannot be confined to one app."));
        }
        names::ensure_free(tx, account).await?;
        account.updated_at = self.now();
        tx.save_account(account).await?;
        self.close_app_of(tx, account).await?;
        if account.role == Role::SuperAdmin && tx.setting(Setting::SetupDone).await?.is_none() {
            tx.set(Setting::SetupDone, "true").await?;
            tx.void_tickets(Purpose::Setup, None).await?;
            tx.close_apps(Switch::Skipped.as_str()).await?;
        }
        Ok(())
    }

    /// Voids the sessions, pending sign-ins and reset links that were issued to the account so far, and saves it.
    pub(in crate::identity) async fn end_sessions(
        &self,
        tx: &mut Tx<'_>,
        account: &mut Account,
        ends: Ends,
        except: Option<Uuid>,
    ) -> Result<()> {
        account.token_version += 1;
        drop_passkeys_with_shared_password(tx, account).await?;
        tx.revoke_sessions(account.id, except).await?;
        if ends == Ends::SessionsAndKeys {
            tx.revoke_keys(account.id).await?;
        }
        self.save(tx, account).await
    }

    pub fn check_new_password(&self, field: &'static str, password: &Secret) -> Result<()> {
        if password.expose().chars().count() > PasswordRule::MAX_LENGTH {
            return Err(Error::invalid(
                field,
                format!("The password must be at most {} characters.", PasswordRule::MAX_LENGTH),
            ));
        }
        if !self.password_rule().allows(password) {
            return Err(Error::invalid(field, format!("The password must be {}.", self.password_rule().describe())));
        }
        Ok(())
    }

    pub(in crate::identity) async fn hash_new_password(
        &self,
        field: &'static str,
        password: &Secret,
    ) -> Result<Secret> {
        self.check_new_password(field, password)?;
        self.hasher.hash(password).await
    }
}

/// An earlier release let a shared account add passkeys. They were added by whoever knew the password, and go with it.
async fn drop_passkeys_with_shared_password(tx: &mut Tx<'_>, account: &mut Account) -> Result<()> {
    if !account.shared || !account.has_passkey {
        return Ok(());
    }
    let stored = tx.account(account.id).await?;
    if stored.is_some_and(|stored| stored.password_hash != account.password_hash) {
        tx.delete_passkeys(account.id, None).await?;
        account.has_passkey = false;
        account.backup_codes.take_if(|_| account.totp_secret.is_none());
    }
    Ok(())
}

/// A valid username that leaves room for a suffix. Of an address, it is the part before the @, however that is spelt.
fn wished_name(wish: &str) -> String {
    let is_at_sign = |c: &char| name_key(&c.to_string()).contains('@');
    let start: String = wish.chars().take(90).take_while(|c| !is_at_sign(c)).collect();
    names::username(&start).unwrap_or_else(|_| "user".into())
}

fn with_suffix(name: &str) -> String {
    format!("{name}_{}", hex(&random::<3>()))
}
