//! The access decision for a client's grant. It is made of the checks that rules are made of.

use super::{App, Gate, rules};
use crate::identity::{Admission, Error, Result};
use crate::model::{Caller, Client, NO_APP};

const NO_SUCH_APP: Error =
    Error::Forbidden("The app that this grant was for no longer has oauth = true.");

impl Admission for Gate {
    fn admit_grant(&self, client: &Client, resource: Option<&str>, caller: &Caller) -> Result<()> {
        let Some(address) = resource else {
            return client_admits(client, None, caller);
        };
        let app = self.resource(address).ok_or(NO_SUCH_APP)?.app;
        let has_moved = caller
            .grant()
            .is_some_and(|(grant, _)| grant.app != app.name());
        if has_moved {
            return Err(NO_SUCH_APP);
        }
        client_admits(client, Some(&app), caller)?;
        rules::admit_somewhere(&app, caller)
    }
}

/// Checks a client's own conditions. `app` is the one that the grant opens.
pub(super) fn client_admits(client: &Client, app: Option<&App>, caller: &Caller) -> Result<()> {
    // Such a client has no conditions and no organization. Its app's hold instead.
    if client.is_self_registered() {
        return app.ok_or(NO_SUCH_APP)?.require_member(caller);
    }
    let conditions = &client.conditions;
    // A confined account passes for no app: it could add a resource to any client's sign-in.
    if !caller.belongs_to(NO_APP, conditions.organization.as_deref()) {
        return Err(Error::Forbidden(
            "Your account is in another organization than this client, or is confined to one app.",
        ));
    }
    rules::admit_person(
        &conditions.users,
        &conditions.groups,
        conditions.min_role,
        caller,
    )?;
    rules::admit_factors(conditions.two_factor, caller)
}
