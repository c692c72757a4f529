//! Ordered certificates with the state of their renewal, and the sealed keys that go with them.

use crate::model::Timestamp;
use crate::store::cache::CERTIFICATES_CHANGED;
use crate::store::sql::{Row, values};
use crate::store::{Conn, Result, Tx};

/// One name at an ACME authority.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct CertificateRow {
    pub name: String,
    /// In PEM.
    pub chain: Option<String>,
    /// The directory that issued the chain.
    pub issued_by: String,
    pub renew_at: Timestamp,
    /// When the authority is next asked for its renewal window.
    pub ask_at: Timestamp,
    /// No order begins before this time.
    pub retry_at: Timestamp,
    /// The part of that wait which the authority asked for.
    pub held_until: Timestamp,
    /// The settings of the last attempt.
    pub tried_with: String,
    pub failures: i64,
    pub last_error: Option<String>,
    /// Until then a node is ordering.
    pub leased_until: Timestamp,
}

impl Conn {
    /// Whether the store has been migrated that far.
    pub async fn can_hold_certificates(&mut self) -> Result<bool> {
        Ok(self.format().await? >= 6)
    }

    pub async fn certificates(&mut self) -> Result<Vec<CertificateRow>> {
        let sql = "SELECT * FROM certificates";
        self.all(sql, values![], read_certificate).await
    }

    pub async fn certificate(&mut self, name: &str) -> Result<Option<CertificateRow>> {
        let sql = "SELECT * FROM certificates WHERE name = $1";
        self.first(sql, values![name], read_certificate).await
    }

    pub async fn certificate_secret(&mut self, name: &str) -> Result<Option<String>> {
        let sql = "SELECT sealed FROM certificate_secrets WHERE name = $1";
        self.first(sql, values![name], |row| row.get("sealed"))
            .await
    }

    /// Each one's name and sealed text.
    pub async fn certificate_secrets(&mut self) -> Result<Vec<(String, String)>> {
        let sql = "SELECT name, sealed FROM certificate_secrets";
        self.all(sql, values![], |row| {
            Ok((row.get("name")?, row.get("sealed")?))
        })
        .await
    }
}

impl Tx<'_> {
    pub async fn save_certificate(&mut self, row: &CertificateRow) -> Result<()> {
        self.changed(Some(CERTIFICATES_CHANGED));
        let sql = "INSERT INTO certificates (name, chain, issued_by, renew_at, ask_at, retry_at,
                tried_with, failures, last_error, leased_until, held_until)
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)
            ON CONFLICT (name) DO UPDATE SET chain = $2, issued_by = $3, renew_at = $4,
                ask_at = $5, retry_at = $6, tried_with = $7, failures = $8, last_error = $9,
                leased_until = $10, held_until = $11";
        let values = values![
            row.name,
            row.chain,
            row.issued_by,
            row.renew_at,
            row.ask_at,
            row.retry_at,
            row.tried_with,
            row.failures,
            row.last_error,
            row.leased_until,
            row.held_until
        ];
        self.execute(sql, values).await?;
        Ok(())
    }

    pub async fn delete_certificate(&mut self, name: &str, key_name: &str) -> Result<()> {
        self.changed(Some(CERTIFICATES_CHANGED));
        let sql = "DELETE FROM certificates WHERE name = $1";
        self.execute(sql, values![name]).await?;
        let sql = "DELETE FROM certificate_secrets WHERE name = $1";
        self.execute(sql, values![key_name]).await?;
        Ok(())
    }

    /// Moves the end of a lease, without waking any node.
    pub async fn extend_certificate_lease(&mut self, name: &str, until: Timestamp) -> Result<()> {
        let sql = "UPDATE certificates SET leased_until = $2 WHERE name = $1 AND leased_until > 0";
        self.execute(sql, values![name, until]).await?;
        Ok(())
    }

    pub async fn put_certificate_secret(&mut self, name: &str, sealed: &str) -> Result<()> {
        let sql = "INSERT INTO certificate_secrets (name, sealed) VALUES ($1, $2)
            ON CONFLICT (name) DO UPDATE SET sealed = $2";
        self.execute(sql, values![name, sealed]).await?;
        Ok(())
    }
}

fn read_certificate(row: &Row) -> Result<CertificateRow> {
    Ok(CertificateRow {
        name: row.get("name")?,
        chain: row.optional("chain")?,
        issued_by: row.get("issued_by")?,
        renew_at: row.get("renew_at")?,
        ask_at: row.get("ask_at")?,
        retry_at: row.get("retry_at")?,
        held_until: row.get("held_until")?,
        tried_with: row.get("tried_with")?,
        failures: row.get("failures")?,
        last_error: row.optional("last_error")?,
        leased_until: row.get("leased_until")?,
    })
}
