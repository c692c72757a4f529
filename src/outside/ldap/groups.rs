//! Finds the groups that a person is in.

use std::collections::HashSet;

use super::connection::Connection;
use super::entry::Entry;
use super::{Directory, active_directory, dn, filter};
use crate::outside::dial::{Cause, Result};

const LISTS_PERSON: &str = "(|(member={dn})(uniqueMember={dn})(memberUid={username}))";
const LISTS_GROUP: &str = "(member={dn})(uniqueMember={dn})";

const MOST_GROUPS: usize = 5000;

/// How many groups one search asks about.
const BATCH: usize = 50;

/// DNs in the order in which they were found, each once.
#[derive(Default)]
struct Groups {
    dns: Vec<String>,
    seen: HashSet<Vec<[String; 2]>>,
}

impl Groups {
    fn add(&mut self, dns: impl IntoIterator<Item = String>) {
        for dn in dns {
            if self.dns.len() < MOST_GROUPS && self.seen.insert(dn::key(&dn)) {
                self.dns.push(dn);
            }
        }
    }
}

impl Directory<'_> {
    /// Returns their DNs. An operator who says where the groups are gets those and no others.
    pub(super) async fn groups_of(
        &self,
        connection: &mut Connection,
        entry: &Entry,
        typed_name: &str,
    ) -> Result<Vec<String>> {
        let attribute = self.mapped_attribute("groups").unwrap_or("memberof".into());
        let is_member_of = attribute == "memberof";
        let is_active_directory = active_directory::is_account(entry);
        let listed = if is_active_directory && is_member_of {
            active_directory::direct_groups(connection, entry, MOST_GROUPS).await?
        } else {
            entry.all(&attribute)
        };
        let mut groups = Groups::default();
        groups.add(listed);

        let base = self.base()?;
        let username = entry.first(&["uid", "samaccountname"]);
        let username = username.as_deref().unwrap_or(typed_name);
        if let Some(configured) = &self.settings.ldap_group_search_filter {
            let filter = filter::fill(configured, username, &entry.dn);
            let found = connection.search_dns(base, &filter, MOST_GROUPS).await?;
            groups.add(found);
        } else if is_active_directory && is_member_of {
            let primary = active_directory::primary_group(connection, entry).await;
            groups.add(unless_unsupported(primary)?);
            // The base is often a folder of people, with the groups elsewhere.
            add_outer_groups(connection, &dn::domain(&entry.dn), &mut groups).await?;
        } else if is_member_of || groups.dns.is_empty() {
            // `memberOf` never shows a `posixGroup`.
            let filter = filter::fill(LISTS_PERSON, username, &entry.dn);
            let found = connection.search_dns(base, &filter, MOST_GROUPS).await;
            groups.add(unless_unsupported(found)?);
            add_outer_groups(connection, base, &mut groups).await?;
        }
        if groups.dns.len() == MOST_GROUPS {
            tracing::warn!(entry = entry.dn, "only {MOST_GROUPS} groups were read");
        }
        Ok(groups.dns)
    }
}

/// Adds the groups that these are in, at any depth. Each is asked about once, so a circle ends.
async fn add_outer_groups(
    connection: &mut Connection,
    base: &str,
    groups: &mut Groups,
) -> Result<()> {
    let mut asked = 0;
    while let Some(batch) = groups.dns[asked..].chunks(BATCH).next() {
        asked += batch.len();
        let terms: String = batch
            .iter()
            .map(|dn| filter::fill(LISTS_GROUP, "", dn))
            .collect();
        let filter = format!("(|{terms})");
        let found = connection.search_dns(base, &filter, MOST_GROUPS).await;
        groups.add(unless_unsupported(found)?);
    }
    Ok(())
}

/// Not every directory can answer the default searches. One that is only busy must not cost
/// anyone their role, so that stays a failure.
fn unless_unsupported<T: Default>(found: Result<T>) -> Result<T> {
    match found {
        Err(failure) if failure.cause == Cause::Nonsense => {
            tracing::info!(detail = failure.detail, "a search for groups was refused");
            Ok(T::default())
        }
        other => other,
    }
}
