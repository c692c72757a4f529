//! Which rules a request falls under, and whether a caller satisfies one.

pub(super) mod guest;
mod index;
pub(super) mod list;
pub(super) mod path;
mod shadowing;
#[cfg(test)]
mod tests;
mod trie;

use std::borrow::Cow;
use std::net::IpAddr;

use http::{HeaderMap, Method};

use self::index::Query;
use self::path::Comparison;
use super::{App, Visit};
use crate::config::{Allow, AppConfig, Rule};
use crate::identity::{Error, Result};
use crate::model::{Access, Caller, Role, TickLevel, app_of_scope, app_scope, name_key};
use crate::web::headers::has;
use crate::web::request;

pub(crate) const TOO_MANY_READINGS: Error =
    Error::Forbidden("This address can be read in too many ways.");

pub(super) const CREDENTIAL_ROUTE: Error = Error::Forbidden(
    "This route makes or shows credentials, so it takes full access to the app. Read-only access, \
     a key with scopes or an OAuth token is not enough.",
);
const ROLE_TOO_LOW: Error = Error::Forbidden("Your role does not allow this.");

/// The refusal after which a client should ask for a wider grant.
pub(crate) const TOKEN_OUT_OF_SCOPE: &str = "This token's scopes do not allow that.";

/// The rule that one reading of a request falls under.
#[derive(Clone, Copy)]
pub(crate) struct Match<'a> {
    pub rule: &'a Rule,
    /// The dialect's rule for the same request. An operator's rule that neither opens the path nor
    /// names a permission of its own narrows this one, and does not replace it.
    pub narrowed: Option<&'a Rule>,
}

impl<'a> Match<'a> {
    pub fn rules(self) -> impl Iterator<Item = &'a Rule> {
        std::iter::once(self.rule).chain(self.narrowed)
    }

    pub fn is_public(&self) -> bool {
        self.rule.allow == Allow::Anyone
    }

    /// Whether some account could be admitted from this address.
    pub fn is_reachable_from(&self, address: IpAddr) -> bool {
        !self.is_closed() && self.rules().all(|rule| is_within(rule, address))
    }

    pub fn is_closed(&self) -> bool {
        self.rules().any(|rule| rule.allow == Allow::Nobody)
    }

    fn permission(&self) -> Option<&'a String> {
        self.rules().find_map(|rule| rule.permission.as_ref())
    }

    fn has_same_rules(&self, other: &Self) -> bool {
        self.rules()
            .map(std::ptr::from_ref)
            .eq(other.rules().map(std::ptr::from_ref))
    }
}

/// The facts of a request that rules are matched against.
pub(crate) struct RequestFacts<'a> {
    pub method: &'a Method,
    /// Some frameworks take the method from a header.
    pub overrides: Vec<Method>,
    pub path: &'a str,
    pub address: IpAddr,
    pub is_socket: bool,
}

impl<'a> RequestFacts<'a> {
    pub fn of(visit: &'a Visit, headers: &HeaderMap) -> Self {
        const OVERRIDES: [&str; 3] = [
            "x-http-method-override",
            "x-http-method",
            "x-method-override",
        ];
        let sent = OVERRIDES.into_iter().filter(|name| has(headers, name));
        let values = sent.flat_map(|name| headers.get_all(name));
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

    /// A request that is no socket and overrides no method.
    pub fn plain(method: &'a Method, path: &'a str, address: IpAddr) -> Self {
        Self {
            method,
            overrides: Vec::new(),
            path,
            address,
            is_socket: false,
        }
    }

    /// Every method that the app might take the request for.
    pub fn methods(&self) -> Cow<'_, [Method]> {
        let name = self.method.as_str();
        let has_lower_case = name.bytes().any(|byte| byte.is_ascii_lowercase());
        if !has_lower_case && self.overrides.is_empty() {
            return std::slice::from_ref(self.method).into();
        }
        let upper_case = name.to_ascii_uppercase().parse().ok();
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

    /// Whether it is a WebDAV query, and no override could make it a write.
    fn is_webdav_query(&self) -> bool {
        let is_harmless = |method| request::only_reads(method) || request::is_webdav_query(method);
        !self.is_socket
            && request::is_webdav_query(self.method)
            && self.overrides.iter().all(is_harmless)
    }

    pub fn only_reads(&self) -> bool {
        !self.is_socket
            && request::only_reads(self.method)
            && self.overrides.iter().all(request::only_reads)
    }
}

/// One way in which an app might understand a request.
#[derive(Clone, Copy)]
struct Reading<'a> {
    method: &'a Method,
    path: &'a [u8],
    comparison: Comparison,
    address: IpAddr,
}

impl Reading<'_> {
    /// A rule for signed-in callers matches outside its networks too, so that it can refuse there.
    fn matches(&self, rule: &Rule) -> bool {
        path::matches(&rule.path, self.path, self.comparison)
            && (rule.methods.is_empty() || rule.methods.contains(self.method))
            && (rule.allow == Allow::SignedIn || is_within(rule, self.address))
    }

    /// The first of the app's rules that matches, from position `start` on.
    fn first_rule<'a>(&self, app: &'a App, start: usize) -> Option<&'a Rule> {
        let query = Query {
            path: self.path,
            method: Some(self.method),
            network: Some(self.address.into()),
        };
        let range = start..app.rules.len();
        let position = app
            .rules
            .first_fit(range, query, |rule| self.matches(rule))?;
        Some(&app.rules[position])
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
pub(crate) fn matching<'a>(app: &'a App, facts: &RequestFacts<'_>) -> Result<Vec<Match<'a>>> {
    if app.rules.is_empty() {
        return Ok(vec![Match {
            rule: &app.fallback,
            narrowed: None,
        }]);
    }
    let paths = path::readings(facts.path).ok_or(TOO_MANY_READINGS)?;
    let mut found = Vec::new();
    for method in facts.methods().iter() {
        for path in &paths {
            for comparison in [Comparison::Exact, Comparison::Loose] {
                let reading = Reading {
                    method,
                    path,
                    comparison,
                    address: facts.address,
                };
                let as_sent = first_match(app, reading);
                push_if_new(&mut found, as_sent);

                // A socket opens with a GET and then carries anything, unless a rule says what it
                // takes.
                if facts.is_socket && as_sent.permission().is_none() {
                    let as_write = Reading {
                        method: &Method::POST,
                        ..reading
                    };
                    push_if_new(&mut found, first_match(app, as_write));
                }
            }
        }
    }
    Ok(found)
}

fn push_if_new<'a>(found: &mut Vec<Match<'a>>, matched: Match<'a>) {
    if !found.iter().any(|known| known.has_same_rules(&matched)) {
        found.push(matched);
    }
}

fn first_match<'a>(app: &'a App, reading: Reading<'_>) -> Match<'a> {
    let first = reading.first_rule(app, 0);
    let narrowed = if first.is_some_and(only_narrows) {
        let dialects_start = app.config.rules.len();
        reading.first_rule(app, dialects_start)
    } else {
        None
    };
    Match {
        rule: first.unwrap_or(&app.fallback),
        narrowed: narrowed.filter(|rule| rule.allow != Allow::Anyone),
    }
}

/// See [`Match::narrowed`].
fn only_narrows(rule: &Rule) -> bool {
    !rule.from_dialect && rule.allow == Allow::SignedIn && rule.permission.is_none()
}

/// Refuses a request that the app would take for one of the routes which Doorward answers for it.
pub(crate) fn refuse_claimed_route(app: &App, facts: &RequestFacts<'_>) -> Result<()> {
    if app.routes.is_empty() || app.config.dialect_is_implied {
        return Ok(());
    }
    // Only a proxy whose config is older than the route asks about its exact spelling. A read
    // changes nothing there.
    if facts.only_reads() && app.routes.find(facts.path).is_some() {
        return Ok(());
    }
    let readings = path::folded_readings(facts.path).ok_or(TOO_MANY_READINGS)?;
    let methods = facts.methods();
    let mut routes = readings.iter().filter_map(|path| app.routes.find(path));
    if routes.any(|(route, _)| methods.iter().any(|method| route.claims(method))) {
        return Err(Error::Forbidden(
            "Doorward answers this route in the app's place, under its plain spelling only. \
             A proxy in front must pass it on to Doorward, as the config from \
             `doorward snippet` does.",
        ));
    }
    Ok(())
}

/// Checks a signed-in caller against the rules of one reading.
pub(crate) fn admit(
    matched: Match<'_>,
    app: &App,
    caller: &Caller,
    facts: &RequestFacts<'_>,
) -> Result<()> {
    app.require_member(caller)?;
    let may_only_read = caller.ticks.level(app.name()) == TickLevel::Read;
    if may_only_read && !facts.only_reads() && !facts.is_webdav_query() {
        return Err(Error::Forbidden("Your account may only read in this app."));
    }
    for rule in matched.rules() {
        admit_account(rule, app, caller, facts)?;
    }
    if caller.grant().is_some() {
        if !is_in_tokens_scope(matched, app, caller, facts) {
            return Err(Error::Forbidden(TOKEN_OUT_OF_SCOPE));
        }
    } else if caller.scopes().is_some() && !is_in_keys_scope(matched, app, caller, facts) {
        return Err(Error::Forbidden("This key's scopes do not allow that."));
    }
    let is_limited = may_only_read || caller.grant().is_some();
    if is_limited && is_credential_route(app, facts)? {
        return Err(CREDENTIAL_ROUTE);
    }
    admit_factors(matched.rule.two_factor, caller)
}

/// Whether some reading of the request makes or shows one of the product's own credentials.
pub(super) fn is_credential_route(app: &App, facts: &RequestFacts<'_>) -> Result<bool> {
    let Some(dialect) = app.dialect else {
        return Ok(false);
    };
    let paths = path::folded_readings(facts.path).ok_or(TOO_MANY_READINGS)?;
    for method in facts.methods().iter() {
        let handles_credentials = |path: &String| dialect.handles_credentials(method, path);
        if paths.iter().any(handles_credentials) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether some rule of the app could admit the caller. A grant that could open nothing is refused
/// at once; each request that it makes is still checked in full.
pub(super) fn admit_somewhere(app: &App, caller: &Caller) -> Result<()> {
    app.require_member(caller)?;
    let mut refusal = Error::Forbidden("Nobody may open this app.");
    for rule in app.rules.iter().chain([&app.fallback]) {
        let takes_all = takes_every_request(rule);
        match rule.allow {
            Allow::SignedIn => {
                let admitted = admit_person(&rule.users, &rule.groups, rule.min_role, caller)
                    .and_then(|()| admit_factors(rule.two_factor, caller));
                match admitted {
                    Ok(()) => return Ok(()),
                    Err(error) => refusal = error,
                }
            }
            Allow::Anyone if takes_all => return Ok(()),
            Allow::Anyone | Allow::Nobody => {}
        }
        if takes_all {
            break;
        }
    }
    Err(refusal)
}

/// Whether no later rule is ever reached.
fn takes_every_request(rule: &Rule) -> bool {
    rule.path == "/*" && rule.methods.is_empty() && rule.matched_networks().is_empty()
}

/// The conditions on the account that a rule and a client share.
pub(super) fn admit_person(
    users: &[String],
    groups: &[String],
    min_role: Option<Role>,
    caller: &Caller,
) -> Result<()> {
    if !is_listed(users, groups, caller) {
        return Err(Error::Forbidden(
            "This address is for certain users and groups only.",
        ));
    }
    if min_role.is_some_and(|least| caller.account.role < least) {
        return Err(ROLE_TOO_LOW);
    }
    Ok(())
}

pub(super) fn admit_factors(needs_two: bool, caller: &Caller) -> Result<()> {
    if needs_two && !caller.two_factor() {
        return Err(Error::SecondFactorNeeded);
    }
    Ok(())
}

fn admit_account(rule: &Rule, app: &App, caller: &Caller, facts: &RequestFacts<'_>) -> Result<()> {
    if rule.allow == Allow::SignedIn && !is_within(rule, facts.address) {
        return Err(Error::Forbidden(
            "This address cannot be opened from your network.",
        ));
    }
    admit_person(&rule.users, &rule.groups, rule.min_role, caller)?;
    let has_permission = match &rule.permission {
        Some(needed) if !rule.only_limits_keys => caller.role_holds(needed, app.name()),
        _ => true,
    };
    if !has_permission {
        return Err(ROLE_TOO_LOW);
    }
    Ok(())
}

/// A rule that names neither users nor groups is for every account.
fn is_listed(users: &[String], groups: &[String], caller: &Caller) -> bool {
    if users.is_empty() && groups.is_empty() {
        return true;
    }
    let account = &caller.account;
    let is_in_group = groups.iter().any(|group| account.groups.contains(group));
    is_in_group || users.contains(&name_key(&account.username))
}

fn is_in_keys_scope(
    matched: Match<'_>,
    app: &App,
    caller: &Caller,
    facts: &RequestFacts<'_>,
) -> bool {
    let rule = matched.rule;
    // A key does not borrow its owner's role to pass an operator's rule.
    if !rule.from_dialect && rule.min_role.is_some() && rule.permission.is_none() {
        return false;
    }
    if let Some(needed) = matched.permission() {
        return caller.is_in_scope(needed);
    }
    has_app_scope(app, caller, facts)
}

/// A token acts with its person's role. Its scopes say only whether it may read and write.
fn is_in_tokens_scope(
    matched: Match<'_>,
    app: &App,
    caller: &Caller,
    facts: &RequestFacts<'_>,
) -> bool {
    match matched.permission() {
        Some(needed) if app_of_scope(needed).is_some() => caller.is_in_scope(needed),
        _ => has_app_scope(app, caller, facts),
    }
}

fn has_app_scope(app: &App, caller: &Caller, facts: &RequestFacts<'_>) -> bool {
    let has_scope = |access| caller.is_in_scope(&app_scope(app.name(), access));
    // Either scope allows a query, since write keys had these methods before read keys did.
    has_scope(facts.access()) || facts.is_webdav_query() && has_scope(Access::Read)
}

fn is_within(rule: &Rule, address: IpAddr) -> bool {
    rule.networks.is_empty()
        || rule
            .networks
            .iter()
            .any(|network| network.contains(&address))
}
