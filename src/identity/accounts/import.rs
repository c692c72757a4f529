//! Takes in the accounts of another product, all in one transaction.

use std::collections::HashMap;
use std::sync::Arc;

use uuid::Uuid;

use super::writer::AccountWriter;
use crate::config::AppConfig;
use crate::identity::apps::shared_password::SharedPasswords;
use crate::identity::audit::Audit;
use crate::identity::backends::{
    OrganizationIds, StoreName, note_imported_store, pair_organizations,
};
use crate::identity::factors::codes::{Codes, TOTP};
use crate::identity::organizations::{leave_out_oversize, organization_of};
use crate::identity::secrets::foreign_hash::Foreign;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::{Error, NewAccount, Result, Switch};
use crate::model::{
    Account, AuditFilter, BackendLink, Clock, Digest, FIRST_ORGANIZATION, Organization, Paging,
    Role, Secret, Source, name_key,
};
use crate::store::{Setting, Store, Tx};

/// One account, as its old product had it.
pub(crate) struct ImportedAccount {
    /// Where the source has it, like `line 3`.
    pub place: String,
    pub account: NewAccount,
    pub id: Option<Uuid>,
    /// The id of its row, where the source can also be a backend.
    pub row_id: Option<String>,
    pub email_verified: bool,
    pub language: Option<String>,
    pub disabled: bool,
    /// It holds the one password of an app, and has no name of its own.
    pub shared: bool,
    pub password_hash: Option<Secret>,
    /// In base32.
    pub totp_secret: Option<Secret>,
    pub totp_step: i64,
    pub backup_hashes: Vec<String>,
}

/// What a source holds.
#[derive(Default)]
pub(crate) struct Import {
    pub accounts: Vec<ImportedAccount>,
    /// The source, where it can also be a backend.
    pub store: Option<StoreName>,
    pub organizations: Vec<Organization>,
    /// Entries that cannot be taken, each with its place and the reason.
    pub problems: Vec<String>,
    /// What the operator should know.
    pub notes: Vec<String>,
    /// One line for each account that is taken or passed over.
    pub lines: Vec<String>,
    pub taken: usize,
}

pub(crate) struct ImportPlan<'a> {
    pub dry_run: bool,
    pub skip_bad: bool,
    pub admin: Option<&'a str>,
    /// Whose shared password it is, and whose organization the accounts join.
    pub app: &'a AppConfig,
    /// Whether accounts that are no admins are confined to that app.
    pub confine: bool,
}

impl ImportedAccount {
    pub fn new(place: String, username: &str, password_hash: Option<&str>) -> Self {
        Self {
            place,
            account: NewAccount::new(username, None),
            id: None,
            row_id: None,
            email_verified: true,
            language: None,
            disabled: false,
            shared: false,
            password_hash: password_hash.map(Secret::from),
            totp_secret: None,
            totp_step: 0,
            backup_hashes: Vec::new(),
        }
    }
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
        let mut tx = self.store.write().await?;
        let needs_admin = tx.active_super_admins().await? == 0;
        choose_admin(import, plan.admin, needs_admin)?;
        let organizations = self.import_organizations(&mut tx, import, plan.app).await?;
        let mut seen = HashMap::new();
        for mut new in std::mem::take(&mut import.accounts) {
            let label = format!("{}: {}", new.place, new.account.username.escape_debug());
            if let Some(earlier) = seen.insert(name_key(&new.account.username), new.place.clone()) {
                import.problems.push(format!(
                    "{label}: {earlier} has the same name, and case does not tell names apart"
                ));
                continue;
            }
            new.account.organization = new
                .account
                .organization
                .and_then(|id| organizations.get(&id).copied());
            new.account.confined_to =
                (plan.confine && new.account.role < Role::OrgAdmin).then(|| plan.app.name.clone());
            let here = tx.account_named(&new.account.username).await?;
            if here.is_some_and(|here| {
                new.totp_secret.is_some() && !here.has_second_factor()
                    || new.disabled && !here.disabled
            }) {
                import.notes.push(format!("WARNING: {label} is disabled or has TOTP in the source, and the account of that name here is not or has none."));
            }
            if let Some(why) =
                why_passed_over(&mut tx, &new, import.store.as_ref(), plan.app).await?
            {
                import.lines.push(format!("{label}: skipped, since {why}"));
                continue;
            }
            let source_keys = source_keys(&new, import.store.as_ref(), plan.app);
            let row_id = new.row_id.take();
            let row_name = new.account.username.clone();
            match self.import_account(&mut tx, new, plan.app).await {
                Ok(it) => {
                    for key in &source_keys {
                        tx.retire_name(key).await?;
                    }
                    if let Some((store, row_id)) = import.store.as_ref().zip(row_id) {
                        tx.save_backend_link(
                            store.as_str(),
                            &BackendLink::new(&it, &row_id, &row_name),
                        )
                        .await?;
                    }
                    let marks = [
                        (it.totp_secret.is_some(), ", TOTP"),
                        (it.disabled, ", disabled"),
                        (it.password_hash.is_none(), ", no password"),
                        (
                            it.confined_to.is_some(),
                            &format!(", confined to the app {:?}", plan.app.name),
                        ),
                    ];
                    let marks: String = marks
                        .into_iter()
                        .filter(|(holds, _)| *holds)
                        .map(|(_, mark)| mark)
                        .collect();
                    import
                        .lines
                        .push(format!("{label}: new {}{marks}", it.role));
                    import.taken += 1;
                }
                Err(error) if error.is_outage() => return Err(error),
                Err(error) => import.problems.push(format!("{label}: {error}")),
            }
        }
        if tx.setting(Setting::SetupDone).await?.is_none() {
            import.notes.push(
                "Setup stays open, since there is no super_admin. Use the setup link, or: doorward user add NAME --role super_admin".into(),
            );
        }
        if needs_admin
            && plan.admin.is_some()
            && import.problems.is_empty()
            && tx.active_super_admins().await? == 0
        {
            return Err(Error::Impossible(
                "--admin names an account that is here already, and an import changes none. Use the setup link.",
            ));
        }
        if plan.dry_run || !import.problems.is_empty() && !plan.skip_bad {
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

    /// Maps the source's ids to ours. A source with one organization joins the app's. The accounts of an
    /// organization that is left out get none.
    async fn import_organizations(
        &self,
        tx: &mut Tx<'_>,
        import: &mut Import,
        app: &AppConfig,
    ) -> Result<HashMap<Uuid, Uuid>> {
        import
            .notes
            .extend(import.organizations.iter_mut().flat_map(leave_out_oversize));
        let home = organization_of(tx, app.organization.as_deref()).await?;
        let mut ids = HashMap::from([(FIRST_ORGANIZATION, home)]);
        let paired = OrganizationIds::of(&tx.state().await?, &app.name);
        for theirs in &import.organizations {
            // An earlier import has settled this one, whatever either side calls it by now.
            if let Some(known) = tx.organization(paired.ours(theirs.id)).await? {
                pair_organizations(tx, &app.name, known.id, theirs).await?;
                ids.insert(theirs.id, known.id);
                continue;
            }
            let namesake = tx.organization_by_slug(&theirs.slug).await?;
            let is_deleted = tx.is_deleted_organization(paired.ours(theirs.id)).await?
                || tx.is_deleted_organization(theirs.id).await?
                || namesake.is_none() && tx.is_slug_of_deleted_organization(&theirs.slug).await?;
            let would_be_switched_on =
                !theirs.active && namesake.as_ref().is_some_and(|known| known.active);
            if is_deleted || would_be_switched_on {
                let why = if is_deleted {
                    "was deleted here"
                } else {
                    "is switched off in the source"
                };
                import.notes.push(format!(
                    "The organization {:?} {why}, so its new accounts open no app.",
                    theirs.slug
                ));
                continue;
            }
            let ours = match namesake {
                Some(known) => known.id,
                None if import.organizations.len() == 1 && theirs.active => home,
                None => {
                    tx.save_organization(&Organization {
                        created_at: self.clock.now(),
                        updated_at: self.clock.now(),
                        ..theirs.clone()
                    })
                    .await?;
                    import.notes.push(format!(
                        "The accounts of {0:?} open only apps with organization = {0:?}.",
                        theirs.slug
                    ));
                    theirs.id
                }
            };
            pair_organizations(tx, &app.name, ours, theirs).await?;
            ids.insert(theirs.id, ours);
        }
        Ok(ids)
    }

    async fn import_account(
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
        account.language =
            crate::identity::names::label("language", &new.language.unwrap_or_default(), 10)?
                .unwrap_or(account.language);
        (account.disabled, account.totp_step) = (new.disabled, new.totp_step);
        if let Some(hash) = &new.password_hash {
            Foreign::parse(hash.expose()).map_err(Error::Impossible)?;
        }
        account.password_hash = new.password_hash;
        if let Some(secret) = new.totp_secret {
            let secret = Secret::from(secret.expose().replace([' ', '='], "").to_ascii_uppercase());
            if !totp_rs::Secret::try_from_base32(secret.expose())
                .is_ok_and(|bytes| bytes.as_bytes().len() >= 10)
            {
                return Err(Error::Impossible(
                    "its TOTP secret cannot be read, and it must not lose its second factor",
                ));
            }
            if new.backup_hashes.len() > 20
                || new
                    .backup_hashes
                    .iter()
                    .any(|hash| Foreign::parse(hash).is_err())
            {
                return Err(Error::Impossible("its backup codes cannot be read"));
            }
            account.totp_secret = Some(self.keyring.seal(TOTP, account.id, secret.expose()));
            account.backup_codes =
                Some(self.codes.seal_backup_hashes(&account, &new.backup_hashes));
        }
        self.account_writer.save(tx, &mut account).await?;
        tx.audit(
            self.audit
                .event("account_imported", Some(&account), &Source::default()),
        )
        .await?;
        Ok(account)
    }
}

/// What is here, or was, is not taken again. So a repeat brings back nothing that was deleted, under any name.
async fn why_passed_over(
    tx: &mut Tx<'_>,
    new: &ImportedAccount,
    store: Option<&StoreName>,
    app: &AppConfig,
) -> Result<Option<&'static str>> {
    let name = &new.account.username;
    if !new.shared && (tx.account_named(name).await?.is_some() || tx.is_former_name(name).await?) {
        return Ok(Some("an account has or had this name"));
    }
    let mut is_known = false;
    for key in source_keys(new, store, app) {
        is_known |= tx.is_former_name(&key).await?;
    }
    // An earlier release recorded no keys, and nor does an account that was made here. These are their traces.
    if new.shared {
        is_known |= tx.shared_account(&app.name).await?.is_some()
            || tx.is_former_name(app.shared_account_name()).await?;
        return Ok(is_known.then_some("the app has or had a shared password"));
    }
    if let Some((store, row_id)) = store.zip(new.row_id.as_ref()) {
        is_known |= tx
            .backend_link_of_row(store.as_str(), row_id)
            .await?
            .is_some();
    }
    if let Some(id) = new.id {
        let deletion = AuditFilter {
            account: Some(id),
            action: Some("account_deleted".into()),
            ..Default::default()
        };
        is_known |= tx.account(id).await?.is_some();
        is_known |= tx
            .audit_trail(deletion, Paging { page: 1, size: 1 })
            .await?
            .total
            > 0;
    }
    Ok(is_known.then_some("its id belongs to an account that is or was here under another name"))
}

/// What the source knows the account by, besides its name. They are kept among the former names, which outlive an
/// account. The tab sets them apart from every username.
fn source_keys(new: &ImportedAccount, store: Option<&StoreName>, app: &AppConfig) -> Vec<String> {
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

/// An import makes a `super_admin` only on a server that has none.
fn choose_admin(import: &mut Import, named: Option<&str>, needs_admin: bool) -> Result<()> {
    let is_named = |new: &ImportedAccount| {
        named.is_some_and(|name| name_key(name) == name_key(&new.account.username))
    };
    if named.is_some()
        && !import
            .accounts
            .iter()
            .any(|new| is_named(new) && !new.disabled && !new.shared)
    {
        return Err(Error::Impossible(
            "--admin names no active account of the source; a shared password cannot be an admin.",
        ));
    }
    for new in &mut import.accounts {
        let is_chosen = !new.disabled
            && if named.is_some() {
                is_named(new)
            } else {
                new.account.role == Role::SuperAdmin
            };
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
