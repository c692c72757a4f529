//! Secrets that work once, stored by their digest.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use uuid::Uuid;

use crate::model::{Digest, Timestamp, named_enum};
use crate::store::sql::{Row, json, values};
use crate::store::{Conn, Result, Tx};

named_enum! {
    Purpose {
        Setup = "setup",
        SecondStep = "second_step",
        Enrolment = "enrolment",
        Reset = "reset",
        Sso = "sso",
        /// A challenge that has been answered, and must not be again.
        Answered = "answered",
        Handover = "handover",
        /// A change of `public_url` that waits for its browser.
        PublicUrl = "public_url",
        AuthorizationCode = "authorization_code",
        DeviceCode = "device_code",
        /// Where a hand-over that is through has led.
        HandedOver = "handed_over",
        /// No secret: the addresses under wildcard hosts that an account has approved.
        ApprovedHosts = "approved_hosts",
        /// No secret: why a directory's check, and not an admin, has disabled an account.
        Suspension = "suspension",
        /// No secret: some node has checked the directories lately.
        DirectoryCheck = "directory_check",
        /// No secret: an address that counts as verified through `trust_email` alone.
        TrustedAddress = "trusted_address",
        /// No secret: the sessions that began with one session at a provider.
        ProviderSession = "provider_session",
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
        let sql =
            "SELECT * FROM tickets WHERE secret_hash = $1 AND purpose = $2 AND expires_at > $3";
        self.first(sql, values![secret, purpose.as_str(), now], |row| {
            Ok(Ticket {
                account: row.optional("account_id")?,
                data: row.json("data")?,
                expires_at: row.get("expires_at")?,
            })
        })
        .await
    }

    /// The data of all the account's tickets for that purpose, expired or not.
    pub async fn tickets_of<T: DeserializeOwned>(
        &mut self,
        purpose: Purpose,
        account: Uuid,
    ) -> Result<Vec<T>> {
        let sql = "SELECT data FROM tickets WHERE account_id = $1 AND purpose = $2";
        self.all(sql, values![account, purpose.as_str()], |row| {
            row.json("data")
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
        let sql = "INSERT INTO tickets (secret_hash, purpose, account_id, data, expires_at)
                   VALUES ($1, $2, $3, $4, $5)
                   ON CONFLICT (secret_hash) DO UPDATE SET data = $4, expires_at = $5";
        let values = values![
            secret,
            purpose.as_str(),
            ticket.account,
            json(&ticket.data),
            ticket.expires_at
        ];
        self.execute(sql, values).await?;
        Ok(())
    }

    /// Returns whether it was still there, which it is for one caller only.
    pub async fn spend_ticket(&mut self, secret: Digest) -> Result<bool> {
        let sql = "DELETE FROM tickets WHERE secret_hash = $1";
        let deleted = self.execute(sql, values![secret]).await?;
        Ok(deleted == 1)
    }

    /// Deletes the authorization codes and device codes that were issued to the client.
    pub async fn void_codes_of_client(&mut self, id: &str) -> Result<()> {
        for (purpose, client_field) in [
            (Purpose::AuthorizationCode, "/approved/client"),
            (Purpose::DeviceCode, "/client"),
        ] {
            let sql = "SELECT secret_hash, data FROM tickets WHERE purpose = $1";
            let read = |row: &Row| {
                let data: Value = row.json("data")?;
                Ok((row.get::<String>("secret_hash")?, data))
            };
            for (hash, data) in self.all(sql, values![purpose.as_str()], read).await? {
                if data.pointer(client_field).and_then(Value::as_str) == Some(id) {
                    let sql = "DELETE FROM tickets WHERE secret_hash = $1";
                    self.execute(sql, values![hash]).await?;
                }
            }
        }
        Ok(())
    }

    /// Deletes one account's tickets for that purpose or, without an account, everyone's.
    pub async fn void_tickets(&mut self, purpose: Purpose, account: Option<Uuid>) -> Result<()> {
        let sql = "DELETE FROM tickets WHERE purpose = $1 AND ($2 IS NULL OR account_id = $2)";
        self.execute(sql, values![purpose.as_str(), account])
            .await?;
        Ok(())
    }
}
