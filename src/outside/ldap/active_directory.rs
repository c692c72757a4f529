//! What only Active Directory has: logon names, primary groups, and values that come in ranges.

use ldap3::ldap_escape;

use super::connection::{ANYTHING, Connection, NO_ATTRIBUTES};
use super::entry::Entry;
use super::{dn, filter};
use crate::outside::dial::{Cause, Result};

/// How many groups are asked for at a time. Windows would send at most 1500.
const RANGE: usize = 100;

/// The capability by which a domain controller is known.
const IS_ACTIVE_DIRECTORY: &str = "1.2.840.113556.1.4.800";

pub(super) fn is_account(entry: &Entry) -> bool {
    entry.bytes("objectsid").is_some() && entry.bytes("primarygroupid").is_some()
}

/// The account that Windows would take `name@domain` or `DOMAIN\name` for, with its
/// `sAMAccountName`. `None` in any other kind of directory.
pub(super) async fn find_by_logon_name(
    connection: &mut Connection,
    base: &str,
    name: &str,
) -> Result<Option<Entry>> {
    if !name.contains(['@', '\\']) {
        return Ok(None);
    }
    let Some(root) = read_root(connection).await? else {
        return Ok(None);
    };
    let wanted = ["sAMAccountName"];
    let principal = filter::fill("(userPrincipalName={username})", name, "");
    if let Some(entry) = connection.search_one(base, &principal, &wanted).await? {
        return Ok(Some(entry));
    }
    let Some(short_name) = without_own_domain(connection, &root, name).await? else {
        return Ok(None);
    };
    let account = filter::fill("(sAMAccountName={username})", short_name, "");
    connection.search_one(base, &account, &wanted).await
}

/// The groups that the account is in directly, at most about `most`.
pub(super) async fn direct_groups(
    connection: &mut Connection,
    account: &Entry,
    most: usize,
) -> Result<Vec<String>> {
    let mut groups = Vec::new();
    while groups.len() < most {
        let range = format!(
            "memberOf;range={}-{}",
            groups.len(),
            groups.len() + RANGE - 1
        );
        let Some(entry) = connection.read(&account.dn, ANYTHING, &[&range]).await? else {
            break;
        };
        let mut names = entry.attribute_names();
        let name = names.find(|name| name.starts_with("memberof;range="));
        // A proxy in front of the directory may know nothing of ranges.
        let Some(name) = name else {
            groups.extend(account.all("memberof"));
            break;
        };
        let values = entry.all(name);
        let is_last = name.ends_with('*') || values.is_empty();
        groups.extend(values);
        if is_last {
            break;
        }
    }
    Ok(groups)
}

/// Neither `memberOf` nor `member` shows it. Its id is the account's, with another last number.
pub(super) async fn primary_group(
    connection: &mut Connection,
    account: &Entry,
) -> Result<Option<String>> {
    let own_id = account.bytes("objectsid").unwrap_or_default();
    let Some((domain_id, _)) = own_id.split_last_chunk::<4>() else {
        return Ok(None);
    };
    let Some(Ok(number)) = account.number("primarygroupid").map(u32::try_from) else {
        return Ok(None);
    };
    let id = [domain_id, &number.to_le_bytes()].concat();
    let filter = format!("(objectSid={})", filter::escape_bytes(&id));
    let domain = dn::domain(&account.dn);
    let group = connection
        .search_one(&domain, &filter, NO_ATTRIBUTES)
        .await?;
    Ok(group.map(|group| group.dn))
}

/// What a domain controller says about itself.
async fn read_root(connection: &mut Connection) -> Result<Option<Entry>> {
    let wanted = [
        "supportedCapabilities",
        "defaultNamingContext",
        "configurationNamingContext",
    ];
    let root = match connection.read("", ANYTHING, &wanted).await {
        Err(failure) if failure.cause == Cause::Nonsense => None,
        other => other?,
    };
    Ok(root.filter(|root| {
        let capabilities = root.all("supportedcapabilities");
        capabilities.iter().any(|id| id == IS_ACTIVE_DIRECTORY)
    }))
}

/// `None` if the name is of another domain.
async fn without_own_domain<'a>(
    connection: &mut Connection,
    root: &Entry,
    name: &'a str,
) -> Result<Option<&'a str>> {
    let domain = root.first(&["defaultnamingcontext"]).unwrap_or_default();
    let dns_name = dn::domain_labels(&domain).join(".");
    if let Some((short_name, suffix)) = name.rsplit_once('@') {
        return Ok(suffix.eq_ignore_ascii_case(&dns_name).then_some(short_name));
    }
    let Some((prefix, short_name)) = name.split_once('\\') else {
        return Ok(None);
    };
    if prefix.eq_ignore_ascii_case(&dns_name) {
        return Ok(Some(short_name));
    }
    let Some(configuration) = root.first(&["configurationnamingcontext"]) else {
        return Ok(None);
    };
    let partitions = format!("CN=Partitions,{configuration}");
    let filter = format!(
        "(&(nETBIOSName={})(nCName={}))",
        ldap_escape(prefix),
        ldap_escape(&domain)
    );
    let partition = connection
        .search_one(&partitions, &filter, NO_ATTRIBUTES)
        .await?;
    Ok(partition.map(|_| short_name))
}
