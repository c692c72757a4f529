//! Checks a password against a directory: service bind, search, user bind.

mod active_directory;
mod connection;
mod dn;
mod entry;
mod filter;
mod groups;
mod standing;

use tokio::time::Instant;
use url::Url;
use uuid::Uuid;

use self::connection::{Bind, Connection, Transport};
pub(crate) use self::dn::is_group;
use self::entry::Entry;
pub(crate) use self::filter::is_filter;
pub(crate) use self::standing::{Standing, Survey};
use super::dial::{self, Cause, Reach, Result, in_time};
use crate::model::{MOST_TYPED_BYTES, Person, ProviderSecrets, ProviderSettings, Secret};

/// A subject is stored in an index, whose entries PostgreSQL limits.
const SUBJECT_BYTES: usize = 2048;

/// How Active Directory says that the password is wrong, and nothing else is.
const LOGON_FAILURE: &str = "data 52e";

pub(crate) struct Directory<'a> {
    pub settings: &'a ProviderSettings,
    pub secrets: &'a ProviderSecrets,
    pub reach: Reach<'a>,
}

/// A person whose password has not been tried yet, and the connection to try it on.
pub(crate) struct Found {
    pub person: Person,
    entry: Entry,
    connection: Connection,
    began: Instant,
}

impl Found {
    /// Fails unless the directory has judged the password.
    pub async fn has_password(&mut self, password: &Secret) -> Result<bool> {
        let password = password.expose();
        let dn = &self.entry.dn;
        if password.len() > MOST_TYPED_BYTES {
            return Ok(false);
        }
        // A bind without a password is an anonymous one, and succeeds. So may one that a server
        // cuts at a NUL.
        if password.is_empty() || password.contains('\0') || dn.is_empty() {
            return Ok(false);
        }
        if self.entry.is_disabled() {
            tracing::info!(entry = dn, "the directory has disabled this entry");
            return Ok(false);
        }
        let bind = self.connection.bind(dn, password);
        let Bind::Refused(result) = dial::in_time_since(self.began, bind).await? else {
            return Ok(true);
        };
        // An expired password, for one, has the code of a wrong one, and differs only in the text.
        if !result.text.is_empty() && !result.text.contains(LOGON_FAILURE) {
            let detail = Cause::Rejected.because(result).detail;
            tracing::info!(entry = dn, detail, "the directory refused a password");
        }
        Ok(false)
    }
}

impl Directory<'_> {
    pub async fn test(&self) -> Result<String> {
        in_time(async {
            let mut connection = self.connect_and_read_base().await?;
            let base = self.base()?;
            // Without a service account, nothing has shown yet that it takes a bind at all.
            if self.settings.ldap_bind_dn.is_none() {
                let nobody = format!("cn=doorward-test-{},{base}", Uuid::new_v4());
                connection.bind(&nobody, "none").await?;
            }
            Ok(format!("bound, and read {base}"))
        })
        .await
    }

    /// Fails if a search for any name would.
    pub async fn require_up(&self) -> Result<()> {
        in_time(self.connect_and_read_base()).await?;
        Ok(())
    }

    /// The one person of that name.
    pub async fn find(&self, name: &str) -> Result<Option<Found>> {
        if name.len() > MOST_TYPED_BYTES {
            return Ok(None);
        }
        let began = Instant::now();
        in_time(async {
            let mut connection = self.connect().await?;
            let Some(entry) = self.find_entry(&mut connection, name.trim()).await? else {
                return Ok(None);
            };
            let mut person = self.person(&entry);
            if person.subject.len() > SUBJECT_BYTES {
                let why = format!("the entry's id is over {SUBJECT_BYTES} bytes");
                return Err(Cause::Nonsense.because(why));
            }
            person.group_dns = self.groups_of(&mut connection, &entry, name).await?;
            let group_dns = person.group_dns.iter();
            person.groups = group_dns.map(|dn| dn::first_value(dn)).collect();
            Ok(Some(Found {
                person,
                entry,
                connection,
                began,
            }))
        })
        .await
    }

    /// A Windows logon name stands for the account's short name, which the filter must still take.
    async fn find_entry(&self, connection: &mut Connection, name: &str) -> Result<Option<Entry>> {
        if let Some(entry) = self.filtered(connection, name).await? {
            return Ok(Some(entry));
        }
        let account = active_directory::find_by_logon_name(connection, self.base()?, name).await?;
        let Some(account) = account else {
            return Ok(None);
        };
        let Some(short_name) = account.first(&["samaccountname"]) else {
            return Ok(None);
        };
        let filter = filter::fill(self.user_filter(), &short_name, "");
        connection
            .read(&account.dn, &filter, &self.attributes())
            .await
    }

    /// The one entry that the user filter finds for that name.
    async fn filtered(&self, connection: &mut Connection, name: &str) -> Result<Option<Entry>> {
        let filter = filter::fill(self.user_filter(), name, "");
        connection
            .search_one(self.base()?, &filter, &self.attributes())
            .await
    }

    async fn connect_and_read_base(&self) -> Result<Connection> {
        let mut connection = self.connect().await?;
        let base = self.base()?;
        let why = match connection.read_base(base).await {
            Ok(()) => return Ok(connection),
            Err(failure) if failure.cause == Cause::Nonsense => failure.detail,
            Err(failure) => return Err(failure),
        };
        Err(Cause::Incomplete.because(format!("ldap_base_dn cannot be read: {why}")))
    }

    /// Without a service account, the connection stays anonymous.
    async fn connect(&self) -> Result<Connection> {
        let url = self.url()?;
        let transport = match url.scheme() {
            "ldaps" => Transport::Tls,
            _ if self.settings.ldap_use_tls => Transport::StartTls,
            _ => Transport::Plain,
        };
        let authorities = self.secrets.ldap_tls_ca_cert.as_deref();
        let mut connection = Connection::open(url, transport, authorities, self.reach).await?;
        let Some(dn) = &self.settings.ldap_bind_dn else {
            return Ok(connection);
        };
        let Some(password) = &self.secrets.ldap_bind_password else {
            return Err(Cause::BadBind.because("ldap_bind_password is not set"));
        };
        match connection.bind(dn, password).await? {
            Bind::Accepted => Ok(connection),
            Bind::Refused(result) => Err(Cause::BadBind.because(result)),
        }
    }

    /// Without their groups.
    fn person(&self, entry: &Entry) -> Person {
        Person {
            subject: entry.subject(),
            username: self.field(entry, "username", &["uid", "samaccountname"]),
            email: self.field(entry, "email", &["mail"]),
            email_verified: true,
            full_name: self.field(entry, "full_name", &["displayname", "cn"]),
            ..Person::default()
        }
    }

    /// The value of the attribute that the field is mapped to, or else of a fallback.
    fn field(&self, entry: &Entry, field: &str, fallbacks: &[&str]) -> Option<String> {
        let mapped = self.mapped_attribute(field).unwrap_or_default();
        entry.first(&[&mapped]).or_else(|| entry.first(fallbacks))
    }

    fn mapped_attribute(&self, field: &str) -> Option<String> {
        let name = self.settings.attribute_mapping.get(field)?;
        Some(name.to_lowercase())
    }

    /// What is read of a person. `*` leaves out those that the server keeps by itself.
    fn attributes(&self) -> Vec<&str> {
        let mut attributes = vec![
            "*",
            "entryUUID",
            "objectGUID",
            "memberOf",
            "nsAccountLock",
            "pwdAccountLockedTime",
        ];
        for mapped in self.settings.attribute_mapping.values() {
            if mapped.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
                attributes.push(mapped);
            }
        }
        attributes
    }

    fn user_filter(&self) -> &str {
        let configured = self.settings.ldap_user_search_filter.as_deref();
        configured.unwrap_or(ProviderSettings::USER_FILTER)
    }

    fn url(&self) -> Result<Url> {
        match self.settings.ldap_url.as_deref().map(Url::parse) {
            Some(Ok(url)) if url.has_host() => Ok(url),
            _ => Err(Cause::Incomplete.because("ldap_url is not set")),
        }
    }

    fn base(&self) -> Result<&str> {
        self.settings
            .ldap_base_dn
            .as_deref()
            .ok_or_else(|| Cause::Incomplete.because("ldap_base_dn is not set"))
    }
}
