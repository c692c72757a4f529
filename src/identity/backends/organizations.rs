//! Which organization of a backend is which of ours. Neither side's ids ever change, so the pairs
//! are recorded.

use uuid::Uuid;

use super::backend::Backend;
use super::registry::Backends;
use crate::identity::Result;
use crate::identity::organizations::{leave_out_oversize, require_organization};
use crate::model::{BackendUser, FIRST_ORGANIZATION, Organization};
use crate::store::{ServerState, Setting, Tx};

/// The app that an import is for when it names none. Its pairs hold for each app that has none of
/// its own.
const DEFAULT_APP: &str = "default";

/// What the first organization is called until someone names it.
const UNNAMED: &str = "Default";

/// Pairs of our id and the app's. An organization without a pair has one id on both sides.
pub(crate) struct OrganizationIds(Vec<(Uuid, Uuid)>);

impl OrganizationIds {
    pub fn theirs(&self, ours: Uuid) -> Uuid {
        self.recorded(ours).unwrap_or(ours)
    }

    pub fn ours(&self, theirs: Uuid) -> Uuid {
        self.0
            .iter()
            .find(|(_, id)| *id == theirs)
            .map_or(theirs, |(ours, _)| *ours)
    }

    pub(in crate::identity) fn of(state: &ServerState, app: &str) -> Self {
        let mut ids = Self::recorded_for(state, app);
        let mut inherited = Self::recorded_for(state, DEFAULT_APP).0;
        inherited.retain(|(ours, _)| ids.recorded(*ours).is_none());
        ids.0.extend(inherited);
        ids
    }

    fn recorded_for(state: &ServerState, app: &str) -> Self {
        let stored = state.get(Setting::OrganizationIds(app));
        let pairs = stored.and_then(|json| serde_json::from_str(json).ok());
        Self(pairs.unwrap_or_default())
    }

    fn recorded(&self, ours: Uuid) -> Option<Uuid> {
        self.0
            .iter()
            .find(|(id, _)| *id == ours)
            .map(|(_, theirs)| *theirs)
    }

    fn is_taken(&self, theirs: Uuid) -> bool {
        self.0.iter().any(|(_, id)| *id == theirs)
    }
}

impl Backends {
    /// A warm call does no I/O.
    pub async fn organization_ids(&self, app: &str) -> Result<OrganizationIds> {
        let state = self.store.state().await?;
        Ok(OrganizationIds::of(&state, app))
    }

    /// Writes an organization that was just made or changed.
    pub async fn push_organization(&self, backend: &Backend, id: Uuid) -> Result<()> {
        let _guard = backend.row_lock.lock().await;
        backend.check().await?;
        let theirs = self.ensure_organization(backend, id).await?;
        let ours = self.own_organization(id).await?;
        let updated = Organization { id: theirs, ..ours };
        backend
            .call(backend.users.save_organization(&updated))
            .await?;
        Ok(())
    }

    /// The user with the backend's id of their organization, which is made there if need be.
    pub(super) async fn with_backend_organization(
        &self,
        backend: &Backend,
        user: &BackendUser,
    ) -> Result<BackendUser> {
        let Some(id) = user.organization else {
            return Ok(user.clone());
        };
        let theirs = self.ensure_organization(backend, id).await?;
        Ok(BackendUser {
            organization: Some(theirs),
            ..user.clone()
        })
    }

    /// The backend's id for an organization of ours. A match that is not recorded yet is recorded.
    pub(super) async fn find_organization(
        &self,
        backend: &Backend,
        id: Uuid,
    ) -> Result<Option<Uuid>> {
        let ids = self.organization_ids(&backend.app).await?;
        if let Some(theirs) = ids.recorded(id) {
            return Ok(Some(theirs));
        }
        let Some(all) = backend.call(backend.users.organizations()).await? else {
            return Ok(None);
        };
        let ours = self.own_organization(id).await?;
        let Some(theirs) = best_match(&ours, &all, &ids) else {
            return Ok(None);
        };
        self.record_pair(backend, id, theirs).await?;
        Ok(Some(theirs.id))
    }

    async fn ensure_organization(&self, backend: &Backend, id: Uuid) -> Result<Uuid> {
        let Some(all) = backend.call(backend.users.organizations()).await? else {
            return Ok(id);
        };
        let theirs = self.find_organization(backend, id).await?.unwrap_or(id);
        if all.iter().all(|known| known.id != theirs) {
            let ours = self.own_organization(id).await?;
            let new = Organization { id: theirs, ..ours };
            backend.call(backend.users.save_organization(&new)).await?;
            self.record_pair(backend, id, &new).await?;
        }
        Ok(theirs)
    }

    async fn record_pair(
        &self,
        backend: &Backend,
        ours: Uuid,
        theirs: &Organization,
    ) -> Result<()> {
        let mut tx = self.store.write().await?;
        pair_organizations(&mut tx, &backend.app, ours, theirs).await?;
        Ok(tx.commit_without_waiting().await?)
    }

    async fn own_organization(&self, id: Uuid) -> Result<Organization> {
        let mut conn = self.store.read().await?;
        require_organization(&mut conn, id).await
    }
}

/// Records the app's id for one of our organizations, unless either has a pair. Ours takes over
/// what it has not been given itself, since the app's screens show it instead of theirs.
pub(in crate::identity) async fn pair_organizations(
    tx: &mut Tx<'_>,
    app: &str,
    ours: Uuid,
    theirs: &Organization,
) -> Result<()> {
    let state = tx.state().await?;
    let mut ids = OrganizationIds::recorded_for(&state, app);
    if ids.recorded(ours).is_some() || ids.is_taken(theirs.id) {
        return Ok(());
    }
    ids.0.push((ours, theirs.id));
    let json = serde_json::json!(ids.0).to_string();
    tx.set(Setting::OrganizationIds(app), &json).await?;

    let Some(mut organization) = tx.organization(ours).await? else {
        return Ok(());
    };
    let mut theirs = theirs.clone();
    for note in leave_out_oversize(&mut theirs) {
        tracing::warn!(app, "{note}");
    }
    fill_empty_fields(&mut organization, theirs);
    Ok(tx.save_organization(&organization).await?)
}

/// Matches as an import would have: by id, by slug, or our first organization with the backend's
/// only one.
fn best_match<'a>(
    ours: &Organization,
    all: &'a [Organization],
    ids: &OrganizationIds,
) -> Option<&'a Organization> {
    let mut unpaired = all.iter().filter(|theirs| !ids.is_taken(theirs.id));
    if let Some(same_id) = unpaired.clone().find(|theirs| theirs.id == ours.id) {
        return Some(same_id);
    }
    if let Some(same_slug) = unpaired.clone().find(|theirs| theirs.slug == ours.slug) {
        return Some(same_slug);
    }
    if ours.id == FIRST_ORGANIZATION && all.len() == 1 {
        return unpaired.find(|theirs| theirs.active);
    }
    None
}

fn fill_empty_fields(ours: &mut Organization, theirs: Organization) {
    if ours.id == FIRST_ORGANIZATION && ours.name == UNNAMED {
        ours.name = theirs.name;
    }
    if ours.settings.is_empty() {
        ours.settings = theirs.settings;
    }
    if ours.description.is_none() {
        ours.description = theirs.description;
    }
    if ours.contact_email.is_none() {
        ours.contact_email = theirs.contact_email;
    }
    if ours.contact_phone.is_none() {
        ours.contact_phone = theirs.contact_phone;
    }
}
