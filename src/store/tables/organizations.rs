//! Organizations. A deleted organization keeps its row, which only an import looks at.

use serde_json::{Map, Value};
use uuid::Uuid;

use crate::model::{Organization, Paged, Paging, parse_stored_json};
use crate::store::sql::{Filter, Row, json, values};
use crate::store::{Conn, Result, Tx};

impl Conn {
    pub async fn organization(&mut self, id: Uuid) -> Result<Option<Organization>> {
        let sql = "SELECT * FROM organizations WHERE id = $1 AND NOT deleted";
        self.first(sql, values![id], organization).await
    }

    /// Without its settings and description, for each of its members' cached credentials. It must
    /// never be saved.
    pub async fn organization_in_brief(&mut self, id: Uuid) -> Result<Option<Organization>> {
        let sql = "SELECT id, slug, name, CAST(NULL AS TEXT) AS description, contact_email,
                       contact_phone, CAST('{}' AS TEXT) AS settings, active, deleted, created_at,
                       updated_at
                   FROM organizations
                   WHERE id = $1 AND NOT deleted";
        self.first(sql, values![id], organization).await
    }

    pub async fn organization_by_slug(&mut self, slug: &str) -> Result<Option<Organization>> {
        let sql = "SELECT * FROM organizations WHERE slug = $1 AND NOT deleted";
        self.first(sql, values![slug], organization).await
    }

    pub async fn is_deleted_organization(&mut self, id: Uuid) -> Result<bool> {
        let sql = "SELECT 1 FROM organizations WHERE id = $1 AND deleted";
        self.exists(sql, values![id]).await
    }

    /// A deleted organization frees its slug by taking its id as a suffix.
    pub async fn is_slug_of_deleted_organization(&mut self, slug: &str) -> Result<bool> {
        let sql = "SELECT 1 FROM organizations WHERE slug = $1 || '/' || id AND deleted";
        self.exists(sql, values![slug]).await
    }

    pub async fn organizations(
        &mut self,
        only: Option<Uuid>,
        paging: Paging,
    ) -> Result<Paged<Organization>> {
        let from = Filter::on("organizations")
            .and("deleted = ?", Some(false))
            .and("id = ?", only);
        self.paged(from, "name, id", paging, organization).await
    }

    pub async fn members(&mut self, organization: Uuid) -> Result<i64> {
        let sql = "SELECT COUNT(*) AS n FROM accounts WHERE organization_id = $1";
        self.number(sql, values![organization]).await
    }
}

impl Tx<'_> {
    /// Inserts the organization or replaces its row.
    pub async fn save_organization(&mut self, organization: &Organization) -> Result<()> {
        self.changed(None);
        let sql = "INSERT INTO organizations (id, slug, name, description, contact_email,
                       contact_phone, settings, active, deleted, created_at, updated_at)
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)
                   ON CONFLICT (id) DO UPDATE SET slug = $2, name = $3, description = $4,
                       contact_email = $5, contact_phone = $6, settings = $7, active = $8,
                       deleted = $9, updated_at = $11";
        let values = values![
            organization.id,
            organization.slug,
            organization.name,
            organization.description,
            organization.contact_email,
            organization.contact_phone,
            json(&organization.settings),
            organization.active,
            organization.deleted,
            organization.created_at,
            organization.updated_at,
        ];
        self.execute(sql, values).await?;
        Ok(())
    }
}

fn organization(row: &Row) -> Result<Organization> {
    Ok(Organization {
        id: row.get("id")?,
        slug: row.get("slug")?,
        name: row.get("name")?,
        description: row.optional("description")?,
        contact_email: row.optional("contact_email")?,
        contact_phone: row.optional("contact_phone")?,
        settings: settings(row)?,
        active: row.get("active")?,
        deleted: row.get("deleted")?,
        created_at: row.get("created_at")?,
        updated_at: row.get("updated_at")?,
    })
}

/// An earlier release could store settings that cannot be read back. Doorward needs none of them,
/// so it goes on.
fn settings(row: &Row) -> Result<Map<String, Value>> {
    let text: String = row.get("settings")?;
    if let Ok(Value::Object(settings)) = parse_stored_json(text.as_bytes()) {
        return Ok(settings);
    }
    let slug: String = row.get("slug")?;
    tracing::warn!(
        "the settings of the organization {slug:?} cannot be read, and count as empty; save it \
         to clear them"
    );
    Ok(Map::new())
}
