//! Runs an import: saves each account that is new, and reports what became of each entry.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::entry::Entry;
use super::organizations::import_organizations;
use super::repeats::Known;
use super::source::{Import, ImportPlan, ImportedAccount};
use crate::config::AppConfig;
use crate::identity::accounts::writer::AccountWriter;
use crate::identity::apps::shared_password::SharedPasswords;
use crate::identity::audit::Audit;
use crate::identity::backends::note_imported_store;
use crate::identity::factors::codes::Codes;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::{Error, Result};
use crate::model::{Account, BackendLink, Clock, Role, Source, Switch, name_key};
use crate::store::{Setting, Store, Tx};

const BATCH: usize = 500;

/// The rows of a batch that are yet to be inserted.
#[derive(Default)]
struct Rows {
    accounts: Vec<Account>,
    source_keys: Vec<String>,
    links: Vec<BackendLink>,
}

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
        check_admin(import, plan.admin)?;
        let entries = self.check_entries(import, plan.app).await?;
        let is_large = entries.len() > BATCH;
        let writing = self.write_entries(import, entries, plan);
        if is_large {
            self.store.as_long_write(writing).await?
        } else {
            writing.await
        }
    }

    async fn write_entries(
        &self,
        import: &mut Import,
        mut entries: Vec<Entry>,
        plan: &ImportPlan<'_>,
    ) -> Result<bool> {
        let mut tx = self.store.write().await?;
        tx.expect_many_rows().await?;
        let needs_admin = tx.active_super_admins().await? == 0;
        choose_admin(&mut entries, &mut import.notes, plan.admin, needs_admin);
        let organizations = import_organizations(&mut tx, &*self.clock, import, plan.app).await?;
        for Entry { new, .. } in &mut entries {
            let theirs = new.account.organization;
            new.account.organization = theirs.and_then(|id| organizations.get(&id).copied());
            let is_confined = plan.confine && new.account.role < Role::OrgAdmin;
            new.account.confined_to = is_confined.then(|| plan.app.name.clone());
        }
        for batch in entries.chunks_mut(BATCH) {
            self.import_batch(&mut tx, import, batch, plan.app).await?;
            import.progress.written.fetch_add(batch.len(), Relaxed);
        }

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

    /// Saves or skips each account, and reports the outcome in `import`.
    async fn import_batch(
        &self,
        tx: &mut Tx<'_>,
        import: &mut Import,
        batch: &mut [Entry],
        app: &AppConfig,
    ) -> Result<()> {
        let mut known = Known::read(tx, batch, import.store.as_ref()).await?;
        let mut rows = Rows::default();
        let mut events = Vec::new();
        for entry in batch {
            let label = std::mem::take(&mut entry.label);
            if known
                .namesake(entry)
                .is_some_and(|namesake| is_less_protected(namesake, &entry.new))
            {
                import.notes.push(format!(
                    "WARNING: {label} is disabled or has TOTP in the source, and the account of \
                     that name here is not or has none."
                ));
            }
            if let Some(why) = known.skip_reason(tx, entry, app).await? {
                import.lines.push(format!("{label}: skipped, since {why}"));
                continue;
            }
            let account = match self.add_account(tx, &mut rows, &known, entry, app).await {
                Ok(account) => account,
                Err(error) if error.is_outage() => return Err(error),
                Err(error) => {
                    import.problems.push(format!("{label}: {error}"));
                    continue;
                }
            };
            if let Some(row_id) = &entry.new.row_id {
                rows.links.push(BackendLink::new(
                    &account,
                    row_id,
                    &entry.new.account.username,
                ));
            }
            rows.source_keys.extend(entry.source_keys.iter().cloned());
            events.push(
                self.audit
                    .event("account_imported", Some(&account), &Source::default()),
            );
            let summary = summarize(&account, app);
            import.lines.push(format!("{label}: new {summary}"));
            import.taken += 1;
            known.add(entry, account);
        }
        tx.insert_accounts(&rows.accounts).await?;
        tx.retire_name_keys(&rows.source_keys).await?;
        if let Some(store) = &import.store {
            tx.insert_backend_links(store.as_str(), &rows.links).await?;
        }
        tx.audit_all(events).await?;
        Ok(())
    }

    /// Adds the entry's account to `rows`, or saves it at once.
    async fn add_account(
        &self,
        tx: &mut Tx<'_>,
        rows: &mut Rows,
        known: &Known,
        entry: &mut Entry,
        app: &AppConfig,
    ) -> Result<Account> {
        let mut account = match entry.account.take() {
            Some(checked) => Account {
                role: entry.new.account.role,
                organization: entry.new.account.organization,
                confined_to: entry.new.account.confined_to.clone(),
                ..checked?
            },
            None => {
                tx.insert_accounts(&std::mem::take(&mut rows.accounts))
                    .await?;
                let shared = self.shared_passwords.new_account(tx, app).await?;
                self.with_credentials(shared, &entry.new).await?
            }
        };
        if known.has_email_of(entry) {
            return Err(Error::Taken("email"));
        }
        // Saving one of these has consequences: it closes setup, or an app.
        if account.shared || account.role == Role::SuperAdmin {
            self.account_writer.save(tx, &mut account).await?;
        } else {
            rows.accounts.push(account.clone());
        }
        Ok(account)
    }
}

fn check_admin(import: &Import, named: Option<&str>) -> Result<()> {
    let Some(name) = named else { return Ok(()) };
    let is_eligible = |new: &ImportedAccount| has_name(new, name) && !new.disabled && !new.shared;
    if !import.accounts.iter().any(is_eligible) {
        return Err(Error::Impossible(
            "--admin names no active account of the source; a shared password cannot be an admin.",
        ));
    }
    Ok(())
}

/// An import makes a `super_admin` only on a server that has none.
fn choose_admin(
    entries: &mut [Entry],
    notes: &mut Vec<String>,
    named: Option<&str>,
    needs_admin: bool,
) {
    let named = named.map(name_key);
    for Entry { new, name_key, .. } in entries {
        let is_candidate = match &named {
            Some(named) => named == name_key,
            None => new.account.role == Role::SuperAdmin,
        };
        let is_chosen = is_candidate && !new.disabled;
        new.account.role = if needs_admin && is_chosen {
            Role::SuperAdmin
        } else {
            new.account.role.min(Role::OrgAdmin)
        };
        if is_chosen && !needs_admin {
            notes.push(format!(
                "{:?} does not become a super_admin, since this server has one.",
                new.account.username
            ));
        }
    }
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
