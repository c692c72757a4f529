//! The one way to a session. Throttles, lockout, account state, the second factor and audit sit inside it, so no door
//! can skip one.

use std::time::Duration;

use uuid::Uuid;

use super::lockout::{Guess, Tally, Target, Tested};
use crate::config::AppConfig;
use crate::identity::secrets::hashing::Verdict;
use crate::identity::{AddressLimit, Error, Identity, Result};
use crate::model::{Account, DAY, MINUTE, Secret, Session, SessionKind, Source};
use crate::store::Tx;

/// What differs between the ways in.
#[derive(Clone, Copy)]
pub(crate) struct Door {
    pub kind: SessionKind,
    pub lifetime: Duration,
    /// Of each access token, where the door has those.
    pub access_life: Duration,
    pub limit: AddressLimit,
    /// How long a right password waits for its code, and how many wrong ones it survives.
    pub second_step: (Duration, u32),
}

impl Door {
    pub const PAGES: Self = Self {
        kind: SessionKind::Browser,
        lifetime: DAY.saturating_mul(30),
        access_life: Duration::ZERO,
        limit: AddressLimit::Failures,
        second_step: (MINUTE.saturating_mul(5), 5),
    };

    pub fn api(app: &AppConfig) -> Self {
        let (lifetime, access_life) = (app.refresh_life, app.access_life);
        Self { kind: SessionKind::Api, lifetime, access_life, limit: AddressLimit::Attempts, ..Self::PAGES }
    }

    pub const DUMB: Self = Self { kind: SessionKind::Dumb, access_life: MINUTE.saturating_mul(60), ..Self::PAGES };
    pub const DOTNIFY: Self = Self { kind: SessionKind::Dotnify, lifetime: DAY.saturating_mul(7), ..Self::PAGES };
    /// Only the address limit guards a shared password and its codes.
    pub const CODEX_LB: Self = Self {
        kind: SessionKind::CodexLb,
        lifetime: MINUTE.saturating_mul(720),
        limit: AddressLimit::SharedPassword,
        second_step: (MINUTE.saturating_mul(15), u32::MAX),
        ..Self::PAGES
    };

    /// For someone who asked to be remembered.
    pub fn remembering(self, remember: bool) -> Self {
        Self { lifetime: if remember { self.lifetime.max(DAY * 30) } else { self.lifetime }, ..self }
    }
}

/// Who is knocking, and where.
pub(crate) struct Attempt {
    pub door: Door,
    pub source: Source,
    /// The mark that an earlier sign-in left in this browser.
    pub device: Option<String>,
    /// At the sign-in host, which also admits accounts that are confined to some app.
    pub for_all_apps: bool,
}

pub(crate) enum Step {
    Done(Box<SignedIn>),
    /// The token that [`Identity::second_step`] takes. It opens nothing.
    SecondFactor(Secret),
}

pub(crate) struct SignedIn {
    pub account: Account,
    pub session: Session,
    pub secret: Secret,
    /// The mark that the browser gets, if this sign-in has earned it one.
    pub device: Option<Secret>,
}

/// An account that has passed every check. Nothing else can be turned into a session.
pub(crate) struct Proven {
    pub(in crate::identity) account: Account,
    pub(in crate::identity) two_factor: bool,
}

impl Proven {
    pub fn account(&self) -> &Account {
        &self.account
    }
}

impl Attempt {
    pub(in crate::identity) fn admits(&self, account: &Account) -> bool {
        self.for_all_apps || !account.confined_away_from(&self.source.app)
    }

    pub(in crate::identity) fn guess<'a>(
        &'a self,
        target: Target<'a>,
        tested: Tested,
        wrong: Option<(&'static str, Error)>,
    ) -> Guess<'a> {
        Guess { target, tested, limit: self.door.limit, source: &self.source, device: self.device.as_deref(), wrong }
    }
}

impl Identity {
    pub async fn sign_in(&self, attempt: &Attempt, name: &str, password: &Secret) -> Result<Step> {
        let found = self.knock_for(attempt, name).await?;
        self.sign_in_as(attempt, name, found, password).await
    }

    /// For a door without a second step. The code comes beside the password, or as its last six digits.
    /// Either half being wrong gets the same refusal.
    pub async fn sign_in_at_once(
        &self,
        attempt: &Attempt,
        name: &str,
        typed: &Secret,
        code: Option<&str>,
    ) -> Result<SignedIn> {
        let found = self.knock_for(attempt, name).await?;
        let typed = typed.expose();
        let (password, code) = match found.as_ref().filter(|found| found.has_second_factor()) {
            Some(found) => {
                let joined = typed.split_at_checked(typed.len().saturating_sub(6)).unwrap_or((typed, ""));
                let (password, code) = code.map_or(joined, |code| (typed, code));
                (password, Some(self.read_code(found, code).await?))
            }
            None => (typed, None),
        };
        let (tx, mut account, matches) =
            self.check_password(found, &password.into(), attempt.device.as_deref()).await?;
        let passes = match (&mut account, &code) {
            (Some(account), Some(code)) => matches && self.spend_code(account, code)?,
            (account, _) => matches && !account.as_ref().is_some_and(Account::has_second_factor),
        };
        let wrong = (!passes).then_some(("wrong name, password or code", Error::WrongCredentials));
        let tested = if matches && code.is_some() { Tested::PasswordAndCode } else { Tested::Password };
        let guess = attempt.guess(Target::Typed(name, account.as_ref()), tested, wrong);
        let (tx, tally) = self.judge(tx, guess).await?;
        let proven = Proven { account: account.ok_or(Error::WrongCredentials)?, two_factor: code.is_some() };
        self.issue(tx, Some(tally), proven, attempt).await
    }

    /// Knocks, then finds the account of that name among those that may sign in here.
    pub(in crate::identity) async fn knock_for(&self, attempt: &Attempt, name: &str) -> Result<Option<Account>> {
        self.knock(attempt.door.limit, &attempt.source).await?;
        Ok(self.store.read().await?.account_named(name).await?.filter(|account| attempt.admits(account)))
    }

    pub(in crate::identity) async fn sign_in_as(
        &self,
        attempt: &Attempt,
        name: &str,
        found: Option<Account>,
        password: &Secret,
    ) -> Result<Step> {
        let verdict = self.verify_password(found.as_ref(), password, attempt.device.as_deref()).await?;
        self.sign_in_verified(attempt, name, found, verdict).await
    }

    pub(in crate::identity) async fn sign_in_verified(
        &self,
        attempt: &Attempt,
        name: &str,
        found: Option<Account>,
        verdict: Verdict,
    ) -> Result<Step> {
        let (tx, account, matches) = self.settle_password(found, verdict).await?;
        let why = if account.is_some() { "wrong password" } else { "unknown name" };
        let wrong = (!matches).then_some((why, Error::WrongCredentials));
        let guess = attempt.guess(Target::Typed(name, account.as_ref()), Tested::Password, wrong);
        let (tx, tally) = self.judge(tx, guess).await?;
        self.after_first_factor(tx, Some(tally), account.ok_or(Error::WrongCredentials)?, attempt).await
    }

    pub(in crate::identity) async fn check_password(
        &self,
        found: Option<Account>,
        password: &Secret,
        device: Option<&str>,
    ) -> Result<(Tx<'_>, Option<Account>, bool)> {
        let verdict = self.verify_password(found.as_ref(), password, device).await?;
        self.settle_password(found, verdict).await
    }

    pub(in crate::identity) async fn verify_password(
        &self,
        found: Option<&Account>,
        password: &Secret,
        device: Option<&str>,
    ) -> Result<Verdict> {
        let is_known = found.zip(device).is_some_and(|(found, mark)| self.known_device(found, mark).is_some());
        self.hasher.verify(password, found.and_then(|found| found.password_hash.as_ref()), is_known).await
    }

    /// After the hash, takes the write lock and reads the account again. It matches only if nothing was revoked between.
    async fn settle_password(
        &self,
        found: Option<Account>,
        verdict: Verdict,
    ) -> Result<(Tx<'_>, Option<Account>, bool)> {
        let mut tx = self.store.write().await?;
        let Some(found) = found else { return Ok((tx, None, false)) };
        match (tx.account(found.id).await?, verdict) {
            (Some(mut account), Verdict::Right(upgrade)) if account.token_version == found.token_version => {
                if upgrade.is_some() {
                    account.password_hash = upgrade;
                    tx.save_account(&account).await?;
                }
                Ok((tx, Some(account), true))
            }
            (account, _) => Ok((tx, account, false)),
        }
    }

    /// Failures are forgotten only when the sign-in is finished, or a known password would buy endless codes.
    pub(in crate::identity) async fn after_first_factor(
        &self,
        tx: Tx<'_>,
        tally: Option<Tally>,
        account: Account,
        attempt: &Attempt,
    ) -> Result<Step> {
        if account.has_second_factor() && !account.disabled {
            let first_factor = tally.map_or(Tested::Password, |tally| tally.tested);
            return self.await_second_step(tx, &account, attempt, first_factor).await.map(Step::SecondFactor);
        }
        Ok(Step::Done(Box::new(self.issue(tx, tally, Proven { account, two_factor: false }, attempt).await?)))
    }

    /// Signs in an account whose password its holder chose in this very request.
    pub async fn enter(&self, proven: Proven, attempt: &Attempt) -> Result<SignedIn> {
        let mut tx = self.store.write().await?;
        let account =
            tx.account(proven.account.id).await?.filter(|now| now.token_version == proven.account.token_version);
        self.issue(tx, None, Proven { account: account.ok_or(Error::WrongCredentials)?, ..proven }, attempt).await
    }

    pub(in crate::identity) async fn issue(
        &self,
        mut tx: Tx<'_>,
        tally: Option<Tally>,
        proven: Proven,
        attempt: &Attempt,
    ) -> Result<SignedIn> {
        let Proven { mut account, two_factor } = proven;
        if account.disabled {
            self.judge_address(attempt.door.limit, &attempt.source, true).await?;
            tx.audit(self.event("sign_in_failed", Some(&account), &attempt.source).detail("disabled")).await?;
            tx.commit().await?;
            return Err(Error::Disabled);
        }
        if let Some(tally) = &tally {
            self.clear_failures(&mut tx, tally, Some(&account)).await?;
        }
        let (session, secret) = (self.new_session(&account, two_factor, attempt), self.keyring.opaque_token());
        account.last_sign_in = Some(session.created_at);
        tx.insert_session(&session, secret.digest()).await?;
        tx.save_account(&account).await?;
        tx.audit(self.event("sign_in", Some(&account), &attempt.source)).await?;
        tx.commit().await?;
        Ok(SignedIn { device: self.mark_after_sign_in(&account, tally.as_ref()), account, session, secret })
    }

    pub(in crate::identity) fn new_session(&self, account: &Account, two_factor: bool, attempt: &Attempt) -> Session {
        let (now, Attempt { door, source, .. }) = (self.now(), attempt);
        Session {
            id: Uuid::new_v4(),
            account: account.id,
            app: source.app.clone(),
            kind: door.kind,
            two_factor,
            address: source.address.map(|address| address.to_string()),
            user_agent: source.user_agent.clone(),
            created_at: now,
            last_seen_at: now,
            expires_at: now + door.lifetime,
            revoked: false,
            parent: None,
            generation: 0,
            rotations: Vec::new(),
        }
    }
}
