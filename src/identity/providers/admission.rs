//! Which of the people whom a provider authenticates get in.

use super::mapping::is_member;
use crate::identity::{Error, Result};
use crate::model::{Account, Assertion, ExtraSettings, Membership, Provider, Role};

/// Applies `allowed_domains` and `required_groups`. Where both are set, both must hold.
pub(super) fn check(
    provider: &Provider,
    extra: &ExtraSettings,
    assertion: &Assertion,
) -> Result<()> {
    let domain = assertion.domain.as_deref().unwrap_or_default();
    let mut domains = extra.allowed_domains.iter();
    if !extra.allowed_domains.is_empty() && !domains.any(|it| it.eq_ignore_ascii_case(domain)) {
        return Err(Error::NotAdmitted(
            "The provider does not confirm that you belong to a domain that may sign in here.",
        ));
    }
    let is_in = |group: &String| is_member(provider, &assertion.person, group);
    if extra.required_groups.is_empty() || extra.required_groups.iter().any(is_in) {
        return Ok(());
    }
    Err(Error::NotAdmitted(if assertion.has_all_groups {
        "You are in none of the groups that may sign in here."
    } else {
        "You are in too many groups for the provider to list, so yours cannot be checked."
    }))
}

/// Whether any stranger could have passed [`check`], so that a new account waits for an admin.
pub(super) fn admits_strangers(extra: &ExtraSettings, assertion: &Assertion) -> bool {
    let by_domain = !extra.allowed_domains.is_empty();
    let by_group = !extra.required_groups.is_empty();
    match assertion.membership {
        Membership::Managed => false,
        Membership::Public => !by_domain && !by_group,
        Membership::AnyTenant => !by_domain,
    }
}

/// Whether the account is as a public provider made it. It can sign in, and opens no app.
pub(super) fn is_waiting(account: &Account, assertion: &Assertion) -> bool {
    assertion.membership != Membership::Managed
        && account.organization.is_none()
        && account.role == Role::Viewer
        && account.password_hash.is_none()
}

/// At a public provider people found their own organizations, under any name. So where
/// `required_groups` says whose count, the others' groups are left out. Under Entra's `common`,
/// a name says nothing until `allowed_domains` has fixed the tenant.
pub(super) fn counts_group(
    provider: &Provider,
    extra: &ExtraSettings,
    membership: Membership,
    group: &str,
) -> bool {
    match membership {
        Membership::Managed => true,
        Membership::AnyTenant => !extra.allowed_domains.is_empty(),
        Membership::Public if extra.required_groups.is_empty() => true,
        Membership::Public => {
            let mapped = provider.settings.role_mapping.values();
            let mut named = extra.required_groups.iter().chain(mapped);
            named.any(|name| owner_of(name).eq_ignore_ascii_case(owner_of(group)))
        }
    }
}

/// `acme` of `acme/ops`.
fn owner_of(group: &str) -> &str {
    group.split_once('/').map_or(group, |(owner, _)| owner)
}
