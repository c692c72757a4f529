//! Who asks for a change: someone about their own account, or an admin about others.

use std::sync::Arc;

use uuid::Uuid;

use super::sign_in::devices::{Device, IfUnknown};
use super::sign_in::lockout::{Guess, Target, Tested};
use super::{AddressLimit, Error, Grant, Identity, Result};
use crate::model::{Account, Caller, Proof, Role, Secret, Session, SessionKind, Source};
use crate::store::Tx;

/// A caller acting on their own account.
#[derive(Clone)]
pub(crate) struct Me {
    pub grant: Arc<Grant>,
    pub source: Source,
    device: Arc<Device>,
    /// Whether they have just shown that they are the holder, and not merely at the holder's browser.
    confirmed: bool,
}

/// Proof that the caller may administer. Whom and what, each operation checks.
pub(crate) struct Admin {
    /// Nobody, for the operator at the command line.
    by: Option<Me>,
}

impl Me {
    pub fn new(grant: Arc<Grant>, source: Source, device: Arc<Device>) -> Self {
        Self { grant, source, device, confirmed: false }
    }

    pub fn caller(&self) -> &Caller {
        &self.grant.caller
    }

    pub fn account(&self) -> &Account {
        &self.grant.caller.account
    }

    pub fn session(&self) -> Option<Uuid> {
        self.caller().session().map(|session| session.id)
    }

    pub(super) fn browser_session(&self) -> Result<&Session> {
        self.caller().session().filter(|session| session.kind == SessionKind::Browser).ok_or(Error::WrongDoor)
    }

    /// Where a product's API asks for no password: a shared account's session that has passed its code is enough.
    pub fn vouched_by_code(self) -> Self {
        Self { confirmed: self.account().shared && self.caller().two_factor(), ..self }
    }

    /// At a sign-in host of its own no app's script can act for the browser, so its session is proof enough.
    pub fn vouched_by_host(self, is_portal: bool) -> Self {
        Self { confirmed: self.confirmed || is_portal, ..self }
    }

    pub(super) fn confirmed(self) -> Self {
        Self { confirmed: true, ..self }
    }

    pub(super) fn require_confirmed(&self) -> Result<()> {
        if self.confirmed { Ok(()) } else { Err(Error::WrongPassword) }
    }
}

impl Admin {
    pub fn operator() -> Self {
        Self { by: None }
    }

    /// A scoped key passes no gate of roles. It gets through only where `scope` names one that it has.
    pub fn new(me: Me, scope: Option<&str>) -> Result<Self> {
        let Caller { account, organization, .. } = me.caller();
        let has_post = account.role == Role::SuperAdmin
            || account.role == Role::OrgAdmin && organization.as_ref().is_some_and(|own| own.active);
        if !has_post || account.confined_to.is_some() {
            return Err(Error::Forbidden("This takes an administrator."));
        }
        if me.caller().scopes().is_some()
            && !scope.is_some_and(|scope| me.caller().is_in_scope(scope) && account.role.holds(scope))
        {
            return Err(Error::Forbidden("This key's scopes do not allow that."));
        }
        Ok(Self { by: Some(me) })
    }

    pub fn account(&self) -> Option<&Account> {
        self.by.as_ref().map(Me::account)
    }

    pub fn caller(&self) -> Option<&Caller> {
        self.by.as_ref().map(Me::caller)
    }

    /// The one organization that they are held to. A `super_admin` is held to none.
    pub fn only_organization(&self) -> Option<Uuid> {
        let held = self.account().filter(|account| account.role != Role::SuperAdmin);
        held.map(|account| account.organization.unwrap_or_default())
    }

    pub fn is_super(&self) -> bool {
        self.only_organization().is_none()
    }

    pub fn require_super(&self) -> Result<()> {
        if self.is_super() { Ok(()) } else { Err(Error::Forbidden("This takes a super_admin.")) }
    }

    pub(super) fn require_reach(&self, organization: Option<Uuid>) -> Result<()> {
        match self.only_organization() {
            Some(own) if organization != Some(own) => Err(Error::Forbidden("That is outside your organization.")),
            _ => Ok(()),
        }
    }

    /// Only a role with `*` reaches its own rank, and never through a scoped key.
    pub fn outranks(&self, role: Role) -> bool {
        self.by.as_ref().is_none_or(|me| role < me.account().role || self.is_super() && me.caller().scopes().is_none())
    }

    pub(super) fn require_above(&self, role: Role) -> Result<()> {
        if self.outranks(role) { Ok(()) } else { Err(Error::Forbidden("That role is not below yours.")) }
    }

    pub(super) fn is(&self, id: Uuid) -> bool {
        self.account().is_some_and(|own| own.id == id)
    }

    /// Whether this is their own account, and they act with all of its rights.
    pub(super) fn is_self_in_full(&self, account: &Account) -> bool {
        self.is(account.id) && self.by.as_ref().is_some_and(|me| me.caller().scopes().is_none())
    }

    /// On one's own account, this would be a way around the password that the same change asks for elsewhere.
    pub(super) fn require_other(&self, id: Uuid) -> Result<()> {
        match self.is(id) {
            true => Err(Error::Forbidden(
                "You cannot do this to your own account. Use your account page, or ask another admin.",
            )),
            false => Ok(()),
        }
    }

    pub(super) fn is_key(&self) -> bool {
        self.by.as_ref().is_some_and(|me| me.session().is_none())
    }

    pub(super) fn is_operator(&self) -> bool {
        self.by.is_none()
    }
}

impl Identity {
    /// Wrong passwords count as they do at sign-in, so a stolen session buys no guesses.
    pub async fn confirm(&self, me: Me, password: &Secret, limit: AddressLimit) -> Result<Me> {
        self.knock(limit, &me.source).await?;
        let device = me.device.mark.as_deref();
        let (tx, account, matches) = self.check_password(Some(me.account().clone()), password, device).await?;
        let account = account.ok_or(Error::BadCredential)?;
        let wrong = (!matches).then_some(("wrong password", Error::WrongPassword));
        let guess = Guess {
            target: Target::Account(&account),
            tested: Tested::Password,
            limit,
            source: &me.source,
            device,
            wrong,
        };
        let (mut tx, tally) = self.judge(tx, guess).await?;
        self.clear_failures(&mut tx, &tally, Some(&account)).await?;
        tx.commit().await?;
        Ok(me.confirmed())
    }

    /// An account that has nothing to show but its provider's word must have signed in within ten minutes.
    pub fn confirm_by_recency(&self, me: Me) -> Result<Me> {
        let is_recent =
            me.caller().session().is_some_and(|session| self.now() < session.created_at + crate::model::MINUTE * 10);
        match me.account().password_hash.is_none() && is_recent {
            true => Ok(me.confirmed()),
            false => Err(Error::Forbidden(
                "This takes a fresh sign-in. Sign out, sign in again, and do it within ten minutes.",
            )),
        }
    }

    /// Spends a code of a caller who is signed in already.
    pub async fn check_code(&self, me: &Me, code: &str, limit: AddressLimit) -> Result<()> {
        self.knock(limit, &me.source).await?;
        let code = self.read_code(me.account(), code).await?;
        let (tx, mut account) = self.begin_as(me).await?;
        let wrong = (!self.spend_code(&mut account, &code)?).then_some(("wrong code", Error::WrongCode));
        let guess = Guess {
            target: Target::Account(&account),
            tested: Tested::Code,
            limit,
            source: &me.source,
            device: me.device.mark.as_deref(),
            wrong,
        };
        let (mut tx, _) = self.judge(tx, guess).await?;
        tx.save_account(&account).await?;
        Ok(tx.commit().await?)
    }

    /// Takes the write lock, and makes sure that the caller has lost nothing while waiting for it.
    pub(super) async fn begin_as(&self, me: &Me) -> Result<(Tx<'_>, Account)> {
        let mut tx = self.store.write().await?;
        let is_live = match &me.caller().proof {
            Proof::Session(session) => tx.session(session.id).await?.is_some_and(|session| !session.revoked),
            Proof::Key(key) => tx.key(key.id).await?.is_some_and(|key| !key.revoked),
        };
        let account = tx.account(me.account().id).await?;
        let account = account
            .filter(|account| is_live && !account.disabled && account.token_version == me.account().token_version);
        Ok((tx, account.ok_or(Error::BadCredential)?))
    }

    pub(super) async fn commit_as(&self, mut tx: Tx<'_>, me: &Me, action: &str, account: &Account) -> Result<()> {
        tx.audit(self.event(action, Some(account), &me.source)).await?;
        tx.commit().await?;
        let chose_password = account.password_hash != me.account().password_hash;
        let if_unknown = if chose_password { IfUnknown::NewMark } else { IfUnknown::Nothing };
        self.renew_mark(&me.device, me.account(), account, if_unknown);
        Ok(())
    }

    pub(super) async fn begin_for(&self, admin: &Admin) -> Result<Tx<'_>> {
        self.begin_by(admin.by.as_ref()).await
    }

    /// Without a caller, there is nothing that could have been lost.
    pub(super) async fn begin_by(&self, by: Option<&Me>) -> Result<Tx<'_>> {
        match by {
            Some(me) => Ok(self.begin_as(me).await?.0),
            None => Ok(self.store.write().await?),
        }
    }

    pub(super) fn admin_event(
        &self,
        admin: &Admin,
        action: &str,
        account: Option<&Account>,
    ) -> crate::model::AuditEntry {
        let source = admin.by.as_ref().map(|me| me.source.clone()).unwrap_or_default();
        let actor = admin.account().map(|account| account.username.clone());
        crate::model::AuditEntry { actor, ..self.event(action, account, &source) }
    }
}
