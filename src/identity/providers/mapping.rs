//! Maps what a provider says of a person to an account's username, role and groups.

use crate::identity::names;
use crate::model::{Account, Person, Protocol, Provider, Role};
use crate::outside::ldap;

/// Groups beyond this many are not looked at.
const MOST_GROUPS_READ: usize = 1000;

/// The username that a new account gets, if it is free.
pub(super) fn wanted_username(person: &Person) -> &str {
    let name = person
        .username
        .as_deref()
        .or(person.email.as_deref())
        .unwrap_or_default();
    // A username in the form of someone else's address would take that address from them.
    name.split('@').next().unwrap_or_default()
}

/// `None` if the provider maps no roles, which leaves them to admins.
pub(super) fn mapped_role(provider: &Provider, person: &Person) -> Option<Role> {
    let mapping = &provider.settings.role_mapping;
    if mapping.is_empty() {
        return None;
    }
    let highest = mapping
        .iter()
        .filter(|(_, group)| is_member(provider, person, group))
        .filter_map(|(role, _)| role.parse().ok())
        .max();
    Some(highest.unwrap_or(provider.settings.default_role))
}

/// The role that an existing account has after this sign-in.
pub(super) fn role_after_sign_in(provider: &Provider, person: &Person, account: &Account) -> Role {
    let lowest_out_of_reach = if provider.limited_author.is_some() {
        Role::OrgAdmin
    } else {
        Role::SuperAdmin
    };
    if account.role >= lowest_out_of_reach {
        return account.role;
    }
    match mapped_role(provider, person) {
        Some(role) if account.confined_to.is_some() => role.min(Role::SiteAdmin),
        Some(role) => role,
        None => account.role,
    }
}

/// As many of the groups as can be stored, first those that a setting names. A group that cannot
/// be stored is left out, and never altered into another.
pub(super) fn storable_groups(
    provider: &Provider,
    person: &Person,
    is_named: impl Fn(&String) -> bool,
) -> Vec<String> {
    let mut groups: Vec<&String> = person.groups.iter().collect();
    groups.sort_by_cached_key(|group| (!is_named(group), *group));
    groups.dedup();
    let trimmed = groups.iter().filter(|group| group.trim() == group.as_str());
    let mut kept = Vec::new();
    for &group in trimmed.take(MOST_GROUPS_READ) {
        let mut extended = kept.clone();
        extended.push(group.clone());
        kept = names::groups(extended).unwrap_or(kept);
    }
    if kept.len() < groups.len() {
        tracing::warn!(
            provider = provider.slug,
            subject = person.subject,
            "{} of {} groups were left out: a name must be one line of at most 255 characters, \
             and all must fit in 4096 bytes",
            groups.len() - kept.len(),
            groups.len(),
        );
    }
    kept
}

/// Only OpenID Connect tells names apart by their case.
pub(super) fn is_member(provider: &Provider, person: &Person, group: &str) -> bool {
    if provider.protocol == Protocol::Oidc {
        return person.groups.iter().any(|name| name == group);
    }
    let lower_case = group.to_lowercase();
    let mut names = person.groups.iter();
    let mut dns = person.group_dns.iter();
    names.any(|name| name.to_lowercase() == lower_case) || dns.any(|dn| ldap::is_group(dn, group))
}
