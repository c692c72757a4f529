//! Recognizes accounts that exist here or once did, so that a repeated import brings back nothing
//! that was deleted, under any name.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use uuid::Uuid;

use super::entry::Entry;
use super::source::ImportedAccount;
use crate::config::AppConfig;
use crate::identity::Result;
use crate::identity::backends::StoreName;
use crate::model::{Account, Digest, name_key};
use crate::store::Conn;

/// What the database holds that bears on the entries so far, and those of them that are taken.
#[derive(Default)]
pub(super) struct Known {
    /// By the key of the username, and by that of the email.
    accounts: HashMap<String, Arc<Account>>,
    former_names: HashSet<String>,
    ids: HashSet<Uuid>,
    linked_rows: HashSet<String>,
}

impl Known {
    pub async fn read(
        &mut self,
        conn: &mut Conn,
        batch: &[Entry],
        store: Option<&StoreName>,
    ) -> Result<()> {
        let names = batch.iter().map(|entry| &entry.name_key);
        let emails = batch.iter().flat_map(|entry| &entry.email_key);
        let source_keys = batch.iter().flat_map(|entry| &entry.source_keys);
        let ids: Vec<_> = batch.iter().filter_map(|entry| entry.new.id).collect();

        let held: Vec<_> = names.clone().chain(emails).collect();
        for account in conn.accounts_with_keys(&held).await? {
            self.add_account(Arc::new(account));
        }
        let retired: Vec<_> = names.chain(source_keys).collect();
        let former_names = conn.former_names_among(&retired).await?;
        self.former_names.extend(former_names);
        let used_ids = conn.present_or_deleted_ids(&ids).await?;
        self.ids.extend(used_ids);
        if let Some(store) = store {
            let rows: Vec<_> = batch.iter().flat_map(|entry| &entry.new.row_id).collect();
            let linked_rows = conn.linked_rows_among(store.as_str(), &rows).await?;
            self.linked_rows.extend(linked_rows);
        }
        Ok(())
    }

    /// Notes an entry that has been taken, for the sake of those after it.
    pub fn add(&mut self, entry: &Entry, account: Arc<Account>) {
        self.former_names.extend(entry.source_keys.iter().cloned());
        self.add_account(account);
    }

    pub fn namesake(&self, entry: &Entry) -> Option<&Account> {
        self.accounts.get(&entry.name_key).map(Arc::as_ref)
    }

    pub fn has_email_of(&self, entry: &Entry) -> bool {
        entry
            .email_key
            .as_ref()
            .is_some_and(|key| self.accounts.contains_key(key))
    }

    /// Why the account is not imported, or `None` if it is new here.
    pub async fn skip_reason(
        &self,
        conn: &mut Conn,
        entry: &Entry,
        app: &AppConfig,
    ) -> Result<Option<&'static str>> {
        let new = &entry.new;
        let is_name_used =
            self.namesake(entry).is_some() || self.former_names.contains(&entry.name_key);
        if !new.shared && is_name_used {
            return Ok(Some("an account has or had this name"));
        }
        let mut is_known = entry
            .source_keys
            .iter()
            .any(|key| self.former_names.contains(key));

        // No keys are recorded for an account that an earlier release imported, or that was made
        // here. The remaining checks look for the traces of such accounts.
        if new.shared {
            is_known |= conn.shared_account(&app.name).await?.is_some()
                || conn.is_former_name(app.shared_account_name()).await?;
            return Ok(is_known.then_some("the app has or had a shared password"));
        }
        is_known |= new
            .row_id
            .as_ref()
            .is_some_and(|row| self.linked_rows.contains(row));
        is_known |= new.id.is_some_and(|id| self.ids.contains(&id));
        Ok(is_known
            .then_some("its id belongs to an account that is or was here under another name"))
    }

    fn add_account(&mut self, account: Arc<Account>) {
        if let Some(email) = &account.email {
            self.accounts.insert(name_key(email), account.clone());
        }
        self.accounts.insert(name_key(&account.username), account);
    }
}

/// What the source knows the account by, besides its name. These keys are kept among the former
/// names, which outlive an account. The tab sets them apart from every username, and
/// they are their own `name_key`.
pub(super) fn source_keys(
    new: &ImportedAccount,
    store: Option<&StoreName>,
    app: &AppConfig,
) -> Vec<String> {
    let id = new.id.map(|id| format!("id {id}"));
    let row = store
        .zip(new.row_id.as_ref())
        .map(|(store, row_id)| format!("row {row_id} of {}", store.as_str()));
    let shared = new.shared.then(|| format!("password of {}", app.name));
    [id, row, shared]
        .into_iter()
        .flatten()
        .map(|key| format!("imported\t{}", Digest::of(key).to_hex()))
        .collect()
}
