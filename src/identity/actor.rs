//! Who asks for a change: someone about their own account, or an admin about others.

use std::sync::Arc;

use uuid::Uuid;

use super::sign_in::devices::Device;
use super::{Error, Grant, Result};
use crate::model::{Account, Caller, Role, Session, SessionKind, Source, TickLevel};

/// A caller acting on their own account.
#[derive(Clone)]
pub(crate) struct Me {
    pub grant: Arc<Grant>,
    pub source: Source,
    pub(super) device: Arc<Device>,
    /// Whether they have just shown that they are the holder, and not merely at the holder's
    /// browser.
    confirmed: bool,
}

/// Proof that the caller may administer. Whom and what, each operation checks.
pub(crate) struct Admin {
    /// `None` for the operator at the command line.
    pub(super) by: Option<Me>,
}

impl Me {
    pub fn new(grant: Arc<Grant>, source: Source, device: Arc<Device>) -> Self {
        Self {
            grant,
            source,
            device,
            confirmed: false,
        }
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

    /// Refuses a caller whom the ticks keep out of the app, or let only read it.
    pub fn require_write_tick(&self, app: &str) -> Result<()> {
        if self.caller().ticks.level(app) != TickLevel::Open {
            return Err(Error::Forbidden(
                "Your account may change nothing in this app.",
            ));
        }
        Ok(())
    }

    /// For opening an app to everyone, which would let the caller in after their end date.
    pub(super) fn require_no_end_date(&self) -> Result<()> {
        if self.account().expires_at.is_some() {
            return Err(Error::Forbidden(
                "An account with an end date cannot open this app to everyone.",
            ));
        }
        Ok(())
    }

    pub(super) fn browser_session(&self) -> Result<&Session> {
        self.caller()
            .session()
            .filter(|session| session.kind == SessionKind::Browser)
            .ok_or(Error::WrongDoor)
    }

    /// Where a product's API asks for no password: a shared account's session that has passed its
    /// code is enough.
    pub fn confirmed_by_code(self) -> Self {
        Self {
            confirmed: self.account().shared && self.caller().two_factor(),
            ..self
        }
    }

    /// At a sign-in host of its own no app's script can act for the browser, so its session is
    /// proof enough.
    pub fn confirmed_by_host(self, is_portal: bool) -> Self {
        Self {
            confirmed: self.confirmed || is_portal,
            ..self
        }
    }

    pub(super) fn confirmed(self) -> Self {
        Self {
            confirmed: true,
            ..self
        }
    }

    pub(super) fn require_confirmed(&self) -> Result<()> {
        if self.confirmed {
            Ok(())
        } else {
            Err(Error::WrongPassword)
        }
    }
}

impl Admin {
    pub fn operator() -> Self {
        Self { by: None }
    }

    /// A role is not enough for a scoped key: it is accepted only if `scope` is among its scopes.
    pub fn new(me: Me, scope: Option<&str>) -> Result<Self> {
        let Caller {
            account,
            organization,
            ..
        } = me.caller();
        let is_in_active_organization = organization.as_ref().is_some_and(|own| own.active);
        let has_admin_role = account.role == Role::SuperAdmin
            || (account.role == Role::OrgAdmin && is_in_active_organization);
        if !has_admin_role || account.confined_to.is_some() {
            return Err(Error::Forbidden("This takes an administrator."));
        }
        if me.caller().scopes().is_some() {
            let is_allowed = scope
                .is_some_and(|scope| me.caller().is_in_scope(scope) && account.role.holds(scope));
            if !is_allowed {
                return Err(Error::Forbidden("This key's scopes do not allow that."));
            }
        }
        Ok(Self { by: Some(me) })
    }

    pub fn account(&self) -> Option<&Account> {
        self.by.as_ref().map(Me::account)
    }

    pub fn caller(&self) -> Option<&Caller> {
        self.by.as_ref().map(Me::caller)
    }

    /// The organization that the admin is limited to. A `super_admin` has no such limit.
    pub fn only_organization(&self) -> Option<Uuid> {
        let account = self.account()?;
        if account.role == Role::SuperAdmin {
            return None;
        }
        Some(account.organization.unwrap_or_default())
    }

    pub fn is_super(&self) -> bool {
        self.only_organization().is_none()
    }

    pub fn require_super(&self) -> Result<()> {
        if self.is_super() {
            Ok(())
        } else {
            Err(Error::Forbidden("This takes a super_admin."))
        }
    }

    pub(super) fn require_reach(&self, organization: Option<Uuid>) -> Result<()> {
        match self.only_organization() {
            Some(own) if organization != Some(own) => {
                Err(Error::Forbidden("That is outside your organization."))
            }
            _ => Ok(()),
        }
    }

    /// Only a role with `*` reaches its own rank, and never through a scoped key.
    pub fn outranks(&self, role: Role) -> bool {
        let Some(me) = &self.by else {
            return true;
        };
        let is_unscoped = me.caller().scopes().is_none();
        role < me.account().role || (self.is_super() && is_unscoped)
    }

    pub(super) fn require_above(&self, role: Role) -> Result<()> {
        if self.outranks(role) {
            Ok(())
        } else {
            Err(Error::Forbidden("That role is not below yours."))
        }
    }

    /// Accepts their own account, and one of their organization that is below their rank.
    pub(super) fn require_manages(&self, account: &Account) -> Result<()> {
        self.require_reach(account.organization)?;
        if self.is_self_in_full(account) {
            return Ok(());
        }
        self.require_above(account.role)
    }

    pub(super) fn is(&self, id: Uuid) -> bool {
        self.account().is_some_and(|own| own.id == id)
    }

    /// Whether this is their own account, and they act with all of its rights.
    pub(super) fn is_self_in_full(&self, account: &Account) -> bool {
        let is_unscoped = self
            .caller()
            .is_some_and(|caller| caller.scopes().is_none());
        self.is(account.id) && is_unscoped
    }

    /// Refuses the admin's own account, where an admin action would bypass the password that the
    /// account page asks for.
    pub(super) fn require_other(&self, id: Uuid) -> Result<()> {
        if self.is(id) {
            return Err(Error::Forbidden(
                "You cannot do this to your own account. \
                 Use your account page, or ask another admin.",
            ));
        }
        Ok(())
    }

    pub(super) fn is_key(&self) -> bool {
        self.by.as_ref().is_some_and(|me| me.session().is_none())
    }

    pub(super) fn is_operator(&self) -> bool {
        self.by.is_none()
    }
}
