//! Secrets that work once, stored by their digest.

use serde::Serialize;
use serde::de::DeserializeOwned;
use uuid::Uuid;

use super::sql::{json, values};
use super::{Conn, Result, Tx};
use crate::model::{Digest, Timestamp};

#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Setup,
}

impl Purpose {
    fn name(self) -> &'static str {
        match self {
            Self::Setup => "setup",
        }
    }
}

pub(crate) struct Ticket<T> {
    pub account: Option<Uuid>,
    pub data: T,
    pub expires_at: Timestamp,
}

impl Conn {
    pub async fn ticket<T: DeserializeOwned>(
        &mut self,
        purpose: Purpose,
        secret: Digest,
        now: Timestamp,
    ) -> Result<Option<Ticket<T>>> {
        let sql = "SELECT * FROM tickets WHERE secret_hash = $1 AND purpose = $2 AND expires_at > $3";
        self.first(sql, values![secret, purpose.name(), now], |row| {
            Ok(Ticket {
                account: row.optional("account_id")?,
                data: row.json("data")?,
                expires_at: row.get("expires_at")?,
            })
        })
        .await
    }
}

impl Tx<'_> {
    /// Inserts the ticket or replaces its data.
    pub async fn save_ticket(
        &mut self,
        purpose: Purpose,
        secret: Digest,
        ticket: &Ticket<impl Serialize>,
    ) -> Result<()> {
        let sql = "INSERT INTO tickets (secret_hash, purpose, account_id, data, expires_at) VALUES ($1, $2, $3, $4, $5)
                   ON CONFLICT (secret_hash) DO UPDATE SET data = $4";
        let values = values![secret, purpose.name(), ticket.account, json(&ticket.data), ticket.expires_at];
        self.execute(sql, values).await.map(drop)
    }

    /// All of one account's for that purpose or, without an account, all.
    pub async fn void_tickets(&mut self, purpose: Purpose, account: Option<Uuid>) -> Result<()> {
        let sql = "DELETE FROM tickets WHERE purpose = $1 AND ($2 IS NULL OR account_id = $2)";
        self.execute(sql, values![purpose.name(), account]).await.map(drop)
    }
}
