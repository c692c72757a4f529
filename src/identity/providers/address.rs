//! Keeps an account's email address in step with the one at its provider.

use crate::identity::{Result, names};
use crate::model::{Account, Digest, ExtraSettings, Link, Person, Provider, Timestamp};
use crate::store::{Conn, Purpose, Ticket, Tx};

/// Whether apps may be told the person's address.
pub(super) fn is_trusted(person: &Person, extra: &ExtraSettings) -> bool {
    person.email_verified || extra.trust_email
}

/// Returns whether the account has changed. It is for the caller to save.
///
/// The link's label remembers the address that the provider last gave. An account with another
/// one got it from an admin or a second provider, and keeps it.
pub(super) async fn follow(
    tx: &mut Tx<'_>,
    account: &mut Account,
    provider: &Provider,
    extra: &ExtraSettings,
    person: &Person,
) -> Result<bool> {
    let Some(Ok(email)) = person.email.as_deref().map(names::email) else {
        return Ok(false);
    };
    let Some(link) = tx.link(provider.id, &person.subject).await? else {
        return Ok(false);
    };
    let is_trusted = is_trusted(person, extra);
    if account.email.as_ref() == Some(&email) {
        relabel(tx, link, &email).await?;
        let is_newly_verified = is_trusted && !account.email_verified;
        account.email_verified |= is_trusted;
        if is_newly_verified || person.email_verified {
            note_proof(tx, account, person).await?;
        }
        return Ok(is_newly_verified);
    }

    // The second factor is still to come, and the address is where a reset link goes.
    if account.password_hash.is_some() && account.has_second_factor() {
        return Ok(false);
    }
    let former = names::email(&link.label).ok();
    // A reset link goes to the address of an account with a password, verified or not.
    let needs_proof = account.email_verified || account.password_hash.is_some();
    if account.email != former || (needs_proof && !is_trusted) {
        return Ok(false);
    }
    let holder = tx.account_named(&email).await?;
    if holder.is_some_and(|holder| holder.id != account.id) {
        tracing::warn!(
            user = account.username,
            provider = provider.slug,
            "the new address from the provider was not stored, since another account has it"
        );
        return Ok(false);
    }
    relabel(tx, link, &email).await?;
    tx.void_tickets(Purpose::Reset, Some(account.id)).await?;
    account.email = Some(email);
    account.email_verified = is_trusted;
    note_proof(tx, account, person).await?;
    Ok(true)
}

/// Remembers whether the account's address was only trusted, which stays so when the setting, the
/// link or the provider is gone.
pub(super) async fn note_proof(tx: &mut Tx<'_>, account: &Account, person: &Person) -> Result<()> {
    tx.spend_ticket(trust_key(account)).await?;
    if account.email_verified && !person.email_verified {
        let mark = Ticket {
            account: Some(account.id),
            data: (),
            expires_at: Timestamp(i64::MAX),
        };
        tx.save_ticket(Purpose::TrustedAddress, trust_key(account), &mark)
            .await?;
    }
    Ok(())
}

pub(super) async fn was_only_trusted(conn: &mut Conn, account: &Account) -> Result<bool> {
    let mark: Option<Ticket<()>> = conn
        .ticket(
            Purpose::TrustedAddress,
            trust_key(account),
            Timestamp::default(),
        )
        .await?;
    Ok(mark.is_some())
}

/// The prefix is not UTF-8, so no token that a client sends can have this digest.
fn trust_key(account: &Account) -> Digest {
    let email = account.email.as_deref().unwrap_or_default();
    Digest::of(
        [
            b"\xFFtrusted".as_slice(),
            account.id.as_bytes(),
            email.as_bytes(),
        ]
        .concat(),
    )
}

async fn relabel(tx: &mut Tx<'_>, mut link: Link, email: &str) -> Result<()> {
    if link.label != email {
        link.label = email.into();
        tx.delete_link(link.account, link.provider).await?;
        tx.insert_link(&link).await?;
    }
    Ok(())
}
