//! Asks whether people who signed in earlier still could.

use ldap3::ldap_escape;

use super::connection::{ANYTHING, Connection, NO_ATTRIBUTES};
use super::entry::Entry;
use super::{Directory, dn, filter};
use crate::model::{Person, Timestamp, unhex};
use crate::outside::dial::{Result, in_time};

const GUID_BYTES: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Standing {
    Good,
    /// Or expired.
    Disabled,
    /// Deleted, moved out of the base, or no longer matched by the user filter.
    Missing,
    /// There, but not among those who may get in.
    Refused,
}

/// A connection on which many people are looked up.
pub(crate) struct Survey<'a> {
    directory: &'a Directory<'a>,
    connection: Connection,
}

impl<'a> Survey<'a> {
    /// Fails if the base cannot be read, since everyone would then seem to be missing.
    pub async fn begin(directory: &'a Directory<'a>) -> Result<Self> {
        let connection = in_time(directory.connect_and_read_base()).await?;
        Ok(Self {
            directory,
            connection,
        })
    }

    /// `name` is one that the person probably has. Only the subject decides.
    pub async fn standing(
        &mut self,
        subject: &str,
        name: &str,
        now: Timestamp,
        admits: impl FnOnce(Person) -> bool,
    ) -> Result<Standing> {
        let Some(entry) = in_time(self.find(subject, name)).await? else {
            return Ok(Standing::Missing);
        };
        if entry.is_disabled() || entry.has_expired(now) {
            return Ok(Standing::Disabled);
        }
        let person = in_time(self.person(&entry, name)).await?;
        Ok(if admits(person) {
            Standing::Good
        } else {
            Standing::Refused
        })
    }

    /// Groups take more searches, so they are read only if some are required.
    async fn person(&mut self, entry: &Entry, name: &str) -> Result<Person> {
        let directory = self.directory;
        let mut person = directory.person(entry);
        if !directory.secrets.extra_settings.required_groups.is_empty() {
            let name = person.username.as_deref().unwrap_or(name);
            person.group_dns = directory
                .groups_of(&mut self.connection, entry, name)
                .await?;
            let group_dns = person.group_dns.iter();
            person.groups = group_dns.map(|dn| dn::first_value(dn)).collect();
        }
        Ok(person)
    }

    async fn find(&mut self, subject: &str, name: &str) -> Result<Option<Entry>> {
        // By name first: that takes one search, and works where ids cannot be searched for.
        let named = self.directory.filtered(&mut self.connection, name).await?;
        if let Some(entry) = named.filter(|entry| entry.subject() == subject) {
            return Ok(Some(entry));
        }
        let Some(entry) = self.by_subject(subject).await? else {
            return Ok(None);
        };
        let is_admitted = entry.subject() == subject && self.matches_filter(&entry).await?;
        Ok(is_admitted.then_some(entry))
    }

    async fn by_subject(&mut self, subject: &str) -> Result<Option<Entry>> {
        let base = self.directory.base()?;
        let wanted = self.directory.attributes();
        if dn::key(subject).ends_with(&dn::key(base)) {
            return self.connection.read(subject, ANYTHING, &wanted).await;
        }
        // A GUID whose bytes happen to be text is stored as that text.
        let guid = unhex(subject).filter(|bytes| bytes.len() == GUID_BYTES);
        let guid = guid.unwrap_or_else(|| subject.replace("\\00", "\0").into_bytes());
        let filter = format!(
            "(|(objectGUID={})(entryUUID={}))",
            filter::escape_bytes(&guid),
            ldap_escape(subject)
        );
        self.connection.search_one(base, &filter, &wanted).await
    }

    /// Whether the user filter takes the entry, under some name.
    async fn matches_filter(&mut self, entry: &Entry) -> Result<bool> {
        let template = self.directory.user_filter();
        let own_names = ["uid", "samaccountname", "userprincipalname", "mail", "cn"]
            .into_iter()
            .filter_map(|attribute| entry.first(&[attribute]))
            .map(|name| filter::fill(template, &name, ""));
        let filters: Vec<_> = filter::for_any_name(template)
            .into_iter()
            .chain(own_names)
            .collect();
        for filter in filters {
            let found = self.connection.read(&entry.dn, &filter, NO_ATTRIBUTES);
            if found.await?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
