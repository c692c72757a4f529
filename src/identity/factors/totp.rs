//! TOTP and backup codes: enrolling, checking and removing them.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use crate::identity::accounts::writer::Ends;
use crate::identity::{Error, Identity, Me, Result};
use crate::model::{Account, Digest, HOUR, Secret, random};
use crate::store::{Conn, Purpose, Ticket, Tx};

pub(in crate::identity) const TOTP: &str = "totp";
pub(in crate::identity) const BACKUP_CODES: &str = "backup codes";
const OWN_HASH: &str = "sha256:";

/// A new secret, which replaces nothing until one of its codes has been shown.
pub(crate) struct Enrolment {
    /// In base32.
    pub secret: Secret,
    pub backup_codes: Vec<Secret>,
}

/// Both are sealed.
#[derive(Serialize, Deserialize)]
struct Staged {
    secret: String,
    backup_codes: String,
    token_version: i64,
}

pub(in crate::identity) enum Code {
    Totp(String),
    /// The hash that the account would hold for it.
    Backup(String),
}

impl Enrolment {
    /// What an authenticator app scans.
    pub fn uri(&self, issuer: &str, account: &str) -> String {
        const ESCAPED: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');
        let [issuer, account] = [issuer, account].map(|text| utf8_percent_encode(text, ESCAPED));
        format!("otpauth://totp/{issuer}:{account}?secret={}&issuer={issuer}", self.secret.expose())
    }
}

impl Identity {
    /// Replacing a second factor takes the password.
    pub async fn begin_totp(&self, me: &Me) -> Result<Enrolment> {
        let (mut tx, account) = self.begin_as(me).await?;
        if account.has_second_factor() {
            me.require_confirmed()?;
        }
        let secret = Secret::from(totp_rs::Secret::new_stack(random()).to_base32());
        let (backup_codes, sealed) = self.new_backup_codes(&account);
        let data = Staged {
            secret: self.keyring.seal(TOTP, account.id, secret.expose()),
            backup_codes: sealed,
            token_version: account.token_version,
        };
        let ticket = Ticket { account: Some(account.id), data, expires_at: self.now() + HOUR };
        tx.save_ticket(Purpose::Enrolment, enrolment_key(&account), &ticket).await?;
        tx.commit().await?;
        Ok(Enrolment { secret, backup_codes })
    }

    /// The secret that is waiting for its first code.
    pub async fn enrolment(&self, me: &Me) -> Result<Enrolment> {
        let staged = self.staged(&mut self.store.read().await?, me.account()).await?;
        let secret = self.keyring.open(TOTP, me.account().id, &staged.secret).ok_or(Error::Unsealable)?;
        Ok(Enrolment { secret, backup_codes: Vec::new() })
    }

    /// Ends the account's sessions, unless `stay` keeps the caller's, which then counts as having passed the factor.
    /// A caller who stays has not been shown backup codes yet, and gets them now.
    pub async fn enable_totp(&self, me: &Me, code: &str, stay: bool) -> Result<Vec<Secret>> {
        let (mut tx, mut account) = self.begin_as(me).await?;
        let staged = self.staged(&mut tx, &account).await?;
        // The step of the secret that is replaced says nothing about this one's codes.
        (account.totp_secret, account.totp_step, account.backup_codes) =
            (Some(staged.secret), 0, Some(staged.backup_codes));
        if !self.spend_code(&mut account, &Code::Totp(tidy(code)))? {
            return Err(Error::WrongCode);
        }
        tx.spend_ticket(enrolment_key(&account)).await?;
        let (kept, codes) =
            (me.session().filter(|_| stay), if stay { self.replace_backup_codes(&mut account) } else { Vec::new() });
        self.end_sessions(&mut tx, &mut account, Ends::Sessions, kept).await?;
        self.count_as_two_factors(&mut tx, kept).await?;
        self.commit_as(tx, me, "totp_enabled", &account).await.map(|()| codes)
    }

    pub async fn renew_backup_codes(&self, me: &Me) -> Result<Vec<Secret>> {
        me.require_confirmed()?;
        let (mut tx, mut account) = self.begin_as(me).await?;
        if !account.has_second_factor() {
            return Err(Error::Impossible("Backup codes come with a second factor. Add one first."));
        }
        let codes = self.replace_backup_codes(&mut account);
        self.save(&mut tx, &mut account).await?;
        self.commit_as(tx, me, "backup_codes_renewed", &account).await.map(|()| codes)
    }

    pub fn backup_codes_left(&self, account: &Account) -> Result<usize> {
        Ok(self.backup_hashes(account)?.len())
    }

    pub(in crate::identity) async fn count_as_two_factors(
        &self,
        tx: &mut Tx<'_>,
        session: Option<uuid::Uuid>,
    ) -> Result<()> {
        if let Some(session) = tx.session(session.unwrap_or_default()).await? {
            tx.save_renewal(&crate::model::Session { two_factor: true, ..session }).await?;
        }
        Ok(())
    }

    pub(in crate::identity) fn replace_backup_codes(&self, account: &mut Account) -> Vec<Secret> {
        let (codes, sealed) = self.new_backup_codes(account);
        account.backup_codes = Some(sealed);
        codes
    }

    pub async fn disable_totp(&self, me: &Me, stay: bool) -> Result<()> {
        me.require_confirmed()?;
        let (mut tx, mut account) = self.begin_as(me).await?;
        account.totp_secret = None;
        account.backup_codes.take_if(|_| !account.has_passkey);
        self.end_sessions(&mut tx, &mut account, Ends::Sessions, me.session().filter(|_| stay)).await?;
        self.commit_as(tx, me, "totp_disabled", &account).await
    }

    pub(in crate::identity) async fn erase_second_factors(&self, tx: &mut Tx<'_>, account: &mut Account) -> Result<()> {
        (account.totp_secret, account.backup_codes, account.has_passkey) = (None, None, false);
        tx.delete_passkeys(account.id, None).await?;
        Ok(tx.void_tickets(Purpose::Enrolment, Some(account.id)).await?)
    }

    /// Does the slow part of checking a code, before the write lock is taken.
    pub(in crate::identity) async fn read_code(&self, account: &Account, typed: &str) -> Result<Code> {
        let code = Secret::from(tidy(typed));
        if code.expose().len() <= 6 {
            return Ok(Code::Totp(code.expose().into()));
        }
        for imported in self.backup_hashes(account)?.into_iter().filter(|hash| !hash.starts_with(OWN_HASH)) {
            if self.hasher.matches(&code, &imported).await? {
                return Ok(Code::Backup(imported));
            }
        }
        Ok(Code::Backup(own_hash(code.expose())))
    }

    /// If the code is right, changes the account so that it cannot work again.
    pub(in crate::identity) fn spend_code(&self, account: &mut Account, code: &Code) -> Result<bool> {
        match code {
            Code::Totp(digits) => {
                let Some(sealed) = &account.totp_secret else { return Ok(false) };
                let secret = self.keyring.open(TOTP, account.id, sealed).ok_or(Error::Unsealable)?;
                let secret = totp_rs::Secret::try_from_base32(secret.expose()).map_err(|_| Error::Unsealable)?;
                let totp = totp_rs::Builder::new().with_secret(secret).with_skew(1).build_noncompliant();
                let is_digits = digits.len() == 6 && digits.bytes().all(|byte| byte.is_ascii_digit());
                let step = totp.check(digits, self.now().seconds().unsigned_abs()).map(|step| step as i64);
                let step = step.filter(|step| is_digits && *step > account.totp_step);
                account.totp_step = step.unwrap_or(account.totp_step);
                Ok(step.is_some())
            }
            Code::Backup(hash) => {
                let mut hashes = self.backup_hashes(account)?;
                let Some(index) = hashes.iter().position(|held| held == hash) else { return Ok(false) };
                hashes.remove(index);
                account.backup_codes = Some(self.seal_backup_hashes(account, &hashes));
                Ok(true)
            }
        }
    }

    /// Ten codes of 40 bits, and what the account keeps of them.
    fn new_backup_codes(&self, account: &Account) -> (Vec<Secret>, String) {
        const UNMISTAKABLE: &[u8; 32] = b"ABCDEFGHJKLMNPQRSTUVWXYZ23456789";
        let code =
            |_| random::<8>().iter().map(|byte| char::from(UNMISTAKABLE[usize::from(byte % 32)])).collect::<String>();
        let codes: Vec<Secret> = (0..10).map(code).map(Secret::from).collect();
        let hashes: Vec<_> = codes.iter().map(|code| own_hash(code.expose())).collect();
        (codes, self.seal_backup_hashes(account, &hashes))
    }

    pub(in crate::identity) fn seal_backup_hashes(&self, account: &Account, hashes: &[String]) -> String {
        self.keyring.seal(BACKUP_CODES, account.id, &hashes.join("\n"))
    }

    fn backup_hashes(&self, account: &Account) -> Result<Vec<String>> {
        let Some(sealed) = &account.backup_codes else { return Ok(Vec::new()) };
        let list = self.keyring.open(BACKUP_CODES, account.id, sealed).ok_or(Error::Unsealable)?;
        Ok(list.expose().lines().map(str::to_owned).collect())
    }

    async fn staged(&self, conn: &mut Conn, account: &Account) -> Result<Staged> {
        let ticket = conn.ticket::<Staged>(Purpose::Enrolment, enrolment_key(account), self.now()).await?;
        let staged = ticket.map(|ticket| ticket.data).filter(|staged| staged.token_version == account.token_version);
        staged.ok_or(Error::Impossible("No authenticator is being set up. Start the setup first."))
    }
}

fn enrolment_key(account: &Account) -> Digest {
    Digest::of(format!("enrolment {}", account.id))
}

fn own_hash(code: &str) -> String {
    format!("{OWN_HASH}{}", Digest::of(code).to_hex())
}

/// Authenticators show `012 345`, and people copy backup codes in any case.
fn tidy(typed: &str) -> String {
    typed.chars().filter(|c| !c.is_whitespace() && *c != '-').collect::<String>().to_ascii_uppercase()
}
