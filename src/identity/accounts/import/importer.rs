//! Runs an import: checks and saves each account, and reports what became of it.

use std::collections::HashMap;
use std::sync::Arc;

use uuid::Uuid;

use super::organizations::import_organizations;
use super::repeats::{skip_reason, source_keys};
use super::source::{Import, ImportPlan, ImportedAccount};
use crate::config::AppConfig;
use crate::identity::accounts::writer::AccountWriter;
use crate::identity::apps::shared_password::SharedPasswords;
use crate::identity::audit::Audit;
use crate::identity::backends::note_imported_store;
use crate::identity::factors::codes::{Codes, TOTP};
use crate::identity::secrets::foreign_hash::Foreign;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::{Error, Result, names};
use crate::model::{Account, BackendLink, Clock, Role, Secret, Source, Switch, name_key};
use crate::store::{Setting, Store, Tx};

const MIN_TOTP_SECRET_BYTES: usize = 10;
const MAX_BACKUP_CODES: usize = 20;

/// Takes in the accounts of another product.
pub(crate) struct Importer {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) account_writer: Arc<AccountWriter>,
    pub(in crate::identity) codes: Arc<Codes>,
    pub(in crate::identity) shared_passwords: Arc<SharedPasswords>,
}

impl Importer {
    /// Fills in the import's lines, notes and problems. Returns whether it was stored.
    pub async fn import(&self, import: &mut Import, plan: &ImportPlan<'_>) -> Result<bool> {
        let mut tx = self.store.write().await?;
        let needs_admin = tx.active_super_admins().await? == 0;
        choose_admin(import, plan.admin, needs_admin)?;
        let organizations = import_organizations(&mut tx, &*self.clock, import, plan.app).await?;
        self.import_accounts(&mut tx, import, plan, &organizations)
            .await?;

        if tx.setting(Setting::SetupDone).await?.is_none() {
            import.notes.push(
                "Setup stays open, since there is no super_admin. \
                 Use the setup link, or: doorward user add NAME --role super_admin"
                    .into(),
            );
        }
        if needs_admin
            && plan.admin.is_some()
            && import.problems.is_empty()
            && tx.active_super_admins().await? == 0
        {
            return Err(Error::Impossible(
                "--admin names an account that is here already, and an import changes none. \
                 Use the setup link.",
            ));
        }
        if plan.dry_run || (!import.problems.is_empty() && !plan.skip_bad) {
            return Ok(false);
        }
        if let Some(store) = &import.store {
            note_imported_store(&mut tx, &plan.app.name, store).await?;
        }
        if import.taken > 0 {
            tx.close_apps(Switch::Skipped.as_str()).await?;
        }
        tx.commit().await?;
        Ok(true)
    }

    async fn import_accounts(
        &self,
        tx: &mut Tx<'_>,
        import: &mut Import,
        plan: &ImportPlan<'_>,
        organizations: &HashMap<Uuid, Uuid>,
    ) -> Result<()> {
        let mut seen = HashMap::new();
        for mut new in std::mem::take(&mut import.accounts) {
            let label = format!("{}: {}", new.location, new.account.username.escape_debug());
            let key = name_key(&new.account.username);
            if let Some(earlier) = seen.insert(key, new.location.clone()) {
                import.problems.push(format!(
                    "{label}: {earlier} has the same name, and case does not tell names apart"
                ));
                continue;
            }
            let their_organization = new.account.organization;
            new.account.organization =
                their_organization.and_then(|id| organizations.get(&id).copied());
            let is_confined = plan.confine && new.account.role < Role::OrgAdmin;
            new.account.confined_to = is_confined.then(|| plan.app.name.clone());
            self.import_account(tx, import, new, &label, plan.app)
                .await?;
        }
        Ok(())
    }

    /// Saves or skips one account, and reports the outcome in `import` under `label`.
    async fn import_account(
        &self,
        tx: &mut Tx<'_>,
        import: &mut Import,
        mut new: ImportedAccount,
        label: &str,
        app: &AppConfig,
    ) -> Result<()> {
        let store = import.store.as_ref();
        let namesake = tx.account_named(&new.account.username).await?;
        if namesake.is_some_and(|namesake| is_less_protected(&namesake, &new)) {
            import.notes.push(format!(
"WARNING: {label} is disabled or has TOTP in the source, and the account of that name here is not \
 or has none."
));
        }
        if let Some(why) = skip_reason(tx, &new, store, app).await? {
            import.lines.push(format!("{label}: skipped, since {why}"));
            return Ok(());
        }

        let source_keys = source_keys(&new, store, app);
        let row_id = new.row_id.take();
        let row_name = new.account.username.clone();
        let account = match self.save_account(tx, new, app).await {
            Ok(account) => account,
            Err(error) if error.is_outage() => return Err(error),
            Err(error) => {
                import.problems.push(format!("{label}: {error}"));
                return Ok(());
            }
        };
        for key in &source_keys {
            tx.retire_name(key).await?;
        }
        if let (Some(store), Some(row_id)) = (store, row_id) {
            let link = BackendLink::new(&account, &row_id, &row_name);
            tx.save_backend_link(store.as_str(), &link).await?;
        }
        let summary = summarize(&account, app);
        import.lines.push(format!("{label}: new {summary}"));
        import.taken += 1;
        Ok(())
    }

    async fn save_account(
        &self,
        tx: &mut Tx<'_>,
        new: ImportedAccount,
        app: &AppConfig,
    ) -> Result<Account> {
        let mut account = if new.shared {
            self.shared_passwords.new_account(tx, app).await?
        } else {
            self.account_writer.prepare(new.account).await?
        };
        account.id = new.id.unwrap_or(account.id);
        account.email_verified &= new.email_verified;
        let language = new.language.unwrap_or_default();
        if let Some(language) = names::label("language", &language, 10)? {
            account.language = language;
        }
        account.disabled = new.disabled;
        account.totp_step = new.totp_step;
        if let Some(hash) = &new.password_hash {
            Foreign::parse(hash.expose()).map_err(Error::Impossible)?;
        }
        account.password_hash = new.password_hash;
        if let Some(secret) = new.totp_secret {
            let secret = normalize_totp_secret(&secret)?;
            check_backup_hashes(&new.backup_hashes)?;
            account.totp_secret = Some(self.keyring.seal(TOTP, account.id, secret.expose()));
            let backup_codes = self.codes.seal_backup_hashes(&account, &new.backup_hashes);
            account.backup_codes = Some(backup_codes);
        }
        self.account_writer.save(tx, &mut account).await?;
        let event = self
            .audit
            .event("account_imported", Some(&account), &Source::default());
        tx.audit(event).await?;
        Ok(account)
    }
}

/// An import makes a `super_admin` only on a server that has none.
fn choose_admin(import: &mut Import, named: Option<&str>, needs_admin: bool) -> Result<()> {
    if let Some(name) = named {
        let is_eligible = import
            .accounts
            .iter()
            .any(|new| has_name(new, name) && !new.disabled && !new.shared);
        if !is_eligible {
            return Err(Error::Impossible(
                "--admin names no active account of the source; a shared password cannot be an \
                 admin.",
            ));
        }
    }
    for new in &mut import.accounts {
        let is_candidate = match named {
            Some(name) => has_name(new, name),
            None => new.account.role == Role::SuperAdmin,
        };
        let is_chosen = is_candidate && !new.disabled;
        new.account.role = if needs_admin && is_chosen {
            Role::SuperAdmin
        } else {
            new.account.role.min(Role::OrgAdmin)
        };
        if is_chosen && !needs_admin {
            import.notes.push(format!(
                "{:?} does not become a super_admin, since this server has one.",
                new.account.username
            ));
        }
    }
    Ok(())
}

fn has_name(new: &ImportedAccount, name: &str) -> bool {
    name_key(name) == name_key(&new.account.username)
}

/// Whether the account here lets in someone whom the source would stop.
fn is_less_protected(existing: &Account, new: &ImportedAccount) -> bool {
    let lacks_second_factor = new.totp_secret.is_some() && !existing.has_second_factor();
    let stays_enabled = new.disabled && !existing.disabled;
    lacks_second_factor || stays_enabled
}

fn normalize_totp_secret(secret: &Secret) -> Result<Secret> {
    let base32 = secret.expose().replace([' ', '='], "").to_ascii_uppercase();
    let secret = Secret::from(base32);
    let decoded = totp_rs::Secret::try_from_base32(secret.expose());
    if !decoded.is_ok_and(|bytes| bytes.as_bytes().len() >= MIN_TOTP_SECRET_BYTES) {
        return Err(Error::Impossible(
            "its TOTP secret cannot be read, and it must not lose its second factor",
        ));
    }
    Ok(secret)
}

fn check_backup_hashes(hashes: &[String]) -> Result<()> {
    if hashes.len() > MAX_BACKUP_CODES || hashes.iter().any(|hash| Foreign::parse(hash).is_err()) {
        return Err(Error::Impossible("its backup codes cannot be read"));
    }
    Ok(())
}

/// The account's role, and whatever else the operator should notice about it.
fn summarize(account: &Account, app: &AppConfig) -> String {
    let mut summary = account.role.to_string();
    if account.totp_secret.is_some() {
        summary.push_str(", TOTP");
    }
    if account.disabled {
        summary.push_str(", disabled");
    }
    if account.password_hash.is_none() {
        summary.push_str(", no password");
    }
    if account.confined_to.is_some() {
        summary.push_str(&format!(", confined to the app {:?}", app.name));
    }
    summary
}
