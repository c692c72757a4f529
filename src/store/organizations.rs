//! Organizations.

use uuid::Uuid;

use super::sql::{Row, values};
use super::{Conn, Result, Tx};
use crate::model::{FIRST_ORGANIZATION, Organization, Timestamp};

impl Conn {
    pub async fn organization(&mut self, id: Uuid) -> Result<Option<Organization>> {
        self.first("SELECT * FROM organizations WHERE id = $1", values![id], organization).await
    }
}

impl Tx<'_> {
    pub async fn ensure_first_organization(&mut self, now: Timestamp) -> Result<()> {
        let sql = "INSERT INTO organizations (id, slug, name, settings, active, created_at, updated_at)
                   VALUES ($1, 'default', 'Default', '{}', TRUE, $2, $2) ON CONFLICT DO NOTHING";
        self.execute(sql, values![FIRST_ORGANIZATION, now]).await.map(drop)
    }
}

fn organization(row: &Row) -> Result<Organization> {
    Ok(Organization { id: row.get("id")?, slug: row.get("slug")?, active: row.get("active")? })
}
