//! The options of the `<select>`s that several admin pages have.

use super::guards::Reader;
use crate::identity::Error;
use crate::model::{FIRST_ORGANIZATION, Organization, Paging, Role};
use crate::pages::shell::in_words;

/// The values and labels of a `<select>`.
pub(super) type Choices = Vec<(String, String)>;

/// The roles that the administrator may assign, and `held`.
pub(super) fn roles(reader: &Reader, held: Role) -> Choices {
    Role::ALL
        .iter()
        .filter(|role| **role == held || reader.admin.outranks(**role))
        .map(|role| (role.to_string(), in_words(role)))
        .collect()
}

/// By id.
pub(super) async fn organizations(reader: &Reader) -> Result<Choices, Error> {
    let visible = visible_organizations(reader).await?;
    let choices = visible.into_iter().map(|it| (it.id.to_string(), it.name));
    Ok(choices.collect())
}

/// By slug, which is empty for the first organization. That one is listed first.
pub(super) async fn organization_slugs(reader: &Reader) -> Result<Choices, Error> {
    let mut choices = Choices::new();
    for organization in visible_organizations(reader).await? {
        if organization.id == FIRST_ORGANIZATION {
            choices.insert(0, (String::new(), organization.name));
        } else {
            choices.push((organization.slug, organization.name));
        }
    }
    Ok(choices)
}

async fn visible_organizations(reader: &Reader) -> Result<Vec<Organization>, Error> {
    let identity = reader.call.identity();
    let paging = Paging {
        page: 1,
        size: 1000,
    };
    let found = identity.organizations.list(&reader.me, paging).await?;
    let organizations = found
        .items
        .into_iter()
        .map(|(organization, _)| organization);
    Ok(organizations.collect())
}
