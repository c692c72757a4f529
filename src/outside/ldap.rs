//! Checks a password against a directory: service bind, search, user bind. Referrals are never followed.

use std::collections::HashMap;

use ldap3::{
    Ldap, LdapConnAsync, LdapConnSettings, LdapError, ResultEntry, Scope, SearchEntry,
    SearchOptions, StdStream, ldap_escape,
};
use tokio_util::task::AbortOnDropHandle;

use super::dial::{self, Cause, Failure, Reach, Result, in_time};
use crate::model::{MOST_TYPED_BYTES, Person, ProviderSecrets, ProviderSettings, Secret, hex};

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

type Driver = AbortOnDropHandle<ldap3::result::Result<()>>;

/// A person whose password has not been tried yet, and the connection to try it on.
pub(crate) struct Found {
    pub person: Person,
    dn: String,
    ldap: Ldap,
    _driver: Driver,
    began: tokio::time::Instant,
}

impl Found {
    pub async fn has_password(&mut self, password: &Secret) -> Result<bool> {
        if password.expose().len() > MOST_TYPED_BYTES {
            return Ok(false);
        }
        // A bind without a password is an anonymous one, and succeeds. So may one that a server cuts at a NUL.
        if password.expose().is_empty() || password.expose().contains('\0') || self.dn.is_empty() {
            return Ok(false);
        }
        dial::in_time_since(self.began, async {
            Ok(self
                .ldap
                .simple_bind(&self.dn, password.expose())
                .await
                .map_err(broken)?
                .rc
                == 0)
        })
        .await
    }
}

impl Directory<'_> {
    pub async fn test(&self) -> Result<String> {
        in_time(async {
            let ((mut ldap, _driver), base) = (self.connect().await?, self.base()?);
            let found = ldap
                .search(base, Scope::Base, "(objectClass=*)", ["1.1"])
                .await
                .map_err(broken)?;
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
        let began = tokio::time::Instant::now();
        in_time(async {
            let (mut ldap, _driver) = self.connect().await?;
            let filter = self
                .settings
                .ldap_user_search_filter
                .as_deref()
                .unwrap_or(ProviderSettings::USER_FILTER);
            let mut wanted = vec!["*", "entryUUID", "objectGUID", "memberOf"];
            wanted.extend(
                self.settings
                    .attribute_mapping
                    .values()
                    .map(String::as_str)
                    .filter(|name| name.bytes().all(|byte| byte.is_ascii_alphanumeric())),
            );
            let found = self
                .search(&mut ldap, &filled(filter, name.trim(), ""), &wanted, 2)
                .await?;
            let [entry] = &found[..] else { return Ok(None) };
            let mut person = self.person(entry);
            if person.subject.len() > SUBJECT_BYTES {
                return Err(Cause::Nonsense
                    .because(format!("the entry's id is over {SUBJECT_BYTES} bytes")));
            }
            let own_filter = self.settings.ldap_group_search_filter.as_deref();
            if own_filter.is_some() || person.group_dns.is_empty() {
                let filter = filled(
                    own_filter.unwrap_or(GROUP_FILTER),
                    entry.first(&["uid", "samaccountname"]).unwrap_or(name),
                    &entry.dn,
                );
                match self.search(&mut ldap, &filter, &["cn"], 500).await {
                    Ok(groups) => person
                        .group_dns
                        .extend(groups.into_iter().map(|group| group.dn)),
                    Err(failure) if own_filter.is_some() || failure.cause != Cause::Nonsense => {
                        return Err(failure);
                    }
                    // Not every directory can answer the usual search.
                    Err(_) => {}
                }
            }
            person.groups = person.group_dns.iter().map(|dn| first_value(dn)).collect();
            Ok(Some(Found {
                person,
                dn: entry.dn.clone(),
                ldap,
                _driver,
                began,
            }))
        })
        .await
    }

    /// Nothing is sent before TLS is up.
    async fn connect(&self) -> Result<(Ldap, Driver)> {
        let url = self
            .settings
            .ldap_url
            .as_deref()
            .and_then(|url| url::Url::parse(url).ok());
        let url = url
            .filter(url::Url::has_host)
            .ok_or_else(|| Cause::Incomplete.because("ldap_url is not set"))?;
        let is_ldaps = url.scheme() == "ldaps";
        let encrypted = is_ldaps || self.settings.ldap_use_tls;
        let stream = dial::connect(
            &url,
            if is_ldaps { 636 } else { 389 },
            encrypted,
            self.reach,
        )
        .await?;
        let stream = stream
            .into_std()
            .map_err(|error| Cause::Unreachable.because(error))?;
        let mut options = LdapConnSettings::new()
            .set_std_stream(StdStream::Tcp(stream))
            .set_starttls(encrypted && !is_ldaps);
        if encrypted {
            options = options.set_config(dial::tls_config(self.secrets.ldap_tls_ca_cert.as_ref())?);
        }
        let (connection, mut ldap) = LdapConnAsync::from_url_with_settings(options, &url)
            .await
            .map_err(|error| Cause::Tls.because(error))?;
        let driver = AbortOnDropHandle::new(tokio::spawn(connection.drive()));
        if let Some(dn) = &self.settings.ldap_bind_dn {
            let password = self
                .secrets
                .ldap_bind_password
                .as_ref()
                .ok_or_else(|| Cause::BadBind.because("ldap_bind_password is not set"))?;
            ldap.simple_bind(dn, password)
                .await
                .map_err(broken)?
                .success()
                .map_err(|error| Cause::BadBind.because(error))?;
        }
        Ok((ldap, driver))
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
            .map_err(broken)?;
        let mut found = Vec::new();
        while let Some(result) = stream.next().await.map_err(broken)? {
            if !result.is_ref() && !result.is_intermediate() {
                found.push(Entry::read(result)?);
            }
            if found.len() > most {
                return Ok(found);
            }
        }
        match stream.finish().await {
            // A server's own limit must not make one of several matches look like the only one.
            result if result.rc == 0 || result.rc == SIZE_LIMIT_EXCEEDED && found.len() > 1 => {
                Ok(found)
            }
            result => Err(Cause::Nonsense.because(format!("the search failed: {result}"))),
        }
    }

    fn person(&self, entry: &Entry) -> Person {
        let named = |field: &str| {
            self.settings
                .attribute_mapping
                .get(field)
                .map(|name| name.to_lowercase())
        };
        let mapped = |field, usual: &[&str]| {
            entry
                .first(&[&named(field).unwrap_or_default()])
                .or(entry.first(usual))
                .map(str::to_owned)
        };
        Person {
            subject: entry
                .first(&["objectguid", "entryuuid"])
                .map_or_else(|| entry.dn.to_lowercase(), str::to_owned)
                .replace('\0', "\\00"),
            username: mapped("username", &["uid", "samaccountname"]),
            email: mapped("email", &["mail"]),
            email_verified: true,
            full_name: mapped("full_name", &["displayname", "cn"]),
            groups: Vec::new(),
            group_dns: entry
                .attributes
                .get(&named("groups").unwrap_or("memberof".into()))
                .cloned()
                .unwrap_or_default(),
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
    ldap3::parse_filter(filled(text, "a", "a")).is_ok()
}

/// In one pass, so that a name cannot bring a placeholder with it.
fn filled(filter: &str, name: &str, dn: &str) -> String {
    filter
        .split("{username}")
        .map(|part| part.replace("{dn}", &ldap_escape(dn)))
        .collect::<Vec<_>>()
        .join(&ldap_escape(name))
}

/// `R\2CD` and `R\,D` of `cn=R\,D,ou=groups` are both `R,D`.
fn first_value(dn: &str) -> String {
    let (mut rest, mut value) = (
        dn.split_once('=').map_or(dn, |(_, rest)| rest).as_bytes(),
        Vec::new(),
    );
    loop {
        let (byte, length) = match rest {
            [] | [b',', ..] => return String::from_utf8_lossy(&value).into_owned(),
            [b'\\', high, low, ..]
                if let Some(bytes) =
                    crate::model::unhex(&String::from_utf8_lossy(&[*high, *low])) =>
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

fn broken(error: LdapError) -> Failure {
    Cause::Unreachable.because(error)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_survives_a_dn_and_stays_inside_its_filter() {
        let (pieces, mut rng) = (
            [
                "a", "2C", ",", "\\", "*", ")", "(", "=", "{dn}", "ü", "\0", "+",
            ],
            fastrand::Rng::with_seed(11),
        );
        for _ in 0..3000 {
            let name: String = (0..rng.usize(1..7))
                .filter_map(|_| rng.choice(pieces))
                .collect();
            assert_eq!(
                first_value(&format!("cn={},dc=x", ldap3::dn_escape(&name))),
                name
            );
            let filter = filled("(uid={username})", &name, "*");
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
        let (settings, secrets) = Default::default();
        let person = Directory {
            settings: &settings,
            secrets: &secrets,
            reach: Reach::Anywhere,
        }
        .person(&entry);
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
