//! Single sign-on providers, and the links from their subjects to accounts.

use uuid::Uuid;

use crate::model::{Link, Provider};
use crate::store::cache::PROVIDERS_CHANGED;
use crate::store::sql::{Row, json, values};
use crate::store::{Conn, Result, Tx};

impl Conn {
    /// In the order in which they are shown.
    pub async fn providers(&mut self, organization: Option<Uuid>) -> Result<Vec<Provider>> {
        let sql = "SELECT * FROM providers
                   WHERE NOT deleted AND ($1 IS NULL OR organization_id = $1)
                   ORDER BY slug";
        let mut found = self.all(sql, values![organization], provider).await?;
        found.sort_by_key(|provider| provider.settings.display_order);
        Ok(found)
    }

    pub async fn provider(&mut self, id: Uuid) -> Result<Option<Provider>> {
        let sql = "SELECT * FROM providers WHERE id = $1 AND NOT deleted";
        self.first(sql, values![id], provider).await
    }

    pub async fn provider_by_slug(&mut self, slug: &str) -> Result<Option<Provider>> {
        let sql = "SELECT * FROM providers WHERE slug = $1 AND NOT deleted";
        self.first(sql, values![slug.replace('\0', " ")], provider)
            .await
    }

    pub async fn link(&mut self, provider: Uuid, subject: &str) -> Result<Option<Link>> {
        let sql = "SELECT * FROM links WHERE provider_id = $1 AND subject = $2";
        self.first(sql, values![provider, subject], link).await
    }

    pub async fn links_at(&mut self, provider: Uuid) -> Result<Vec<Link>> {
        let sql = "SELECT * FROM links WHERE provider_id = $1";
        self.all(sql, values![provider], link).await
    }

    pub async fn links_of(&mut self, account: Uuid) -> Result<Vec<Link>> {
        let sql = "SELECT * FROM links WHERE account_id = $1 ORDER BY created_at";
        self.all(sql, values![account], link).await
    }
}

impl Tx<'_> {
    /// Inserts the provider or replaces its row. A deleted provider loses its links.
    pub async fn save_provider(&mut self, provider: &Provider) -> Result<()> {
        self.changed(Some(PROVIDERS_CHANGED));
        let sql = "INSERT INTO providers (id, organization_id, slug, protocol, settings, secrets,
                       limited_author, declared, deleted, created_at, updated_at)
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)
                   ON CONFLICT (id) DO UPDATE SET slug = $3, settings = $5, secrets = $6,
                       limited_author = $7, declared = $8, deleted = $9, updated_at = $11";
        let values = values![
            provider.id,
            provider.organization,
            provider.slug,
            provider.protocol.as_str(),
            json(&provider.settings),
            provider.secrets,
            provider.limited_author,
            provider.declared,
            provider.deleted,
            provider.created_at,
            provider.updated_at,
        ];
        self.execute(sql, values).await?;
        let sql = "DELETE FROM links WHERE provider_id = $1 AND $2";
        self.execute(sql, values![provider.id, provider.deleted])
            .await?;
        Ok(())
    }

    pub async fn insert_link(&mut self, link: &Link) -> Result<()> {
        let sql = "INSERT INTO links (provider_id, subject, account_id, label, created_at)
                   VALUES ($1, $2, $3, $4, $5)";
        let values = values![
            link.provider,
            link.subject,
            link.account,
            link.label,
            link.created_at
        ];
        self.execute(sql, values).await?;
        Ok(())
    }

    pub async fn delete_link(&mut self, account: Uuid, provider: Uuid) -> Result<bool> {
        let sql = "DELETE FROM links WHERE account_id = $1 AND provider_id = $2";
        let deleted = self.execute(sql, values![account, provider]).await?;
        Ok(deleted > 0)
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
