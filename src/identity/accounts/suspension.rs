//! A suspended account is a disabled one with a mark, which says that no admin disabled it. Its
//! sessions are kept, and only such an account is ever enabled again without an admin.

use uuid::Uuid;

use crate::identity::Result;
use crate::model::{Digest, Timestamp};
use crate::store::{Conn, Purpose, Ticket, Tx};

/// Why the account is suspended, if it is.
pub(in crate::identity) async fn reason(conn: &mut Conn, account: Uuid) -> Result<Option<String>> {
    let mark = conn
        .ticket(Purpose::Suspension, key(account), Timestamp::default())
        .await?;
    Ok(mark.map(|mark| mark.data))
}

pub(in crate::identity) async fn mark(tx: &mut Tx<'_>, account: Uuid, reason: &str) -> Result<()> {
    let mark = Ticket {
        account: Some(account),
        data: reason,
        expires_at: Timestamp(i64::MAX),
    };
    tx.save_ticket(Purpose::Suspension, key(account), &mark)
        .await?;
    Ok(())
}

/// Returns whether there was a mark.
pub(in crate::identity) async fn unmark(tx: &mut Tx<'_>, account: Uuid) -> Result<bool> {
    Ok(tx.spend_ticket(key(account)).await?)
}

/// The prefix is not UTF-8, so no token that a client sends can have this digest.
fn key(account: Uuid) -> Digest {
    Digest::of([b"\xFFsuspension".as_slice(), account.as_bytes()].concat())
}
