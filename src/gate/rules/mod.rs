//! Which rules a request falls under, and whether a caller satisfies one.

pub(super) mod path;

use std::borrow::Cow;
use std::net::IpAddr;

use http::{HeaderMap, HeaderName, Method};

use super::{App, Visit};
use crate::config::{Allow, AppConfig, Rule};
use crate::identity::{Error, Result};
use crate::model::{Access, Caller, app_scope, name_key};

pub(crate) const TOO_MANY_READINGS: Error =
    Error::Forbidden("This address can be read in too many ways.");

/// The rule that one reading of a request falls under.
#[derive(Clone, Copy)]
pub(crate) struct Match<'a> {
    pub rule: &'a Rule,
    /// The dialect's rule for the same request. An operator's rule that neither opens the path nor names a permission
    /// of its own narrows this one, and does not replace it.
    pub narrowed: Option<&'a Rule>,
}

impl<'a> Match<'a> {
    pub fn rules(self) -> impl Iterator<Item = &'a Rule> {
        std::iter::once(self.rule).chain(self.narrowed)
    }

    pub fn is_public(&self) -> bool {
        self.rule.allow == Allow::Anyone
    }

    pub fn is_closed(&self) -> bool {
        self.rules().any(|rule| rule.allow == Allow::Nobody)
    }

    fn permission(&self) -> Option<&'a String> {
        self.rules().find_map(|rule| rule.permission.as_ref())
    }

    fn is(&self, other: &Self) -> bool {
        self.rules()
            .map(std::ptr::from_ref)
            .eq(other.rules().map(std::ptr::from_ref))
    }
}

/// What rules are matched by.
pub(crate) struct Asked<'a> {
    pub method: &'a Method,
    /// Some frameworks take the method from a header.
    pub overrides: Vec<Method>,
    pub path: &'a str,
    pub address: IpAddr,
    pub is_socket: bool,
}

impl<'a> Asked<'a> {
    pub fn of(visit: &'a Visit, headers: &HeaderMap) -> Self {
        const OVERRIDES: [HeaderName; 3] = [
            HeaderName::from_static("x-http-method-override"),
            HeaderName::from_static("x-http-method"),
            HeaderName::from_static("x-method-override"),
        ];
        let values = OVERRIDES.into_iter().flat_map(|name| headers.get_all(name));
        let overrides = values
            .filter_map(|value| Method::from_bytes(&value.as_bytes().to_ascii_uppercase()).ok())
            .collect();
        Self {
            method: &visit.method,
            overrides,
            path: visit.path(),
            address: visit.address,
            is_socket: visit.is_socket,
        }
    }

    /// Every method that the app might take the request for.
    pub fn methods(&self) -> Cow<'_, [Method]> {
        let has_lower_case = self
            .method
            .as_str()
            .bytes()
            .any(|byte| byte.is_ascii_lowercase());
        if !has_lower_case && self.overrides.is_empty() {
            return std::slice::from_ref(self.method).into();
        }
        let upper_case = self.method.as_str().to_ascii_uppercase().parse().ok();
        std::iter::once(self.method.clone())
            .chain(upper_case)
            .chain(self.overrides.iter().cloned())
            .collect()
    }

    pub fn access(&self) -> Access {
        if self.only_reads() {
            Access::Read
        } else {
            Access::Write
        }
    }

    pub fn only_reads(&self) -> bool {
        !self.is_socket
            && [self.method]
                .into_iter()
                .chain(&self.overrides)
                .all(crate::web::request::only_reads)
    }
}

/// A dialect's rule for a socket of its product through which nothing can be changed.
pub(crate) fn read_only_socket(app: &AppConfig, path: &str) -> Rule {
    Rule {
        permission: Some(app_scope(&app.name, Access::Read)),
        ..Rule::new(path, &[Method::GET], Allow::SignedIn)
    }
}

/// The first rule that matches, for each way to read the request.
pub(crate) fn applying<'a>(app: &'a App, asked: &Asked<'_>) -> Result<Vec<Match<'a>>> {
    if app.rules.is_empty() {
        return Ok(vec![Match {
            rule: &app.fallback,
            narrowed: None,
        }]);
    }
    let readings = path::readings(asked.path).ok_or(TOO_MANY_READINGS)?;
    let mut found: Vec<Match<'_>> = Vec::new();
    for method in asked.methods().iter() {
        for (path, loosely) in readings
            .iter()
            .flat_map(|path| [(path, false), (path, true)])
        {
            let match_as = |method: &Method| {
                first_match(app, |rule| {
                    path::matches(&rule.path, path, loosely)
                        && (rule.methods.is_empty() || rule.methods.contains(method))
                        && (rule.allow == Allow::SignedIn || is_within(rule, asked.address))
                })
            };
            let as_sent = match_as(method);
            // A socket opens with a GET and then carries anything, unless a rule says what it takes.
            let is_write = asked.is_socket && as_sent.permission().is_none();
            let as_write = is_write.then(|| match_as(&Method::POST));
            for matched in std::iter::once(as_sent).chain(as_write) {
                if !found.iter().any(|known| known.is(&matched)) {
                    found.push(matched);
                }
            }
        }
    }
    Ok(found)
}

fn first_match(app: &App, applies: impl Fn(&Rule) -> bool) -> Match<'_> {
    let of_dialect = &app.rules[app.config.rules.len()..];
    let first = app.rules.iter().find(|rule| applies(rule));
    let narrows = |rule: &Rule| {
        !rule.from_dialect && rule.allow == Allow::SignedIn && rule.permission.is_none()
    };
    let narrowed = if first.is_some_and(narrows) {
        of_dialect.iter().find(|rule| applies(rule))
    } else {
        None
    };
    Match {
        rule: first.unwrap_or(&app.fallback),
        narrowed: narrowed.filter(|rule| rule.allow != Allow::Anyone),
    }
}

/// Refuses a request that the app would take for one of the routes which Doorward answers in its place.
pub(crate) fn refuse_claimed_route(app: &App, asked: &Asked<'_>) -> Result<()> {
    if app.routes.is_empty() || app.config.dialect_is_implied {
        return Ok(());
    }
    // Only a proxy whose config is older than the route asks about its exact spelling. A read changes nothing there.
    if asked.only_reads() && app.routes.find(asked.path).is_some() {
        return Ok(());
    }
    let readings = path::folded_readings(asked.path).ok_or(TOO_MANY_READINGS)?;
    let methods = asked.methods();
    let mut routes = readings.iter().filter_map(|path| app.routes.find(path));
    if routes.any(|(route, _)| methods.iter().any(|method| route.claims(method))) {
        return Err(Error::Forbidden(
            "Doorward answers this route in the app's place, under its plain spelling only. A proxy in front must pass \
             it on to Doorward, as the config from `doorward snippet` does.",
        ));
    }
    Ok(())
}

pub(crate) fn admit(
    matched: Match<'_>,
    app: &App,
    caller: &Caller,
    asked: &Asked<'_>,
) -> Result<()> {
    app.require_member(caller)?;
    for rule in matched.rules() {
        admit_account(rule, app, caller, asked)?;
    }
    if caller.scopes().is_some() {
        refuse_unless(
            is_in_scope(matched, app, caller, asked),
            "This key's scopes do not allow that.",
        )?;
    }
    if matched.rule.two_factor && !caller.two_factor() {
        return Err(Error::SecondFactorNeeded);
    }
    Ok(())
}

fn admit_account(rule: &Rule, app: &App, caller: &Caller, asked: &Asked<'_>) -> Result<()> {
    let account = &caller.account;
    let is_in_network = rule.allow != Allow::SignedIn || is_within(rule, asked.address);
    refuse_unless(
        is_in_network,
        "This address cannot be opened from your network.",
    )?;

    let is_listed = rule.users.is_empty() && rule.groups.is_empty()
        || rule
            .groups
            .iter()
            .any(|group| account.groups.contains(group))
        || rule.users.contains(&name_key(&account.username));
    refuse_unless(
        is_listed,
        "This address is for certain users and groups only.",
    )?;

    let has_role = rule.min_role.is_none_or(|least| account.role >= least);
    let needed = rule.permission.as_ref().filter(|_| !rule.only_limits_keys);
    let has_permission = needed.is_none_or(|needed| caller.role_holds(needed, app.name()));
    refuse_unless(has_role && has_permission, "Your role does not allow this.")
}

fn is_in_scope(matched: Match<'_>, app: &App, caller: &Caller, asked: &Asked<'_>) -> bool {
    let rule = matched.rule;
    // A key does not borrow its owner's role to pass an operator's rule.
    if !rule.from_dialect && rule.min_role.is_some() && rule.permission.is_none() {
        return false;
    }
    match matched.permission() {
        Some(needed) => caller.is_in_scope(needed),
        None => caller.is_in_scope(&app_scope(app.name(), asked.access())),
    }
}

fn refuse_unless(holds: bool, why: &'static str) -> Result<()> {
    if holds {
        Ok(())
    } else {
        Err(Error::Forbidden(why))
    }
}

fn is_within(rule: &Rule, address: IpAddr) -> bool {
    rule.networks.is_empty()
        || rule
            .networks
            .iter()
            .any(|network| network.contains(&address))
}
