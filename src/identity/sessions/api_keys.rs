//! API keys: `fk_`, four characters to recognise it by, `_`, and the secret.

use std::sync::Arc;

use uuid::Uuid;

use super::last_uses::LastUses;
use crate::identity::audit::Audit;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::transactions::Transactions;
use crate::identity::{Admin, Error, Me, Result, names};
use crate::model::{Account, ApiKey, Clock, DAY, Digest, Proof, Role, Secret, app_of_scope};
use crate::store::{Store, Tx};

const MOST_KEYS: usize = 50;
const OUT_OF_SCOPE: Error =
    Error::Forbidden("A key with scopes cannot list keys, and can delete only itself.");

/// What a caller asks of a new key.
pub(crate) struct NewKey {
    pub name: String,
    pub description: Option<String>,
    pub scopes: Vec<String>,
    pub days: Option<u32>,
    /// The only app that will take it.
    pub app: Option<String>,
}

/// Makes, lists and deletes an account's API keys.
pub(crate) struct ApiKeys {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) transactions: Arc<Transactions>,
    pub(in crate::identity) last_uses: Arc<LastUses>,
}

impl ApiKeys {
    /// `opens` are the apps that the caller may open. The key's text is returned here and never
    /// again.
    pub async fn add(&self, me: &Me, new: NewKey, opens: &[String]) -> Result<(ApiKey, Secret)> {
        if me.session().is_none() {
            return Err(Error::Forbidden(
                "A key cannot create keys. Sign in to make one.",
            ));
        }
        let (mut key, text) = self.prepare(me.account(), new, opens)?;
        key.two_factor = me.caller().two_factor();
        let (mut tx, account) = self.transactions.begin_as_self(me).await?;
        insert(&mut tx, &key, &text).await?;
        let event = self.audit.event("key_created", Some(&account), &me.source);
        tx.audit(event.detail(&key.name)).await?;
        tx.commit().await?;
        Ok((key, text))
    }

    /// Only the operator makes a key in another's name. Its scopes may name any app, since the gate
    /// asks at each use whether the account may open it. It has passed no second factor.
    pub async fn add_for(
        &self,
        admin: &Admin,
        account: Uuid,
        new: NewKey,
    ) -> Result<(ApiKey, Secret)> {
        if !admin.is_operator() {
            return Err(Error::Forbidden("People make their own keys."));
        }
        let (mut tx, account) = self.transactions.begin_on_account(admin, account).await?;
        if !account.is_usable(self.clock.now()) {
            return Err(Error::Disabled);
        }
        if account.shared {
            return Err(Error::Impossible(
                "This account holds an app's shared password, and can have no key.",
            ));
        }
        let apps = new.scopes.iter().filter_map(|scope| app_of_scope(scope));
        let apps: Vec<_> = apps.map(String::from).collect();
        let (key, text) = self.prepare(&account, new, &apps)?;
        insert(&mut tx, &key, &text).await?;
        let event = self.audit.admin_event(admin, "key_created", Some(&account));
        tx.audit(event.detail(&key.name)).await?;
        tx.commit().await?;
        Ok((key, text))
    }

    fn prepare(&self, owner: &Account, new: NewKey, opens: &[String]) -> Result<(ApiKey, Secret)> {
        if new.days.is_some_and(|days| !(1..=365).contains(&days)) {
            return Err(Error::invalid(
                "expires_in_days",
                "A key can last 1 to 365 days, or for ever.",
            ));
        }
        let scopes = checked_scopes(owner.role, &new.scopes, opens)?;

        let secret = self.keyring.opaque_token();
        let prefix = prefix_of(secret.expose());
        let text = Secret::from(format!("{prefix}_{}", secret.expose()));
        let key = ApiKey {
            id: Uuid::new_v4(),
            account: owner.id,
            app: new.app,
            name: names::required_label("name", &new.name, 100)?,
            description: new.description,
            prefix,
            scopes,
            two_factor: false,
            created_at: self.clock.now(),
            last_used_at: None,
            expires_at: new.days.map(|days| self.clock.now() + DAY * days),
            revoked: false,
        };
        Ok((key, text))
    }

    pub async fn list(&self, me: &Me) -> Result<Vec<ApiKey>> {
        if me.caller().scopes().is_some() {
            return Err(OUT_OF_SCOPE);
        }
        self.last_uses.save().await?;
        let mut conn = self.store.read().await?;
        Ok(conn.keys_of(me.account().id).await?)
    }

    pub async fn delete(&self, me: &Me, id: Uuid) -> Result<()> {
        let is_itself = matches!(&me.caller().proof, Proof::Key(key) if key.id == id);
        if me.caller().scopes().is_some() && !is_itself {
            return Err(OUT_OF_SCOPE);
        }
        let (mut tx, account) = self.transactions.begin_as_self(me).await?;
        let key = remove(&mut tx, account.id, id).await?;
        let event = self.audit.event("key_deleted", Some(&account), &me.source);
        tx.audit(event.detail(key.name)).await?;
        Ok(tx.commit().await?)
    }

    pub async fn list_for(&self, admin: &Admin, account: &Account) -> Result<Vec<ApiKey>> {
        admin.require_reach(account.organization)?;
        admin.require_above(account.role)?;
        self.last_uses.save().await?;
        let mut conn = self.store.read().await?;
        Ok(conn.keys_of(account.id).await?)
    }

    pub async fn delete_for(&self, admin: &Admin, account: Uuid, id: Uuid) -> Result<()> {
        let (mut tx, account) = self.transactions.begin_on_account(admin, account).await?;
        let key = remove(&mut tx, account.id, id).await?;
        let event = self.audit.admin_event(admin, "key_deleted", Some(&account));
        tx.audit(event.detail(key.name)).await?;
        Ok(tx.commit().await?)
    }
}

async fn insert(tx: &mut Tx<'_>, key: &ApiKey, text: &Secret) -> Result<()> {
    let held = tx.keys_of(key.account).await?;
    if held.iter().filter(|key| !key.revoked).count() >= MOST_KEYS {
        return Err(Error::Conflict(
            "You have 50 keys, which is the most. Delete one first.",
        ));
    }
    Ok(tx.insert_key(key, text.digest()).await?)
}

async fn remove(tx: &mut Tx<'_>, account: Uuid, id: Uuid) -> Result<ApiKey> {
    let key = tx
        .key(id)
        .await?
        .filter(|key| key.account == account)
        .ok_or(Error::NotFound("key"))?;
    tx.delete_key(&key).await?;
    Ok(key)
}

/// The requested scopes without repeats, if an account of that role may give each of them to a key.
fn checked_scopes(role: Role, requested: &[String], opens: &[String]) -> Result<Vec<String>> {
    if requested.len() > 32 {
        return Err(Error::invalid(
            "scopes",
            "A key can have at most 32 scopes.",
        ));
    }
    let mut scopes = Vec::new();
    for scope in requested {
        let scope = names::required_label("scopes", scope, 100)?;
        let is_for_open_app =
            app_of_scope(&scope).is_some_and(|app| opens.iter().any(|open| open == app));
        if !is_for_open_app && !role.holds(&scope) {
            return Err(Error::Forbidden(
                "A key cannot have a scope that you do not hold.",
            ));
        }
        if !scopes.contains(&scope) {
            scopes.push(scope);
        }
    }
    Ok(scopes)
}

/// The prefix follows from the secret, so that one old secret cannot be dressed up as thousands of
/// keys that each need a query.
pub(super) fn prefix_of(secret: &str) -> String {
    format!("fk_{}", &Digest::of(secret).to_hex()[..4])
}

/// `None` unless the text has the shape of a key.
pub(in crate::identity) fn secret_part(text: &str) -> Option<&str> {
    text.strip_prefix("fk_")?
        .get(4..)?
        .strip_prefix('_')
        .filter(|secret| secret.len() == 64)
}
