//! The options of the `<select>`s that several admin pages have.

use super::guards::Reader;
use crate::identity::Error;
use crate::model::{Paging, Role};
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

pub(super) async fn organizations(reader: &Reader) -> Result<Choices, Error> {
    let identity = reader.call.identity();
    let paging = Paging {
        page: 1,
        size: 1000,
    };
    let found = identity.organizations.list(&reader.me, paging).await?;
    let choices = found
        .items
        .into_iter()
        .map(|(organization, _)| (organization.id.to_string(), organization.name))
        .collect();
    Ok(choices)
}
