//! Matches a source's organizations to ours, and creates those that are missing.

use std::collections::HashMap;

use uuid::Uuid;

use crate::config::AppConfig;
use crate::identity::Result;
use crate::identity::backends::{OrganizationIds, pair_organizations};
use crate::identity::organizations::organization_of;
use crate::model::{Clock, FIRST_ORGANIZATION, Organization};
use crate::store::Tx;

/// Maps the source's ids to ours. A source with one organization joins the app's. The accounts of
/// an organization that is left out get none.
pub(super) async fn import_organizations(
    tx: &mut Tx<'_>,
    clock: &dyn Clock,
    organizations: &[Organization],
    app: &AppConfig,
    notes: &mut Vec<String>,
) -> Result<HashMap<Uuid, Uuid>> {
    let app_organization = organization_of(tx, app.organization.as_deref()).await?;
    let mut ids = HashMap::from([(FIRST_ORGANIZATION, app_organization)]);
    let state = tx.state().await?;
    let paired = OrganizationIds::of(&state, &app.name);

    for theirs in organizations {
        let paired_id = paired.ours(theirs.id);
        // An earlier import has paired this organization, whatever either side calls it by now.
        if let Some(known) = tx.organization(paired_id).await? {
            pair_organizations(tx, &app.name, known.id, theirs).await?;
            ids.insert(theirs.id, known.id);
            continue;
        }
        let slug = &theirs.slug;
        let namesake = tx.organization_by_slug(slug).await?;
        if let Some(why) = skip_reason(tx, theirs, paired_id, namesake.as_ref()).await? {
            notes.push(format!(
                "The organization {slug:?} {why}, so its new accounts open no app."
            ));
            continue;
        }
        let ours = match namesake {
            Some(known) => known.id,
            None if organizations.len() == 1 && theirs.active => app_organization,
            None => {
                let new = Organization {
                    created_at: clock.now(),
                    updated_at: clock.now(),
                    ..theirs.clone()
                };
                tx.save_organization(&new).await?;
                notes.push(format!(
                    "The accounts of {slug:?} open only apps with organization = {slug:?}."
                ));
                new.id
            }
        };
        pair_organizations(tx, &app.name, ours, theirs).await?;
        ids.insert(theirs.id, ours);
    }
    Ok(ids)
}

/// Why the organization is left out, if it is. `namesake` is ours of the same slug.
async fn skip_reason(
    tx: &mut Tx<'_>,
    theirs: &Organization,
    paired_id: Uuid,
    namesake: Option<&Organization>,
) -> Result<Option<&'static str>> {
    let is_deleted = tx.is_deleted_organization(paired_id).await?
        || tx.is_deleted_organization(theirs.id).await?
        || (namesake.is_none() && tx.is_slug_of_deleted_organization(&theirs.slug).await?);
    if is_deleted {
        return Ok(Some("was deleted here"));
    }
    let would_be_switched_on = !theirs.active && namesake.is_some_and(|known| known.active);
    Ok(would_be_switched_on.then_some("is switched off in the source"))
}
