//! Remembers which sessions began with which session at a provider, for a logout token that names
//! only the latter.

use std::collections::HashSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::identity::{Error, Result};
use crate::model::{Account, Digest, MINUTE, Session, Timestamp};
use crate::store::{Conn, Purpose, Ticket, Tx};

/// A session at a provider. It holds a digest, so a `sid` of any length can be stored.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct ProviderSession(String);

/// What the ticket of a provider's session holds. The ticket does not expire, since a session can
/// be renewed; a later sign-in of the account clears it away.
#[derive(Serialize, Deserialize)]
struct Record {
    at_provider: ProviderSession,
    sessions: Vec<Uuid>,
    last_sign_in: Timestamp,
}

/// Longer than any sign-in waits for its second factor.
const LONGEST_WAIT: Duration = MINUTE.saturating_mul(60);

impl ProviderSession {
    pub(in crate::identity) fn new(provider: Uuid, sid: &str) -> Self {
        Self(Digest::of(format!("{provider} {sid}")).to_hex())
    }

    /// Comes before the second factor, so that a logout can end a sign-in that waits for it.
    pub(in crate::identity) async fn begin(
        &self,
        tx: &mut Tx<'_>,
        account: Uuid,
        now: Timestamp,
    ) -> Result<()> {
        let live = tx.session_ids_of(account, now).await?;
        let live: HashSet<Uuid> = live.into_iter().collect();
        let records: Vec<Record> = tx.tickets_of(Purpose::ProviderSession, account).await?;
        let mut sessions = Vec::new();
        for mut record in records {
            record.sessions.retain(|id| live.contains(id));
            if record.at_provider == *self {
                sessions = record.sessions;
            } else if record.sessions.is_empty() && record.last_sign_in + LONGEST_WAIT < now {
                tx.spend_ticket(record.at_provider.key()).await?;
            }
        }
        let record = Record {
            at_provider: self.clone(),
            sessions,
            last_sign_in: now,
        };
        let ticket = Ticket {
            account: Some(account),
            data: record,
            expires_at: Timestamp(i64::MAX),
        };
        // Saving alone would leave the ticket with an account that had this `sid` before.
        tx.spend_ticket(self.key()).await?;
        self.save(tx, &ticket).await
    }

    /// Fails if the provider has ended its session since the first factor.
    pub(in crate::identity) async fn add(&self, tx: &mut Tx<'_>, session: &Session) -> Result<()> {
        let ticket = self.find(tx).await?;
        let mut ticket = ticket
            .filter(|ticket| ticket.account == Some(session.account))
            .ok_or(Error::StepExpired)?;
        ticket.data.sessions.push(session.id);
        self.save(tx, &ticket).await
    }

    /// Revokes the sessions, with those that were handed over from them. Returns their account.
    pub(in crate::identity) async fn end(&self, tx: &mut Tx<'_>) -> Result<Option<Account>> {
        let Some(ticket) = self.find(tx).await? else {
            return Ok(None);
        };
        tx.spend_ticket(self.key()).await?;
        for id in ticket.data.sessions {
            if let Some(session) = tx.session(id).await? {
                tx.revoke_session(&session).await?;
            }
        }
        Ok(tx.account(ticket.account.unwrap_or_default()).await?)
    }

    async fn find(&self, conn: &mut Conn) -> Result<Option<Ticket<Record>>> {
        let any_time = Timestamp::default();
        Ok(conn
            .ticket(Purpose::ProviderSession, self.key(), any_time)
            .await?)
    }

    async fn save(&self, tx: &mut Tx<'_>, ticket: &Ticket<Record>) -> Result<()> {
        Ok(tx
            .save_ticket(Purpose::ProviderSession, self.key(), ticket)
            .await?)
    }

    /// The prefix is not UTF-8, so no token that a client sends can have this digest.
    fn key(&self) -> Digest {
        Digest::of([b"\xFFprovider session".as_slice(), self.0.as_bytes()].concat())
    }
}
