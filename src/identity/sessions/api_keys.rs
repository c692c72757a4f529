//! API keys: `fk_`, four characters to recognise it by, `_`, and the secret.

use std::sync::Arc;

use uuid::Uuid;

use super::last_uses::LastUses;
use crate::identity::audit::Audit;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::transactions::Transactions;
use crate::identity::{Error, Me, Result, names};
use crate::model::{ApiKey, Clock, DAY, Digest, Proof, Secret, app_of_scope};
use crate::store::Store;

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
        if new.days.is_some_and(|days| !(1..=365).contains(&days)) {
            return Err(Error::invalid(
                "expires_in_days",
                "A key can last 1 to 365 days, or for ever.",
            ));
        }
        let scopes = checked_scopes(me, &new.scopes, opens)?;

        let secret = self.keyring.opaque_token();
        let prefix = prefix_of(secret.expose());
        let text = Secret::from(format!("{prefix}_{}", secret.expose()));
        let key = ApiKey {
            id: Uuid::new_v4(),
            account: me.account().id,
            app: new.app,
            name: names::required_label("name", &new.name, 100)?,
            description: new.description,
            prefix,
            scopes,
            two_factor: me.caller().two_factor(),
            created_at: self.clock.now(),
            last_used_at: None,
            expires_at: new.days.map(|days| self.clock.now() + DAY * days),
            revoked: false,
        };
        let (mut tx, account) = self.transactions.begin_as_self(me).await?;
        let held = tx.keys_of(account.id).await?;
        if held.iter().filter(|key| !key.revoked).count() >= MOST_KEYS {
            return Err(Error::Conflict(
                "You have 50 keys, which is the most. Delete one first.",
            ));
        }
        tx.insert_key(&key, text.digest()).await?;
        let event = self.audit.event("key_created", Some(&account), &me.source);
        tx.audit(event.detail(&key.name)).await?;
        tx.commit().await?;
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
        let key = tx
            .key(id)
            .await?
            .filter(|key| key.account == account.id)
            .ok_or(Error::NotFound("key"))?;
        tx.delete_key(&key).await?;
        let event = self.audit.event("key_deleted", Some(&account), &me.source);
        tx.audit(event.detail(key.name)).await?;
        Ok(tx.commit().await?)
    }
}

/// The requested scopes without repeats, if the caller may give each of them to a key.
fn checked_scopes(me: &Me, requested: &[String], opens: &[String]) -> Result<Vec<String>> {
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
        if !is_for_open_app && !me.account().role.holds(&scope) {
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
