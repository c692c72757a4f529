//! Which organization of a backend is which of ours. Neither side's ids ever change, so the pairs are recorded.

use uuid::Uuid;

use super::{Backend, Backends};
use crate::identity::organizations::leave_out_oversize;
use crate::identity::{Error, Result};
use crate::model::{BackendUser, FIRST_ORGANIZATION, Organization};
use crate::store::{ServerState, Setting, Tx};

/// The app that an import is for when it names none. Its pairs hold for each app that has none of its own.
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
        let inherited = Self::recorded_for(state, DEFAULT_APP).0.into_iter();
        let inherited: Vec<_> = inherited
            .filter(|(ours, _)| ids.recorded(*ours).is_none())
            .collect();
        ids.0.extend(inherited);
        ids
    }

    fn recorded_for(state: &ServerState, app: &str) -> Self {
        let stored = state.get(Setting::OrganizationIds(app));
        Self(
            stored
                .and_then(|pairs| serde_json::from_str(pairs).ok())
                .unwrap_or_default(),
        )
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
        let _turn = backend.turn.lock().await;
        backend.check().await?;
        let theirs = self.ensure_organization(backend, id).await?;
        let ours = self.own_organization(id).await?;
        Ok(backend
            .ask(
                backend
                    .users
                    .save_organization(&Organization { id: theirs, ..ours }),
            )
            .await?)
    }

    /// The user with the backend's id of their organization, which is made there if need be.
    pub(super) async fn in_backends_organization(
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

    /// Pairs an organization as an import would have: by id, by slug, or our first with the backend's only one.
    pub(super) async fn find_organization(
        &self,
        backend: &Backend,
        id: Uuid,
    ) -> Result<Option<Uuid>> {
        let ids = self.organization_ids(&backend.app).await?;
        if let Some(theirs) = ids.recorded(id) {
            return Ok(Some(theirs));
        }
        let Some(all) = backend.ask(backend.users.organizations()).await? else {
            return Ok(None);
        };
        let ours = self.own_organization(id).await?;
        let free = || all.iter().filter(|theirs| !ids.is_taken(theirs.id));
        let found = free().find(|theirs| theirs.id == id);
        let found = found.or_else(|| free().find(|theirs| theirs.slug == ours.slug));
        let found = found.or_else(|| {
            free().find(|theirs| id == FIRST_ORGANIZATION && all.len() == 1 && theirs.active)
        });
        let Some(theirs) = found else { return Ok(None) };
        self.record_pair(backend, id, theirs).await?;
        Ok(Some(theirs.id))
    }

    async fn ensure_organization(&self, backend: &Backend, id: Uuid) -> Result<Uuid> {
        let Some(all) = backend.ask(backend.users.organizations()).await? else {
            return Ok(id);
        };
        let theirs = self.find_organization(backend, id).await?.unwrap_or(id);
        if all.iter().all(|known| known.id != theirs) {
            let new = Organization {
                id: theirs,
                ..self.own_organization(id).await?
            };
            backend.ask(backend.users.save_organization(&new)).await?;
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
        Ok(tx.commit().await?)
    }

    async fn own_organization(&self, id: Uuid) -> Result<Organization> {
        self.store
            .read()
            .await?
            .organization(id)
            .await?
            .ok_or(Error::NotFound("organization"))
    }
}

/// Records the app's id for one of our organizations, unless either has a pair. Ours takes over what it has not been
/// given itself, since the app's screens show it in the place of theirs.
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
    tx.set(
        Setting::OrganizationIds(app),
        &serde_json::json!(ids.0).to_string(),
    )
    .await?;

    let Some(mut organization) = tx.organization(ours).await? else {
        return Ok(());
    };
    let mut theirs = theirs.clone();
    for note in leave_out_oversize(&mut theirs) {
        tracing::warn!(app, "{note}");
    }
    if ours == FIRST_ORGANIZATION && organization.name == UNNAMED {
        organization.name = theirs.name.clone();
    }
    if organization.settings.is_empty() {
        organization.settings = theirs.settings.clone();
    }
    organization.description = organization
        .description
        .or_else(|| theirs.description.clone());
    organization.contact_email = organization
        .contact_email
        .or_else(|| theirs.contact_email.clone());
    organization.contact_phone = organization
        .contact_phone
        .or_else(|| theirs.contact_phone.clone());
    Ok(tx.save_organization(&organization).await?)
}
