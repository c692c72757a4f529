//! Organizations. A deleted one keeps its row, and is found by no query.

use uuid::Uuid;

use super::sql::{Filter, Row, json, values};
use super::{Conn, Result, Tx};
use crate::model::{Organization, Paged, Paging};

impl Conn {
    pub async fn organization(&mut self, id: Uuid) -> Result<Option<Organization>> {
        self.first("SELECT * FROM organizations WHERE id = $1 AND NOT deleted", values![id], organization).await
    }

    pub async fn organization_by_slug(&mut self, slug: &str) -> Result<Option<Organization>> {
        self.first("SELECT * FROM organizations WHERE slug = $1 AND NOT deleted", values![slug], organization).await
    }

    pub async fn organizations(&mut self, only: Option<Uuid>, paging: Paging) -> Result<Paged<Organization>> {
        let from = Filter::on("organizations").and("deleted = ?", Some(false)).and("id = ?", only);
        self.paged(from, "name, id", paging, organization).await
    }

    pub async fn members(&mut self, organization: Uuid) -> Result<i64> {
        self.number("SELECT COUNT(*) AS n FROM accounts WHERE organization_id = $1", values![organization]).await
    }
}

impl Tx<'_> {
    /// Inserts the organization or replaces its row.
    pub async fn save_organization(&mut self, it: &Organization) -> Result<()> {
        self.changed(None);
        let sql = "INSERT INTO organizations (id, slug, name, description, contact_email, contact_phone, settings,
                       active, deleted, created_at, updated_at)
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)
                   ON CONFLICT (id) DO UPDATE SET slug = $2, name = $3, description = $4, contact_email = $5,
                       contact_phone = $6, settings = $7, active = $8, deleted = $9, updated_at = $11";
        let values = values![
            it.id,
            it.slug,
            it.name,
            it.description,
            it.contact_email,
            it.contact_phone,
            json(&it.settings),
            it.active,
            it.deleted,
            it.created_at,
            it.updated_at,
        ];
        self.execute(sql, values).await.map(drop)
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
        settings: row.json("settings")?,
        active: row.get("active")?,
        deleted: row.get("deleted")?,
        created_at: row.get("created_at")?,
        updated_at: row.get("updated_at")?,
    })
}
