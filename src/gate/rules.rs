//! Which rules a request falls under, and whether a caller satisfies one.

use std::net::IpAddr;

use http::{HeaderMap, HeaderName, Method};

use super::{App, Visit, path};
use crate::config::{Allow, Rule};
use crate::identity::{Error, Result};
use crate::model::{Caller, app_scope, name_key};

/// What rules are matched by.
pub(crate) struct Asked<'a> {
    pub method: &'a Method,
    /// Some frameworks take the method from a header.
    pub overrides: Vec<Method>,
    pub path: &'a str,
    pub address: IpAddr,
}

impl<'a> Asked<'a> {
    pub fn of(visit: &'a Visit, headers: &HeaderMap) -> Self {
        const OVERRIDES: [HeaderName; 3] = [
            HeaderName::from_static("x-http-method-override"),
            HeaderName::from_static("x-http-method"),
            HeaderName::from_static("x-method-override"),
        ];
        let values = OVERRIDES.into_iter().flat_map(|name| headers.get_all(name));
        let overrides =
            values.filter_map(|value| Method::from_bytes(&value.as_bytes().to_ascii_uppercase()).ok()).collect();
        Self { method: &visit.method, overrides, path: visit.path(), address: visit.address }
    }

    pub fn only_reads(&self) -> bool {
        [self.method].into_iter().chain(&self.overrides).all(super::visit::only_reads)
    }
}

/// The first rule that matches, for each way to read the request.
pub(super) fn applying<'a>(app: &'a App, asked: &Asked<'_>) -> Result<Vec<&'a Rule>> {
    if app.rules.is_empty() {
        return Ok(vec![&app.fallback]);
    }
    let readings = path::readings(asked.path).ok_or(Error::Forbidden("This address can be read in too many ways."))?;
    let shouted = asked.method.as_str().bytes().any(|byte| byte.is_ascii_lowercase());
    let shouted = shouted.then(|| asked.method.as_str().to_ascii_uppercase().parse().ok()).flatten();
    let mut found: Vec<&Rule> = Vec::new();
    for method in [asked.method].into_iter().chain(&shouted).chain(&asked.overrides) {
        for (path, loosely) in readings.iter().flat_map(|path| [(path, false), (path, true)]) {
            let applies = |rule: &&Rule| {
                path::matches(&rule.path, path, loosely)
                    && (rule.methods.is_empty() || rule.methods.contains(method))
                    && (rule.allow == Allow::SignedIn || is_within(rule, asked.address))
            };
            let rule = app.rules.iter().find(applies).unwrap_or(&app.fallback);
            if !found.iter().any(|known| std::ptr::eq(*known, rule)) {
                found.push(rule);
            }
        }
    }
    Ok(found)
}

pub(super) fn admit(rule: &Rule, app: &App, caller: &Caller, asked: &Asked<'_>) -> Result<()> {
    let account = &caller.account;
    let refuse_unless = |holds: bool, why| if holds { Ok(()) } else { Err(Error::Forbidden(why)) };
    app.require_member(caller)?;
    refuse_unless(
        rule.allow != Allow::SignedIn || is_within(rule, asked.address),
        "This address cannot be opened from your network.",
    )?;
    let is_listed = rule.users.is_empty() && rule.groups.is_empty()
        || rule.groups.iter().any(|group| account.groups.contains(group))
        || rule.users.contains(&name_key(&account.username));
    refuse_unless(is_listed, "This address is for certain users and groups only.")?;
    let has_role = rule.min_role.is_none_or(|least| account.role >= least);
    let has_permission = rule.permission.as_ref().is_none_or(|needed| caller.role_holds(needed, app.name()));
    refuse_unless(has_role && has_permission, "Your role does not allow this.")?;
    if caller.scopes().is_some() {
        let in_scope = match &rule.permission {
            Some(needed) => caller.is_in_scope(needed),
            // A key does not borrow its owner's role.
            None => rule.min_role.is_none() && caller.is_in_scope(&app_scope(app.name(), asked.only_reads())),
        };
        refuse_unless(in_scope, "This key's scopes do not allow that.")?;
    }
    if rule.two_factor && !caller.two_factor() { Err(Error::SecondFactorNeeded) } else { Ok(()) }
}

fn is_within(rule: &Rule, address: IpAddr) -> bool {
    rule.networks.is_empty() || rule.networks.iter().any(|network| network.contains(&address))
}
