//! Enrolling and removing an authenticator app.

use std::sync::Arc;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use super::codes::{Code, Codes, TOTP, count_as_two_factors, normalize_code};
use crate::identity::accounts::writer::{AccountWriter, Revoke};
use crate::identity::secrets::keyring::Keyring;
use crate::identity::transactions::Transactions;
use crate::identity::{EndSessions, Error, Me, Result};
use crate::model::{Account, AuthMethod, Clock, Digest, HOUR, Secret, random};
use crate::store::{Conn, Purpose, Store, Ticket};

/// A new secret, which replaces nothing until one of its codes has been shown.
pub(crate) struct Enrolment {
    /// In base32.
    pub secret: Secret,
    pub backup_codes: Vec<Secret>,
}

impl Enrolment {
    /// What an authenticator app scans.
    pub fn uri(&self, issuer: &str, account: &str) -> String {
        const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');
        let issuer = utf8_percent_encode(issuer, ESCAPED);
        let account = utf8_percent_encode(account, ESCAPED);
        let secret = self.secret.expose();
        format!("otpauth://totp/{issuer}:{account}?secret={secret}&issuer={issuer}")
    }
}

/// What the ticket of an enrolment holds. The secret and the backup codes are sealed.
#[derive(Serialize, Deserialize)]
struct Staged {
    secret: String,
    backup_codes: String,
    token_version: i64,
}

/// Enrols and removes an account's authenticator app.
pub(crate) struct Totp {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) transactions: Arc<Transactions>,
    pub(in crate::identity) account_writer: Arc<AccountWriter>,
    pub(in crate::identity) codes: Arc<Codes>,
}

impl Totp {
    /// Replacing a second factor takes the password.
    pub async fn begin(&self, me: &Me) -> Result<Enrolment> {
        let (mut tx, account) = self.transactions.begin_as_self(me).await?;
        if account.has_second_factor() {
            me.require_confirmed()?;
        }
        let secret = Secret::from(totp_rs::Secret::new_stack(random()).to_base32());
        let (backup_codes, sealed) = self.codes.new_backup_codes(&account);
        let data = Staged {
            secret: self.keyring.seal(TOTP, account.id, secret.expose()),
            backup_codes: sealed,
            token_version: account.token_version,
        };
        let ticket = Ticket {
            account: Some(account.id),
            data,
            expires_at: self.clock.now() + HOUR,
        };
        tx.save_ticket(Purpose::Enrolment, enrolment_key(&account), &ticket)
            .await?;
        tx.commit().await?;
        Ok(Enrolment {
            secret,
            backup_codes,
        })
    }

    /// The secret that is waiting for its first code.
    pub async fn enrolment(&self, me: &Me) -> Result<Enrolment> {
        let mut conn = self.store.read().await?;
        let staged = self.staged(&mut conn, me.account()).await?;
        drop(conn);
        let secret = self
            .keyring
            .open(TOTP, me.account().id, &staged.secret)
            .ok_or(Error::Unsealable)?;
        Ok(Enrolment {
            secret,
            backup_codes: Vec::new(),
        })
    }

    /// Ends the account's sessions, unless `ending` spares the caller's, which then counts as
    /// having passed the factor. A caller who stays has not been shown backup codes yet, and gets
    /// them now.
    pub async fn enable(&self, me: &Me, code: &str, ending: EndSessions) -> Result<Vec<Secret>> {
        let (mut tx, mut account) = self.transactions.begin_as_self(me).await?;
        let staged = self.staged(&mut tx, &account).await?;
        account.totp_secret = Some(staged.secret);
        account.backup_codes = Some(staged.backup_codes);
        // The step of the secret that is replaced says nothing about this one's codes.
        account.totp_step = 0;
        let code = Code::Totp(normalize_code(code));
        if !self.codes.spend_code(&mut account, &code)? {
            return Err(Error::WrongCode);
        }
        tx.spend_ticket(enrolment_key(&account)).await?;

        let spared = ending.spared(me);
        let backup_codes = if ending == EndSessions::AllButThisOne {
            self.codes.replace_backup_codes(&mut account)
        } else {
            Vec::new()
        };
        self.account_writer
            .end_sessions(&mut tx, &mut account, Revoke::Sessions, spared)
            .await?;
        count_as_two_factors(&mut tx, spared, AuthMethod::Code).await?;
        self.transactions
            .commit_as(tx, me, "totp_enabled", &account)
            .await?;
        Ok(backup_codes)
    }

    pub async fn renew_backup_codes(&self, me: &Me) -> Result<Vec<Secret>> {
        me.require_confirmed()?;
        let (mut tx, mut account) = self.transactions.begin_as_self(me).await?;
        if !account.has_second_factor() {
            return Err(Error::Impossible(
                "Backup codes come with a second factor. Add one first.",
            ));
        }
        let codes = self.codes.replace_backup_codes(&mut account);
        self.account_writer.save(&mut tx, &mut account).await?;
        self.transactions
            .commit_as(tx, me, "backup_codes_renewed", &account)
            .await?;
        Ok(codes)
    }

    pub async fn disable(&self, me: &Me, ending: EndSessions) -> Result<()> {
        me.require_confirmed()?;
        let (mut tx, mut account) = self.transactions.begin_as_self(me).await?;
        account.totp_secret = None;
        if !account.has_passkey {
            account.backup_codes = None;
        }
        self.account_writer
            .end_sessions(&mut tx, &mut account, Revoke::Sessions, ending.spared(me))
            .await?;
        self.transactions
            .commit_as(tx, me, "totp_disabled", &account)
            .await
    }

    async fn staged(&self, conn: &mut Conn, account: &Account) -> Result<Staged> {
        let ticket = conn
            .ticket::<Staged>(Purpose::Enrolment, enrolment_key(account), self.clock.now())
            .await?;
        let staged = ticket
            .map(|ticket| ticket.data)
            .filter(|staged| staged.token_version == account.token_version);
        staged.ok_or(Error::Impossible(
            "No authenticator is being set up. Start the setup first.",
        ))
    }
}

fn enrolment_key(account: &Account) -> Digest {
    Digest::of(format!("enrolment {}", account.id))
}
