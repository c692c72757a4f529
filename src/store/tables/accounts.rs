//! Accounts and the names that they hold or have held.

use uuid::Uuid;

use crate::model::{Account, Caller, Proof, Role, name_key};
use crate::store::sql::{Row, Value, json, values};
use crate::store::{Conn, Result, Tx};

/// In the order of [`columns`].
pub(super) const COLUMNS: &str = "id, username, username_key, email, email_key, email_verified,
    full_name, language, role, organization_id, group_names, confined_to, disabled, password_hash,
    token_version, last_sign_in, created_at, updated_at, shared, totp_secret, totp_step,
    backup_codes, has_passkey, full_name_key, expires_at";

impl Conn {
    /// Reads all else that the access decision needs to know of the account.
    pub async fn caller(&mut self, account: Account, proof: Proof) -> Result<Caller> {
        let organization = match account.organization {
            Some(id) => self.organization_in_brief(id).await?,
            None => None,
        };
        let ticks = self.ticks_of(&account).await?;
        Ok(Caller {
            account,
            organization,
            ticks,
            proof,
        })
    }

    pub async fn account(&mut self, id: Uuid) -> Result<Option<Account>> {
        let sql = "SELECT * FROM accounts WHERE id = $1";
        self.first(sql, values![id], account).await
    }

    /// By username or email, in any spelling.
    pub async fn account_named(&mut self, name: &str) -> Result<Option<Account>> {
        // PostgreSQL cannot even compare text that holds a NUL.
        let key = Some(name_key(name)).filter(|key| !key.contains('\0'));
        let sql = "SELECT * FROM accounts WHERE username_key = $1 OR email_key = $1";
        self.first(sql, values![key], account).await
    }

    /// A batch of accounts in order of name, each with the key from which the next batch goes on.
    pub async fn accounts_after(&mut self, key: &str) -> Result<Vec<(String, Account)>> {
        let sql = "SELECT * FROM accounts WHERE username_key > $1 ORDER BY username_key LIMIT 500";
        let read = |row: &Row| Ok((row.get::<String>("username_key")?, account(row)?));
        self.all(sql, values![key], read).await
    }

    pub async fn accounts_with_role(&mut self, role: Role) -> Result<Vec<Account>> {
        let sql = "SELECT * FROM accounts WHERE role = $1 ORDER BY username_key";
        self.all(sql, values![role.as_str()], account).await
    }

    pub async fn accounts_confined_to(&mut self, app: &str) -> Result<Vec<Account>> {
        let sql = "SELECT * FROM accounts WHERE confined_to = $1 ORDER BY created_at, id";
        self.all(sql, values![app], account).await
    }

    pub async fn shared_account(&mut self, app: &str) -> Result<Option<Account>> {
        let sql = "SELECT * FROM accounts WHERE confined_to = $1 AND shared";
        self.first(sql, values![app], account).await
    }

    /// Whether an enabled account other than `than` can open the app.
    pub async fn another_can_open(
        &mut self,
        app: &str,
        organization: Uuid,
        than: Uuid,
    ) -> Result<bool> {
        let sql =
            "SELECT 1 FROM accounts WHERE organization_id = $2 AND COALESCE(confined_to, $1) = $1
                   AND NOT disabled AND id <> $3 LIMIT 1";
        self.exists(sql, values![app, organization, than]).await
    }

    /// A batch of the accounts that hold sealed secrets, in order of id.
    pub async fn accounts_with_secrets(&mut self, after: Uuid) -> Result<Vec<Account>> {
        let sql = "SELECT * FROM accounts
                   WHERE id > $1 AND (totp_secret IS NOT NULL OR backup_codes IS NOT NULL)
                   ORDER BY id LIMIT 1000";
        self.all(sql, values![after], account).await
    }

    pub async fn is_former_name(&mut self, name: &str) -> Result<bool> {
        let sql = "SELECT 1 FROM former_names WHERE name_key = $1";
        self.exists(sql, values![name_key(name)]).await
    }

    /// The accounts whose username or email has one of these `name_key`s.
    pub async fn accounts_with_keys(&mut self, keys: &[&String]) -> Result<Vec<Account>> {
        let sql = "SELECT * FROM accounts WHERE username_key";
        let mut found = self.all_among(sql, values![], keys, account).await?;
        let sql = "SELECT * FROM accounts WHERE email_key";
        found.extend(self.all_among(sql, values![], keys, account).await?);
        Ok(found)
    }

    pub async fn former_names_among(&mut self, keys: &[&String]) -> Result<Vec<String>> {
        let sql = "SELECT name_key FROM former_names WHERE name_key";
        self.all_among(sql, values![], keys, |row| row.get("name_key"))
            .await
    }

    /// Those of the ids that an account has, or whose deletion the audit trail records.
    pub async fn present_or_deleted_ids(&mut self, ids: &[Uuid]) -> Result<Vec<Uuid>> {
        let id = |row: &Row| row.get::<Uuid>("id");
        let sql = "SELECT id FROM accounts WHERE id";
        let mut found = self.all_among(sql, values![], ids, id).await?;
        let sql = "SELECT account_id AS id FROM audit WHERE action = ? AND account_id";
        found.extend(
            self.all_among(sql, values!["account_deleted"], ids, id)
                .await?,
        );
        Ok(found)
    }

    pub async fn has_accounts(&mut self) -> Result<bool> {
        let sql = "SELECT 1 FROM accounts LIMIT 1";
        self.exists(sql, values![]).await
    }

    /// One with an end date does not count, since the day would come when none is left.
    pub async fn active_super_admins(&mut self) -> Result<i64> {
        let sql = "SELECT COUNT(*) AS n FROM accounts 
                   WHERE role = $1 AND NOT disabled AND expires_at IS NULL";
        self.number(sql, values![Role::SuperAdmin.as_str()]).await
    }
}

impl Tx<'_> {
    /// Inserts the account or replaces its row.
    pub async fn save_account(&mut self, account: &Account) -> Result<()> {
        if account.disabled {
            self.queue_logouts_of_account(account.id).await?;
        }
        let is_first = !self.has_accounts().await?;
        // The cached server state records whether there is any account.
        self.changed(if is_first { None } else { Some(account.id) });
        let sql = "INSERT INTO accounts (id, username, username_key, email, email_key,
                       email_verified, full_name, language, role, organization_id, group_names,
                       confined_to, disabled, password_hash, token_version, last_sign_in,
                       created_at, updated_at, shared, totp_secret, totp_step, backup_codes,
                       has_passkey, full_name_key, expires_at)
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16,
                       $17, $18, $19, $20, $21, $22, $23, $24, $25)
                   ON CONFLICT (id) DO UPDATE SET username = $2, username_key = $3, email = $4,
                       email_key = $5, email_verified = $6, full_name = $7, language = $8,
                       role = $9, organization_id = $10, group_names = $11, confined_to = $12,
                       disabled = $13, password_hash = $14, token_version = $15,
                       last_sign_in = $16, updated_at = $18, shared = $19, totp_secret = $20,
                       totp_step = $21, backup_codes = $22, has_passkey = $23, full_name_key = $24,
                       expires_at = $25";
        self.execute(sql, columns(account)).await?;
        Ok(())
    }

    /// Its sessions and other credentials go with it.
    pub async fn delete_account(&mut self, account: &Account) -> Result<()> {
        self.queue_logouts_of_account(account.id).await?;
        let sql = "DELETE FROM accounts WHERE id = $1";
        self.execute(sql, values![account.id]).await?;
        let was_last = !self.has_accounts().await?;
        self.changed(if was_last { None } else { Some(account.id) });
        self.retire_name(&account.username).await
    }

    pub async fn retire_name(&mut self, name: &str) -> Result<()> {
        let sql = "INSERT INTO former_names (name_key) VALUES ($1) ON CONFLICT DO NOTHING";
        self.execute(sql, values![name_key(name)]).await?;
        Ok(())
    }
}

pub(super) fn columns(account: &Account) -> Vec<Value> {
    values![
        account.id,
        account.username,
        name_key(&account.username),
        account.email,
        account.email.as_deref().map(name_key),
        account.email_verified,
        account.full_name,
        account.language,
        account.role.as_str(),
        account.organization,
        json(&account.groups),
        account.confined_to,
        account.disabled,
        account.password_hash,
        account.token_version,
        account.last_sign_in,
        account.created_at,
        account.updated_at,
        account.shared,
        account.totp_secret,
        account.totp_step,
        account.backup_codes,
        account.has_passkey,
        account.full_name.as_deref().map(name_key),
        account.expires_at,
    ]
}

pub(super) fn account(row: &Row) -> Result<Account> {
    Ok(Account {
        id: row.get("id")?,
        username: row.get("username")?,
        email: row.optional("email")?,
        email_verified: row.get("email_verified")?,
        full_name: row.optional("full_name")?,
        language: row.get("language")?,
        role: row.parse("role")?,
        organization: row.optional("organization_id")?,
        groups: row.json("group_names")?,
        confined_to: row.optional("confined_to")?,
        disabled: row.get("disabled")?,
        expires_at: row.optional("expires_at")?,
        password_hash: row.optional("password_hash")?,
        shared: row.get("shared")?,
        totp_secret: row.optional("totp_secret")?,
        totp_step: row.get("totp_step")?,
        backup_codes: row.optional("backup_codes")?,
        has_passkey: row.get("has_passkey")?,
        token_version: row.get("token_version")?,
        last_sign_in: row.optional("last_sign_in")?,
        created_at: row.get("created_at")?,
        updated_at: row.get("updated_at")?,
    })
}
