//! Decides what becomes of each entry, and words the report. Nothing is stored yet.

use std::collections::HashMap;
use std::sync::Arc;

use uuid::Uuid;

use super::entry::Entry;
use super::repeats::Known;
use super::source::{ImportPlan, ImportedAccount};
use crate::config::AppConfig;
use crate::identity::secrets::foreign_hash::Foreign;
use crate::identity::{Error, Result};
use crate::model::{Account, Role, name_key};
use crate::store::Conn;

/// What a draft assumes of the server, besides which names are free.
#[derive(PartialEq)]
pub(super) struct Premises {
    pub needs_admin: bool,
    pub is_set_up: bool,
    /// Our id for each of the source's.
    pub organizations: HashMap<Uuid, Uuid>,
    pub has_shared_password: bool,
}

/// What an import would do to the server as it was a moment ago.
pub(super) struct Draft<'a> {
    pub premises: Premises,
    pub taken: Vec<Taken<'a>>,
    pub lines: Vec<String>,
    pub notes: Vec<String>,
    pub problems: Vec<String>,
}

/// An entry that is new here.
pub(super) struct Taken<'a> {
    pub entry: &'a Entry,
    pub account: Arc<Account>,
}

impl Taken<'_> {
    /// Whether saving the account closes setup, or an app. Such a one is saved by itself.
    pub fn has_consequences(&self) -> bool {
        self.account.shared || self.account.role == Role::SuperAdmin
    }
}

impl<'a> Draft<'a> {
    pub fn new(premises: Premises, notes: Vec<String>) -> Self {
        Self {
            premises,
            taken: Vec::new(),
            lines: Vec::new(),
            notes,
            problems: Vec::new(),
        }
    }

    /// Takes the entry, skips it, or reports what is wrong with it.
    pub async fn add(
        &mut self,
        conn: &mut Conn,
        known: &mut Known,
        entry: &'a Entry,
        plan: &ImportPlan<'_>,
    ) -> Result<()> {
        let label = &entry.label;
        let role = self.role_of(entry, plan.admin);
        let namesake = known.namesake(entry);
        if namesake.is_some_and(|namesake| is_less_protected(namesake, &entry.new)) {
            self.notes.push(format!(
                "WARNING: {label} is disabled or has TOTP in the source, and the account of \
                 that name here is not or has none."
            ));
        }
        if let Some(why) = known.skip_reason(conn, entry, plan.app).await? {
            self.lines.push(format!("{label}: skipped, since {why}"));
            return Ok(());
        }
        let mut account = match &entry.account {
            Ok(account) => account.clone(),
            Err(why) => {
                self.problems.push(format!("{label}: {why}"));
                return Ok(());
            }
        };
        if known.has_email_of(entry) {
            let why = Error::Taken("email");
            self.problems.push(format!("{label}: {why}"));
            return Ok(());
        }
        if !account.shared {
            let theirs = entry.new.account.organization;
            let ours = theirs.and_then(|id| self.premises.organizations.get(&id));
            let is_confined = plan.confine && role < Role::OrgAdmin;
            account.role = role;
            account.organization = ours.copied();
            account.confined_to = is_confined.then(|| plan.app.name.clone());
        }
        let summary = summarize(&account, plan.app);
        self.lines.push(format!("{label}: new {summary}"));
        let account = Arc::new(account);
        known.add(entry, account.clone());
        self.taken.push(Taken { entry, account });
        Ok(())
    }

    /// Adds the notes that concern the import as a whole.
    pub fn conclude(&mut self) {
        if self.accounts().any(has_des_hash) {
            self.notes.push(
                "WARNING: A DES hash (htpasswd -d) is weak: it is quickly cracked, and checks only \
                 the first 8 characters. Have those people change their passwords."
                    .into(),
            );
        }
        if !self.premises.is_set_up && !self.makes_admin() {
            self.notes.push(
                "Setup stays open, since there is no super_admin. \
                 Use the setup link, or: doorward user add NAME --role super_admin"
                    .into(),
            );
        }
    }

    pub fn makes_admin(&self) -> bool {
        self.accounts()
            .any(|account| account.role == Role::SuperAdmin)
    }

    fn accounts(&self) -> impl Iterator<Item = &Account> {
        self.taken.iter().map(|taken| &*taken.account)
    }

    /// An import makes a `super_admin` only on a server that has none.
    fn role_of(&mut self, entry: &Entry, admin: Option<&str>) -> Role {
        let theirs = &entry.new.account;
        let is_candidate = match admin {
            Some(admin) => name_key(admin) == entry.name_key,
            None => theirs.role == Role::SuperAdmin,
        };
        if is_candidate && !entry.new.disabled {
            if self.premises.needs_admin {
                return Role::SuperAdmin;
            }
            self.notes.push(format!(
                "{:?} does not become a super_admin, since this server has one.",
                theirs.username
            ));
        }
        theirs.role.min(Role::OrgAdmin)
    }
}

fn has_des_hash(account: &Account) -> bool {
    let hash = account.password_hash.as_ref();
    hash.is_some_and(|hash| Foreign::parse(hash.expose()).is_ok_and(|hash| hash.is_des()))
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
    if has_des_hash(account) {
        summary.push_str(", weak DES hash");
    }
    if account.confined_to.is_some() {
        summary.push_str(&format!(", confined to the app {:?}", app.name));
    }
    summary
}
