//! Single sign-on providers, and the links from their subjects to accounts.

use uuid::Uuid;

use crate::model::{Link, Provider};
use crate::store::sql::{Row, json, values};
use crate::store::{Conn, Result, Tx};

impl Conn {
    /// In the order in which they are shown.
    pub async fn providers(&mut self, organization: Option<Uuid>) -> Result<Vec<Provider>> {
        let sql = "SELECT * FROM providers WHERE NOT deleted AND ($1 IS NULL OR organization_id = $1) ORDER BY slug";
        let mut found = self.all(sql, values![organization], provider).await?;
        found.sort_by_key(|provider| provider.settings.display_order);
        Ok(found)
    }

    pub async fn provider(&mut self, id: Uuid) -> Result<Option<Provider>> {
        self.first(
            "SELECT * FROM providers WHERE id = $1 AND NOT deleted",
            values![id],
            provider,
        )
        .await
    }

    pub async fn provider_by_slug(&mut self, slug: &str) -> Result<Option<Provider>> {
        self.first(
            "SELECT * FROM providers WHERE slug = $1 AND NOT deleted",
            values![slug.replace('\0', " ")],
            provider,
        )
        .await
    }

    pub async fn link(&mut self, provider: Uuid, subject: &str) -> Result<Option<Link>> {
        self.first(
            "SELECT * FROM links WHERE provider_id = $1 AND subject = $2",
            values![provider, subject],
            link,
        )
        .await
    }

    pub async fn links_of(&mut self, account: Uuid) -> Result<Vec<Link>> {
        self.all(
            "SELECT * FROM links WHERE account_id = $1 ORDER BY created_at",
            values![account],
            link,
        )
        .await
    }
}

impl Tx<'_> {
    /// Inserts the provider or replaces its row. A deleted one loses its links.
    pub async fn save_provider(&mut self, it: &Provider) -> Result<()> {
        let sql = "INSERT INTO providers (id, organization_id, slug, protocol, settings, secrets, limited_author,
                       declared, deleted, created_at, updated_at)
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)
                   ON CONFLICT (id) DO UPDATE SET slug = $3, settings = $5, secrets = $6, limited_author = $7,
                       declared = $8, deleted = $9, updated_at = $11";
        let values = values![
            it.id,
            it.organization,
            it.slug,
            it.protocol.as_str(),
            json(&it.settings),
            it.secrets,
            it.limited_author,
            it.declared,
            it.deleted,
            it.created_at,
            it.updated_at,
        ];
        self.execute(sql, values).await?;
        self.execute(
            "DELETE FROM links WHERE provider_id = $1 AND $2",
            values![it.id, it.deleted],
        )
        .await
        .map(drop)
    }

    pub async fn insert_link(&mut self, it: &Link) -> Result<()> {
        let sql = "INSERT INTO links (provider_id, subject, account_id, label, created_at) VALUES ($1, $2, $3, $4, $5)";
        self.execute(
            sql,
            values![it.provider, it.subject, it.account, it.label, it.created_at],
        )
        .await
        .map(drop)
    }

    pub async fn delete_link(&mut self, account: Uuid, provider: Uuid) -> Result<bool> {
        Ok(self
            .execute(
                "DELETE FROM links WHERE account_id = $1 AND provider_id = $2",
                values![account, provider],
            )
            .await?
            > 0)
    }
}

fn provider(row: &Row) -> Result<Provider> {
    Ok(Provider {
        id: row.get("id")?,
        organization: row.get("organization_id")?,
        slug: row.get("slug")?,
        protocol: row.parse("protocol")?,
        settings: row.json("settings")?,
        secrets: row.get("secrets")?,
        limited_author: row.optional("limited_author")?,
        declared: row.get("declared")?,
        deleted: row.get("deleted")?,
        created_at: row.get("created_at")?,
        updated_at: row.get("updated_at")?,
    })
}

fn link(row: &Row) -> Result<Link> {
    Ok(Link {
        provider: row.get("provider_id")?,
        subject: row.get("subject")?,
        account: row.get("account_id")?,
        label: row.get("label")?,
        created_at: row.get("created_at")?,
    })
}
