//! What a directory holds about one person or group.

use std::collections::HashMap;

use ldap3::{ResultEntry, SearchEntry};

use crate::model::{Timestamp, hex};
use crate::outside::dial::{Cause, Result};

/// The bit of Active Directory's `userAccountControl` that disables an account.
const ACCOUNT_DISABLE: i64 = 2;

/// The `pwdAccountLockedTime` of an account that an admin has locked, and not its wrong passwords.
const LOCKED_BY_ADMIN: &str = "000001010000Z";

/// Active Directory counts time from 1601, in steps of 100 ns.
const MILLISECONDS_FROM_1601_TO_1970: i64 = 11_644_473_600_000;

pub(super) struct Entry {
    pub dn: String,
    /// By their names in lower case.
    attributes: HashMap<String, Vec<Vec<u8>>>,
}

impl Entry {
    pub fn read(result: ResultEntry) -> Result<Self> {
        // ldap3 panics on a malformed entry.
        std::panic::catch_unwind(|| Self::new(SearchEntry::construct(result)))
            .map_err(|_| Cause::Nonsense.because("a malformed entry"))
    }

    fn new(entry: SearchEntry) -> Self {
        let text = entry
            .attrs
            .into_iter()
            .map(|(name, values)| (name, values.into_iter().map(String::into_bytes).collect()));
        let attributes = text
            .chain(entry.bin_attrs)
            .map(|(name, values)| (name.to_lowercase(), values))
            .collect();
        Self {
            dn: entry.dn,
            attributes,
        }
    }

    pub fn attribute_names(&self) -> impl Iterator<Item = &str> {
        self.attributes.keys().map(String::as_str)
    }

    pub fn bytes(&self, name: &str) -> Option<&[u8]> {
        self.attributes.get(name)?.first().map(Vec::as_slice)
    }

    /// A binary value is in hex.
    pub fn all(&self, name: &str) -> Vec<String> {
        let values = self.attributes.get(name).into_iter().flatten();
        values.map(|value| as_text(value)).collect()
    }

    /// A value of the first of these attributes that it has.
    pub fn first(&self, names: &[&str]) -> Option<String> {
        names.iter().find_map(|name| self.bytes(name)).map(as_text)
    }

    pub fn number(&self, name: &str) -> Option<i64> {
        self.first(&[name])?.parse().ok()
    }

    /// What links it to an account.
    pub fn subject(&self) -> String {
        let id = self.first(&["objectguid", "entryuuid"]);
        let subject = id.unwrap_or_else(|| self.dn.to_lowercase());
        subject.replace('\0', "\\00")
    }

    /// A lock after wrong passwords does not count, since anyone can bring it about.
    pub fn is_disabled(&self) -> bool {
        let flags = self.number("useraccountcontrol").unwrap_or(0);
        let lock = self.first(&["nsaccountlock"]).unwrap_or_default();
        flags & ACCOUNT_DISABLE != 0
            || lock.eq_ignore_ascii_case("true")
            || self.bytes("pwdaccountlockedtime") == Some(LOCKED_BY_ADMIN.as_bytes())
    }

    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.number("accountexpires")
            .filter(|steps| *steps > 0)
            .is_some_and(|steps| steps / 10_000 - MILLISECONDS_FROM_1601_TO_1970 <= now.0)
    }
}

fn as_text(value: &[u8]) -> String {
    str::from_utf8(value).map_or_else(|_| hex(value), str::to_owned)
}
