//! Runs an import: drafts it, and publishes the draft unless another write has outdated it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::draft::{Draft, Premises, Taken};
use super::entry::Entry;
use super::organizations::import_organizations;
use super::repeats::Known;
use super::source::{Import, ImportPlan, ImportedAccount};
use crate::identity::accounts::writer::AccountWriter;
use crate::identity::apps::shared_password::SharedPasswords;
use crate::identity::audit::Audit;
use crate::identity::backends::note_imported_store;
use crate::identity::factors::codes::Codes;
use crate::identity::organizations::leave_out_oversize;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::{Error, Result};
use crate::model::{Account, BackendLink, Clock, Source, Switch, name_key};
use crate::store::{self, Setting, Staging, Store, Tx};

const BATCH: usize = 500;
const TRIES: usize = 5;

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
        for theirs in &mut import.organizations {
            import.notes.extend(leave_out_oversize(theirs));
        }
        let entries = self.check_entries(import, plan.app).await?;
        for _ in 0..TRIES {
            let draft = self.draft(&entries, import, plan).await?;
            let is_sound = import.problems.is_empty() && draft.problems.is_empty();
            let lacks_admin = draft.premises.needs_admin && !draft.makes_admin();
            if is_sound && lacks_admin && plan.admin.is_some() {
                return Err(Error::Impossible(
                    "--admin names an account that is here already, and an import changes none. \
                     Use the setup link.",
                ));
            }
            let is_wanted = !plan.dry_run && (is_sound || plan.skip_bad);
            if is_wanted {
                match self.store_draft(&draft, import, plan).await {
                    Err(error) if is_conflict(&error) => continue,
                    stored => stored?,
                }
            }
            import.taken = draft.taken.len();
            import.lines.extend(draft.lines);
            import.notes.extend(draft.notes);
            import.problems.extend(draft.problems);
            return Ok(is_wanted);
        }
        Err(Error::Impossible(
            "nothing was imported, since other writes kept taking the same names. Try again.",
        ))
    }

    async fn draft<'a>(
        &self,
        entries: &'a [Entry],
        import: &Import,
        plan: &ImportPlan<'_>,
    ) -> Result<Draft<'a>> {
        let mut notes = Vec::new();
        let mut rehearsal = self.store.write().await?;
        let premises = self
            .premises(&mut rehearsal, import, plan, &mut notes)
            .await?;
        drop(rehearsal);

        let mut draft = Draft::new(premises, notes);
        let mut known = Known::default();
        let mut conn = self.store.read().await?;
        for batch in entries.chunks(BATCH) {
            known.read(&mut conn, batch, import.store.as_ref()).await?;
            for entry in batch {
                draft.add(&mut conn, &mut known, entry, plan).await?;
            }
        }
        draft.conclude();
        Ok(draft)
    }

    /// Also saves the source's organizations in `tx`.
    async fn premises(
        &self,
        tx: &mut Tx<'_>,
        import: &Import,
        plan: &ImportPlan<'_>,
        notes: &mut Vec<String>,
    ) -> Result<Premises> {
        let theirs = &import.organizations;
        Ok(Premises {
            needs_admin: tx.active_super_admins().await? == 0,
            is_set_up: tx.setting(Setting::SetupDone).await?.is_some(),
            organizations: import_organizations(tx, &*self.clock, theirs, plan.app, notes).await?,
            has_shared_password: tx.shared_account(&plan.app.name).await?.is_some(),
        })
    }

    async fn store_draft(
        &self,
        draft: &Draft<'_>,
        import: &Import,
        plan: &ImportPlan<'_>,
    ) -> Result<()> {
        let publishing = self.publish(draft, import, plan);
        if draft.taken.len() > BATCH {
            self.store.as_long_write(publishing).await?
        } else {
            publishing.await
        }
    }

    async fn publish(
        &self,
        draft: &Draft<'_>,
        import: &Import,
        plan: &ImportPlan<'_>,
    ) -> Result<()> {
        let mut staging = self.store.staging().await?;
        import.progress.written.store(0, Relaxed);
        for batch in draft.taken.chunks(BATCH) {
            self.stage(&mut staging, batch, import).await?;
            import.progress.written.fetch_add(batch.len(), Relaxed);
        }

        let locked = staging.lock().await?;
        let premises = self.premises(locked, import, plan, &mut Vec::new()).await?;
        if premises != draft.premises {
            return Err(store::Error::Conflict.into());
        }
        let mut tx = staging.publish().await?;
        for taken in draft.taken.iter().filter(|taken| taken.has_consequences()) {
            let mut account = Account::clone(&taken.account);
            self.account_writer.save(&mut tx, &mut account).await?;
            // Saving gave the account a new revision, which its link must name.
            if let Some(store) = &import.store
                && let Some(link) = link_of(&account, taken.entry)
            {
                tx.save_backend_link(store.as_str(), &link).await?;
            }
        }
        if let Some(store) = &import.store {
            note_imported_store(&mut tx, &plan.app.name, store).await?;
        }
        if !draft.taken.is_empty() {
            tx.close_apps(Switch::Skipped.as_str()).await?;
        }
        Ok(tx.commit().await?)
    }

    async fn stage(
        &self,
        staging: &mut Staging<'_>,
        batch: &[Taken<'_>],
        import: &Import,
    ) -> Result<()> {
        let mut accounts = Vec::new();
        let mut source_keys = Vec::new();
        let mut links = Vec::new();
        let mut events = Vec::new();
        let source = Source::default();
        for taken in batch {
            let account = &*taken.account;
            if !taken.has_consequences() {
                accounts.push(account);
            }
            source_keys.extend(&taken.entry.source_keys);
            links.extend(link_of(account, taken.entry));
            events.push(self.audit.event("account_imported", Some(account), &source));
        }
        staging.add_accounts(&accounts).await?;
        staging.add_former_names(&source_keys).await?;
        if let Some(store) = &import.store {
            staging.add_backend_links(store.as_str(), &links).await?;
        }
        Ok(staging.add_events(events).await?)
    }
}

/// Whether another write got in between the draft and its publication.
fn is_conflict(error: &Error) -> bool {
    match error {
        Error::Store(error) => error.is_conflict(),
        Error::Taken(_) => true,
        _ => false,
    }
}

fn link_of(account: &Account, entry: &Entry) -> Option<BackendLink> {
    let row_id = entry.new.row_id.as_ref()?;
    Some(BackendLink::new(
        account,
        row_id,
        &entry.new.account.username,
    ))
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

fn has_name(new: &ImportedAccount, name: &str) -> bool {
    name_key(name) == name_key(&new.account.username)
}
