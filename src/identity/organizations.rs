//! Organizations: who may see, make and change them.

use std::sync::Arc;

use serde_json::{Map, Value};
use uuid::Uuid;

use super::audit::Audit;
use super::transactions::Transactions;
use super::{Admin, Error, Me, Result, names};
use crate::config::AppConfig;
use crate::model::{
    AuditEntry, Clock, FIRST_ORGANIZATION, Organization, Paged, Paging, Role, check_json,
};
use crate::store::{self, Store, Tx};

const SETTINGS_BYTES: usize = 64 << 10;

/// Well below the parser's limit, so that the settings can still be read inside a reply or a backend's row.
const SETTINGS_LEVELS: usize = 64;
const DESCRIPTION_CHARS: usize = 2000;

/// Each field that is `None` stays as it is, and an empty text removes an optional one.
#[derive(Default)]
pub(crate) struct OrganizationChanges {
    pub name: Option<String>,
    pub description: Option<String>,
    pub contact_email: Option<String>,
    pub contact_phone: Option<String>,
    pub settings: Option<Map<String, Value>>,
    pub active: Option<bool>,
}

impl OrganizationChanges {
    fn apply(self, it: &mut Organization) -> Result<()> {
        if let Some(name) = self.name {
            it.name = names::required_label("name", &name, 255)?;
        }
        if let Some(text) = self.description {
            check_description(&text)?;
            it.description = Some(text.replace('\0', "")).filter(|text| !text.is_empty());
        }
        if let Some(text) = self.contact_email {
            let email = || {
                names::email(&text)
                    .map_err(|error| Error::invalid("contact_email", error.to_string()))
            };
            it.contact_email = (!text.is_empty()).then(email).transpose()?;
        }
        if let Some(text) = self.contact_phone {
            it.contact_phone = names::label("contact_phone", &text, 50)?;
        }
        if let Some(settings) = self.settings {
            check_settings(&settings)?;
            it.settings = settings;
        }
        it.active = self.active.unwrap_or(it.active);
        Ok(())
    }
}

/// Makes, lists and changes organizations.
pub(crate) struct Organizations {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) transactions: Arc<Transactions>,
}

impl Organizations {
    /// Those that the caller may see, each with the number of its accounts.
    pub async fn list(&self, me: &Me, paging: Paging) -> Result<Paged<(Organization, i64)>> {
        let only = only_visible(me)?;
        let mut conn = self.store.read().await?;
        let (page, mut items) = (conn.organizations(only, paging).await?, Vec::new());
        for organization in page.items {
            let members = conn.members(organization.id).await?;
            items.push((organization, members));
        }
        Ok(Paged {
            items,
            total: page.total,
            paging,
        })
    }

    pub async fn get(&self, me: &Me, id: Uuid) -> Result<(Organization, i64)> {
        if only_visible(me)?.is_some_and(|own| own != id) {
            return Err(Error::Forbidden("That is outside your organization."));
        }
        let mut conn = self.store.read().await?;
        Ok((
            conn.organization(id)
                .await?
                .ok_or(Error::NotFound("organization"))?,
            conn.members(id).await?,
        ))
    }

    /// A warning for each app whose organization does not exist.
    pub async fn warn_of_unknown(&self, apps: &[AppConfig]) -> Result<Vec<String>> {
        Ok(unknown_organizations(&self.store, apps).await?)
    }

    pub async fn add(
        &self,
        admin: &Admin,
        slug: &str,
        fields: OrganizationChanges,
    ) -> Result<Organization> {
        admin.require_super()?;
        let mut organization =
            Organization::new(&names::slug("slug", slug)?, slug, self.clock.now());
        fields.apply(&mut organization)?;
        let mut tx = self.transactions.begin_for(admin).await?;
        if tx.organization_by_slug(slug).await?.is_some() {
            return Err(Error::Taken("slug"));
        }
        self.commit(tx, admin, "organization_created", organization)
            .await
    }

    pub async fn change(
        &self,
        admin: &Admin,
        id: Uuid,
        changes: OrganizationChanges,
    ) -> Result<Organization> {
        admin.require_reach(Some(id))?;
        let mut tx = self.transactions.begin_for(admin).await?;
        let mut organization = tx
            .organization(id)
            .await?
            .ok_or(Error::NotFound("organization"))?;
        if changes
            .active
            .is_some_and(|active| active != organization.active)
        {
            admin.require_super()?;
        }
        if changes.active == Some(false) && id == FIRST_ORGANIZATION {
            return Err(Error::Impossible("The first organization stays active."));
        }
        changes.apply(&mut organization)?;
        self.commit(tx, admin, "organization_changed", organization)
            .await
    }

    /// Its accounts stay, and reach no app until they are moved.
    pub async fn delete(&self, admin: &Admin, id: Uuid) -> Result<()> {
        admin.require_super()?;
        if id == FIRST_ORGANIZATION {
            return Err(Error::Impossible(
                "The first organization cannot be deleted.",
            ));
        }
        let mut tx = self.transactions.begin_for(admin).await?;
        let organization = tx
            .organization(id)
            .await?
            .ok_or(Error::NotFound("organization"))?;
        let gone = Organization {
            deleted: true,
            slug: format!("{}/{id}", organization.slug),
            ..organization
        };
        self.commit(tx, admin, "organization_deleted", gone)
            .await
            .map(drop)
    }

    async fn commit(
        &self,
        mut tx: Tx<'_>,
        admin: &Admin,
        action: &str,
        mut it: Organization,
    ) -> Result<Organization> {
        it.updated_at = self.clock.now();
        tx.save_organization(&it).await?;
        tx.audit(AuditEntry {
            organization: Some(it.id),
            ..self.audit.admin_event(admin, action, None).detail(&it.name)
        })
        .await?;
        tx.commit().await?;
        Ok(it)
    }
}

/// Takes out of another product's organization what is over our limits. Returns a note on each such field.
pub(super) fn leave_out_oversize(theirs: &mut Organization) -> Vec<String> {
    let mut left_out = Vec::new();
    if let Err(why) = check_settings(&theirs.settings) {
        theirs.settings.clear();
        left_out.push(("settings", why.to_string()));
    }
    let texts = [
        ("description", &mut theirs.description, DESCRIPTION_CHARS),
        ("contact_email", &mut theirs.contact_email, 254),
        ("contact_phone", &mut theirs.contact_phone, 50),
    ];
    for (field, text, most) in texts {
        if text.take_if(|text| text.chars().count() > most).is_some() {
            left_out.push((field, format!("It is over {most} characters.")));
        }
    }
    if let Some((end, _)) = theirs.name.char_indices().nth(255) {
        theirs.name.truncate(end);
        left_out.push(("end of the name", "It is over 255 characters.".into()));
    }
    let note = |(field, why)| {
        format!(
            "Doorward left out the {field} of the organization {:?}. {why}",
            theirs.slug
        )
    };
    left_out.into_iter().map(note).collect()
}

fn check_settings(settings: &Map<String, Value>) -> Result<()> {
    let text = serde_json::json!(settings).to_string();
    if text.len() > SETTINGS_BYTES {
        return Err(Error::invalid(
            "settings",
            "The settings must fit in 64 KiB of JSON.",
        ));
    }
    check_json(text.as_bytes(), SETTINGS_LEVELS).map_err(|why| {
        Error::invalid(
            "settings",
            format!("The settings' JSON cannot be kept: {why}."),
        )
    })
}

fn check_description(text: &str) -> Result<()> {
    if text.chars().count() > DESCRIPTION_CHARS {
        return Err(Error::invalid(
            "description",
            format!("This must be at most {DESCRIPTION_CHARS} characters."),
        ));
    }
    Ok(())
}

/// The one that a setting names by its slug or, without one, the first.
pub(super) async fn organization_of(conn: &mut store::Conn, slug: Option<&str>) -> Result<Uuid> {
    match slug {
        Some(slug) => Ok(conn
            .organization_by_slug(slug)
            .await?
            .ok_or(Error::NotFound("organization"))?
            .id),
        None => Ok(FIRST_ORGANIZATION),
    }
}

pub(super) async fn unknown_organizations(
    store: &Store,
    apps: &[AppConfig],
) -> std::result::Result<Vec<String>, store::Error> {
    let mut warnings = Vec::new();
    for (app, slug) in apps
        .iter()
        .filter_map(|app| Some((&app.name, app.organization.as_ref()?)))
    {
        if store
            .read()
            .await?
            .organization_by_slug(slug)
            .await?
            .is_none()
        {
            warnings.push(format!(
                "app {app:?}: no organization has the slug {slug:?}, so nobody can open it"
            ));
        }
    }
    Ok(warnings)
}

/// `None` for all. An account without an organization sees none.
fn only_visible(me: &Me) -> Result<Option<Uuid>> {
    if !me.caller().is_in_scope("organization:read") {
        return Err(Error::Forbidden("This key's scopes do not allow that."));
    }
    Ok((me.account().role != Role::SuperAdmin)
        .then(|| me.account().organization.unwrap_or_default()))
}
