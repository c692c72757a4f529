//! Organizations: who may see, make and change them.

use std::sync::Arc;

use serde_json::{Map, Value};
use uuid::Uuid;

use super::audit::Audit;
use super::transactions::Transactions;
use super::{Admin, Error, Me, Result, names};
use crate::config::Config;
use crate::model::{
    AuditEntry, Clock, FIRST_ORGANIZATION, Organization, Paged, Paging, Role, check_json,
};
use crate::store::{self, Store, Tx};

const SETTINGS_BYTES: usize = 64 << 10;

/// Well below the parser's limit, so that the settings can still be read inside a reply or a
/// backend's row.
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
    fn apply(self, organization: &mut Organization) -> Result<()> {
        if let Some(name) = self.name {
            organization.name = names::required_label("name", &name, 255)?;
        }
        if let Some(text) = self.description {
            check_description(&text)?;
            organization.description = Some(text.replace('\0', "")).filter(|text| !text.is_empty());
        }
        if let Some(text) = self.contact_email {
            organization.contact_email = contact_email(&text)?;
        }
        if let Some(text) = self.contact_phone {
            organization.contact_phone = names::label("contact_phone", &text, 50)?;
        }
        if let Some(settings) = self.settings {
            check_settings(&settings)?;
            organization.settings = settings;
        }
        organization.active = self.active.unwrap_or(organization.active);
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
    /// The organizations that the caller may see, each with the number of its accounts.
    pub async fn list(&self, me: &Me, paging: Paging) -> Result<Paged<(Organization, i64)>> {
        let only = only_visible(me)?;
        let mut conn = self.store.read().await?;
        let page = conn.organizations(only, paging).await?;
        let mut items = Vec::new();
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
        let organization = require_organization(&mut conn, id).await?;
        let members = conn.members(id).await?;
        Ok((organization, members))
    }

    /// The id of the organization with this slug or, without a slug, of the first organization.
    pub async fn id_of(&self, slug: Option<&str>) -> Result<Uuid> {
        let mut conn = self.store.read().await?;
        organization_of(&mut conn, slug).await
    }

    /// A warning for each app or declared client whose organization does not exist.
    pub async fn warn_of_unknown(&self, config: &Config) -> Result<Vec<String>> {
        Ok(unknown_organizations(&self.store, config).await?)
    }

    pub async fn add(
        &self,
        admin: &Admin,
        slug: &str,
        fields: OrganizationChanges,
    ) -> Result<Organization> {
        admin.require_super()?;
        let checked_slug = names::slug("slug", slug)?;
        let mut organization = Organization::new(&checked_slug, slug, self.clock.now());
        fields.apply(&mut organization)?;
        let mut tx = self.transactions.begin_as_admin(admin).await?;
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
        let mut tx = self.transactions.begin_as_admin(admin).await?;
        let mut organization = require_organization(&mut tx, id).await?;
        let toggles_active = changes
            .active
            .is_some_and(|active| active != organization.active);
        if toggles_active {
            admin.require_super()?;
        }
        if changes.active == Some(false) && id == FIRST_ORGANIZATION {
            return Err(Error::Impossible("The first organization stays active."));
        }
        changes.apply(&mut organization)?;
        self.commit(tx, admin, "organization_changed", organization)
            .await
    }

    /// The organization's accounts stay, and reach no app until they are moved.
    pub async fn delete(&self, admin: &Admin, id: Uuid) -> Result<()> {
        admin.require_super()?;
        if id == FIRST_ORGANIZATION {
            return Err(Error::Impossible(
                "The first organization cannot be deleted.",
            ));
        }
        let mut tx = self.transactions.begin_as_admin(admin).await?;
        let organization = require_organization(&mut tx, id).await?;
        let deleted = Organization {
            deleted: true,
            slug: format!("{}/{id}", organization.slug),
            ..organization
        };
        self.commit(tx, admin, "organization_deleted", deleted)
            .await?;
        Ok(())
    }

    async fn commit(
        &self,
        mut tx: Tx<'_>,
        admin: &Admin,
        action: &str,
        mut organization: Organization,
    ) -> Result<Organization> {
        organization.updated_at = self.clock.now();
        tx.save_organization(&organization).await?;
        let event = self.audit.admin_event(admin, action, None);
        let entry = AuditEntry {
            organization: Some(organization.id),
            ..event.detail(&organization.name)
        };
        tx.audit(entry).await?;
        tx.commit().await?;
        Ok(organization)
    }
}

/// Removes from another product's organization whatever exceeds our limits. Returns a note on each
/// such field.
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
    for (field, text, max_chars) in texts {
        if text
            .take_if(|text| text.chars().count() > max_chars)
            .is_some()
        {
            left_out.push((field, format!("It is over {max_chars} characters.")));
        }
    }
    if let Some((end, _)) = theirs.name.char_indices().nth(255) {
        theirs.name.truncate(end);
        left_out.push(("end of the name", "It is over 255 characters.".into()));
    }
    let slug = &theirs.slug;
    left_out
        .into_iter()
        .map(|(field, why)| {
            format!("Doorward left out the {field} of the organization {slug:?}. {why}")
        })
        .collect()
}

/// The id of the organization with this slug or, without a slug, of the first organization.
pub(super) async fn organization_of(conn: &mut store::Conn, slug: Option<&str>) -> Result<Uuid> {
    let Some(slug) = slug else {
        return Ok(FIRST_ORGANIZATION);
    };
    let organization = conn
        .organization_by_slug(slug)
        .await?
        .ok_or(Error::NotFound("organization"))?;
    Ok(organization.id)
}

pub(super) async fn require_organization(conn: &mut store::Conn, id: Uuid) -> Result<Organization> {
    let organization = conn.organization(id).await?;
    organization.ok_or(Error::NotFound("organization"))
}

pub(super) async fn unknown_organizations(
    store: &Store,
    config: &Config,
) -> std::result::Result<Vec<String>, store::Error> {
    let apps = config.apps.iter();
    let apps = apps.map(|app| ("app", &app.name, &app.organization));
    let clients = config.clients.iter().map(|declared| &declared.client);
    let clients = clients.map(|client| ("client", &client.id, &client.conditions.organization));
    let named: Vec<_> = apps.chain(clients).collect();

    let mut warnings = Vec::new();
    for (kind, name, slug) in named {
        let Some(slug) = slug else {
            continue;
        };
        let organization = store.read().await?.organization_by_slug(slug).await?;
        if organization.is_none() {
            warnings.push(format!(
                "{kind} {name:?}: no organization has the slug {slug:?}, so nobody can open it"
            ));
        }
    }
    Ok(warnings)
}

/// The only organization that the caller may see, or `None` if they may see all. An account without
/// an organization sees none.
fn only_visible(me: &Me) -> Result<Option<Uuid>> {
    if !me.caller().is_in_scope("organization:read") {
        return Err(Error::Forbidden("This key's scopes do not allow that."));
    }
    let account = me.account();
    if account.role == Role::SuperAdmin {
        return Ok(None);
    }
    Ok(Some(account.organization.unwrap_or_default()))
}

fn contact_email(text: &str) -> Result<Option<String>> {
    if text.is_empty() {
        return Ok(None);
    }
    match names::email(text) {
        Ok(email) => Ok(Some(email)),
        Err(error) => Err(Error::invalid("contact_email", error.to_string())),
    }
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
