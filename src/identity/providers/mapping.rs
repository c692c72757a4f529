//! Maps what a provider says of a person to an account's username, role and groups.

use crate::identity::names;
use crate::model::{Account, Person, Provider, Role};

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
        .filter(|(_, group)| is_member(person, group))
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

/// As many of the groups as can be stored. A group that cannot is left out, and never altered into
/// another.
pub(super) fn storable_groups(groups: &[String]) -> Vec<String> {
    let trimmed = groups.iter().filter(|group| group.trim() == *group);
    let mut kept = Vec::new();
    for group in trimmed.take(MOST_GROUPS_READ) {
        let mut extended = kept.clone();
        extended.push(group.clone());
        match names::groups(extended) {
            Ok(checked) => kept = checked,
            Err(error) => tracing::warn!("a group from a provider was left out: {error}"),
        }
    }
    kept
}

fn is_member(person: &Person, group: &str) -> bool {
    let by_name = person.groups.iter().any(|name| name == group);
    by_name
        || person
            .group_dns
            .iter()
            .any(|dn| dn.eq_ignore_ascii_case(group))
}
