//! Checks a password against a directory: service bind, search, user bind. Referrals are never
//! followed.

use std::collections::HashMap;

use ldap3::{
    Ldap, LdapConnAsync, LdapConnSettings, LdapError, ResultEntry, Scope, SearchEntry,
    SearchOptions, StdStream, ldap_escape,
};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;
use url::Url;

use super::dial::{self, Cause, Failure, Reach, Result, in_time};
use crate::model::{
    MOST_TYPED_BYTES, Person, ProviderSecrets, ProviderSettings, Secret, hex, unhex,
};

const GROUP_FILTER: &str = "(|(member={dn})(uniqueMember={dn})(memberUid={username}))";
const SIZE_LIMIT_EXCEEDED: u32 = 4;

/// A subject is stored in an index, whose entries PostgreSQL limits.
const SUBJECT_BYTES: usize = 2048;

pub(crate) struct Directory<'a> {
    pub settings: &'a ProviderSettings,
    pub secrets: &'a ProviderSecrets,
    pub reach: Reach<'a>,
}

/// Attributes by their names in lower case. A binary value is in hex.
struct Entry {
    dn: String,
    attributes: HashMap<String, Vec<String>>,
}

/// The task that runs a connection. Dropping it closes the connection.
type Driver = AbortOnDropHandle<ldap3::result::Result<()>>;

/// A person whose password has not been tried yet, and the connection to try it on.
pub(crate) struct Found {
    pub person: Person,
    dn: String,
    ldap: Ldap,
    _driver: Driver,
    began: Instant,
}

impl Found {
    pub async fn has_password(&mut self, password: &Secret) -> Result<bool> {
        if password.expose().len() > MOST_TYPED_BYTES {
            return Ok(false);
        }
        // A bind without a password is an anonymous one, and succeeds. So may one that a server
        // cuts at a NUL.
        if password.expose().is_empty() || password.expose().contains('\0') || self.dn.is_empty() {
            return Ok(false);
        }
        dial::in_time_since(self.began, async {
            let bind = self.ldap.simple_bind(&self.dn, password.expose()).await;
            let result = bind.map_err(connection_failed)?;
            Ok(result.rc == 0)
        })
        .await
    }
}

impl Directory<'_> {
    pub async fn test(&self) -> Result<String> {
        in_time(async {
            let (mut ldap, _driver) = self.connect().await?;
            let base = self.base()?;
            let found = ldap
                .search(base, Scope::Base, "(objectClass=*)", ["1.1"])
                .await
                .map_err(connection_failed)?;
            found.success().map_err(|error| {
                Cause::Incomplete.because(format!("ldap_base_dn cannot be read: {error}"))
            })?;
            Ok(format!("bound, and read {base}"))
        })
        .await
    }

    /// The one person of that name.
    pub async fn find(&self, name: &str) -> Result<Option<Found>> {
        if name.len() > MOST_TYPED_BYTES {
            return Ok(None);
        }
        let began = Instant::now();
        in_time(async {
            let (mut ldap, _driver) = self.connect().await?;
            let Some(entry) = self.find_entry(&mut ldap, name).await? else {
                return Ok(None);
            };
            let mut person = self.person(&entry);
            if person.subject.len() > SUBJECT_BYTES {
                let why = format!("the entry's id is over {SUBJECT_BYTES} bytes");
                return Err(Cause::Nonsense.because(why));
            }
            if self.settings.ldap_group_search_filter.is_some() || person.group_dns.is_empty() {
                let groups = self.find_groups(&mut ldap, &entry, name).await?;
                person.group_dns.extend(groups);
            }
            person.groups = person.group_dns.iter().map(|dn| first_value(dn)).collect();
            Ok(Some(Found {
                person,
                dn: entry.dn,
                ldap,
                _driver,
                began,
            }))
        })
        .await
    }

    /// `None` unless exactly one entry matches.
    async fn find_entry(&self, ldap: &mut Ldap, name: &str) -> Result<Option<Entry>> {
        let template = self.settings.ldap_user_search_filter.as_deref();
        let template = template.unwrap_or(ProviderSettings::USER_FILTER);
        let filter = fill_filter(template, name.trim(), "");
        let mut attributes = vec!["*", "entryUUID", "objectGUID", "memberOf"];
        for mapped in self.settings.attribute_mapping.values() {
            if mapped.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
                attributes.push(mapped);
            }
        }
        let mut found = self.search(ldap, &filter, &attributes, 2).await?;
        if found.len() != 1 {
            return Ok(None);
        }
        Ok(found.pop())
    }

    /// Returns the DNs of the groups that list the entry as a member.
    async fn find_groups(&self, ldap: &mut Ldap, entry: &Entry, name: &str) -> Result<Vec<String>> {
        let configured = self.settings.ldap_group_search_filter.as_deref();
        let username = entry.first(&["uid", "samaccountname"]).unwrap_or(name);
        let filter = fill_filter(configured.unwrap_or(GROUP_FILTER), username, &entry.dn);
        match self.search(ldap, &filter, &["cn"], 500).await {
            Ok(groups) => Ok(groups.into_iter().map(|group| group.dn).collect()),
            // Not every directory can answer the default search.
            Err(failure) if configured.is_none() && failure.cause == Cause::Nonsense => {
                Ok(Vec::new())
            }
            Err(failure) => Err(failure),
        }
    }

    /// Nothing is sent before TLS is up.
    async fn connect(&self) -> Result<(Ldap, Driver)> {
        let url = self.url()?;
        let is_ldaps = url.scheme() == "ldaps";
        let encrypted = is_ldaps || self.settings.ldap_use_tls;
        let default_port = if is_ldaps { 636 } else { 389 };
        let stream = dial::connect(&url, default_port, encrypted, self.reach).await?;
        let stream = stream
            .into_std()
            .map_err(|error| Cause::Unreachable.because(error))?;
        let mut options = LdapConnSettings::new()
            .set_std_stream(StdStream::Tcp(stream))
            .set_starttls(encrypted && !is_ldaps);
        if encrypted {
            let tls = dial::tls_config(self.secrets.ldap_tls_ca_cert.as_ref())?;
            options = options.set_config(tls);
        }
        let (connection, mut ldap) = LdapConnAsync::from_url_with_settings(options, &url)
            .await
            .map_err(|error| Cause::Tls.because(error))?;
        let driver = AbortOnDropHandle::new(tokio::spawn(connection.drive()));
        self.bind_service_account(&mut ldap).await?;
        Ok((ldap, driver))
    }

    /// Without a service account, the connection stays anonymous.
    async fn bind_service_account(&self, ldap: &mut Ldap) -> Result<()> {
        let Some(dn) = &self.settings.ldap_bind_dn else {
            return Ok(());
        };
        let Some(password) = &self.secrets.ldap_bind_password else {
            return Err(Cause::BadBind.because("ldap_bind_password is not set"));
        };
        let bind = ldap.simple_bind(dn, password).await;
        let result = bind.map_err(connection_failed)?;
        result
            .success()
            .map_err(|error| Cause::BadBind.because(error))?;
        Ok(())
    }

    async fn search(
        &self,
        ldap: &mut Ldap,
        filter: &str,
        wanted: &[&str],
        most: usize,
    ) -> Result<Vec<Entry>> {
        let limited = ldap.with_search_options(SearchOptions::new().sizelimit(most as i32));
        let mut stream = limited
            .streaming_search(self.base()?, Scope::Subtree, filter, wanted.to_vec())
            .await
            .map_err(connection_failed)?;
        let mut found = Vec::new();
        while let Some(result) = stream.next().await.map_err(connection_failed)? {
            if !result.is_ref() && !result.is_intermediate() {
                found.push(Entry::read(result)?);
            }
            if found.len() > most {
                return Ok(found);
            }
        }
        let result = stream.finish().await;
        // A server's own limit must not make one of several matches look like the only one.
        if result.rc == 0 || (result.rc == SIZE_LIMIT_EXCEEDED && found.len() > 1) {
            return Ok(found);
        }
        Err(Cause::Nonsense.because(format!("the search failed: {result}")))
    }

    fn person(&self, entry: &Entry) -> Person {
        let subject = match entry.first(&["objectguid", "entryuuid"]) {
            Some(id) => id.to_owned(),
            None => entry.dn.to_lowercase(),
        };
        let group_attribute = self.mapped_attribute("groups").unwrap_or("memberof".into());
        let group_dns = entry.attributes.get(&group_attribute);
        Person {
            subject: subject.replace('\0', "\\00"),
            username: self.field(entry, "username", &["uid", "samaccountname"]),
            email: self.field(entry, "email", &["mail"]),
            email_verified: true,
            full_name: self.field(entry, "full_name", &["displayname", "cn"]),
            groups: Vec::new(),
            group_dns: group_dns.cloned().unwrap_or_default(),
        }
    }

    /// The value of the attribute that the field is mapped to, or else of a fallback.
    fn field(&self, entry: &Entry, field: &str, fallbacks: &[&str]) -> Option<String> {
        let mapped = self.mapped_attribute(field).unwrap_or_default();
        let value = entry.first(&[&mapped]).or(entry.first(fallbacks));
        value.map(str::to_owned)
    }

    fn mapped_attribute(&self, field: &str) -> Option<String> {
        let name = self.settings.attribute_mapping.get(field)?;
        Some(name.to_lowercase())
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

impl Entry {
    fn read(result: ResultEntry) -> Result<Self> {
        // ldap3 panics on a malformed entry.
        std::panic::catch_unwind(|| Self::new(SearchEntry::construct(result)))
            .map_err(|_| Cause::Nonsense.because("a malformed entry"))
    }

    fn new(entry: SearchEntry) -> Self {
        let binary = entry
            .bin_attrs
            .into_iter()
            .map(|(name, values)| (name, values.iter().map(|value| hex(value)).collect()));
        let attributes = entry
            .attrs
            .into_iter()
            .chain(binary)
            .map(|(name, values)| (name.to_lowercase(), values))
            .collect();
        Self {
            dn: entry.dn,
            attributes,
        }
    }

    fn first(&self, names: &[&str]) -> Option<&str> {
        names
            .iter()
            .find_map(|name| self.attributes.get(*name)?.first())
            .map(String::as_str)
    }
}

pub(crate) fn is_filter(text: &str) -> bool {
    ldap3::parse_filter(fill_filter(text, "a", "a")).is_ok()
}

/// In one pass, so that a name cannot bring a placeholder with it.
fn fill_filter(filter: &str, name: &str, dn: &str) -> String {
    filter
        .split("{username}")
        .map(|part| part.replace("{dn}", &ldap_escape(dn)))
        .collect::<Vec<_>>()
        .join(&ldap_escape(name))
}

/// `R\2CD` and `R\,D` of `cn=R\,D,ou=groups` are both `R,D`.
fn first_value(dn: &str) -> String {
    let after_name = dn.split_once('=').map_or(dn, |(_, rest)| rest);
    let mut rest = after_name.as_bytes();
    let mut value = Vec::new();
    loop {
        let (byte, length) = match rest {
            [] | [b',', ..] => return String::from_utf8_lossy(&value).into_owned(),
            [b'\\', high, low, ..]
                if let Some(bytes) = unhex(&String::from_utf8_lossy(&[*high, *low])) =>
            {
                (bytes[0], 3)
            }
            [b'\\', byte, ..] => (*byte, 2),
            [byte, ..] => (*byte, 1),
        };
        value.push(byte);
        rest = &rest[length..];
    }
}

fn connection_failed(error: LdapError) -> Failure {
    Cause::Unreachable.because(error)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_survives_a_dn_and_stays_inside_its_filter() {
        let pieces = [
            "a", "2C", ",", "\\", "*", ")", "(", "=", "{dn}", "ü", "\0", "+",
        ];
        let mut rng = fastrand::Rng::with_seed(11);
        for _ in 0..3000 {
            let name: String = (0..rng.usize(1..7))
                .filter_map(|_| rng.choice(pieces))
                .collect();
            assert_eq!(
                first_value(&format!("cn={},dc=x", ldap3::dn_escape(&name))),
                name
            );
            let filter = fill_filter("(uid={username})", &name, "*");
            assert!(
                ldap3::parse_filter(&filter).is_ok()
                    && filter.matches(['(', ')', '*']).count() == 2,
                "{filter}"
            );
        }
    }

    #[test]
    fn an_active_directory_entry_is_read_by_default() {
        let attrs = [("sAMAccountName", "ann"), ("memberOf", "CN=Staff,DC=x")]
            .map(|(name, value)| (name.into(), vec![value.into()]))
            .into();
        let entry = Entry::new(SearchEntry {
            dn: "CN=Ann,DC=x".into(),
            attrs,
            bin_attrs: [("objectGUID".into(), vec![vec![0xFF, 0]])].into(),
        });
        let directory = Directory {
            settings: &ProviderSettings::default(),
            secrets: &ProviderSecrets::default(),
            reach: Reach::Anywhere,
        };
        let person = directory.person(&entry);
        assert_eq!(
            (
                &*person.subject,
                person.username.as_deref(),
                person.group_dns.len()
            ),
            ("ff00", Some("ann"), 1)
        );
    }
}
