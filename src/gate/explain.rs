//! Tells an admin what the gate would decide and why, and which rules can never matter.

use std::net::IpAddr;

use http::Method;

use super::rules::{self, Match, path};
use super::{App, Gate};
use crate::config::{Allow, Rule};
use crate::identity::{Admin, Error, Result};
use crate::model::Origin;

pub(crate) struct Explanation {
    pub app: String,
    /// More than one if the path can be read in several ways.
    pub rules: Vec<String>,
    pub allowed: bool,
    pub verdict: String,
}

impl Gate {
    /// `user` is taken to have signed in with their second factor, if they have one.
    pub async fn explain(
        &self,
        admin: &Admin,
        url: &str,
        method: &str,
        user: Option<&str>,
        address: IpAddr,
    ) -> Result<Explanation> {
        let (origin, target) = Origin::split(url.trim()).ok_or_else(|| {
            Error::invalid(
                "url",
                "Give a whole URL, like https://app.example.com/path.",
            )
        })?;
        let method: Method = method
            .to_uppercase()
            .parse()
            .map_err(|_| Error::invalid("method", "That is no HTTP method."))?;
        let app = self
            .apps
            .read()
            .likely_at(&origin)
            .cloned()
            .filter(|app| app.is_managed_by(admin));
        let app = app.ok_or_else(|| {
            Error::invalid(
                "url",
                format!(
                    "No app is set up for {}, so Doorward refuses it.",
                    origin.host
                ),
            )
        })?;
        let path = target
            .split(['?', '#'])
            .next()
            .filter(|path| !path.is_empty())
            .unwrap_or("/");
        let told = |rules, allowed, verdict: &str| {
            Ok(Explanation {
                app: app.name().into(),
                rules,
                allowed,
                verdict: verdict.into(),
            })
        };
        if path.starts_with("/_doorward/")
            || app
                .routes
                .find(path)
                .is_some_and(|(route, _)| route.claims(&method))
        {
            return told(
                Vec::new(),
                true,
                "Doorward answers this address itself, and no rule applies.",
            );
        }
        let asked = rules::Asked {
            method: &method,
            overrides: Vec::new(),
            path,
            address,
            is_socket: false,
        };
        if let Err(refusal) = rules::refuse_claimed_route(&app, &asked) {
            return told(Vec::new(), false, &refusal.to_string());
        }
        let found = rules::applying(&app, &asked)?;
        let names = found
            .iter()
            .flat_map(|matched| matched.rules())
            .map(|rule| app.describe(rule))
            .collect();

        let caller = match user {
            Some(name) => Some(
                self.identity
                    .accounts
                    .simulate_sign_in(admin, name, app.name())
                    .await?,
            ),
            None => None,
        };
        match caller {
            _ if found.iter().any(Match::is_closed) => {
                told(names, false, "Nobody may open this address.")
            }
            _ if found.iter().all(Match::is_public) => told(
                names,
                true,
                "Anyone may open this address, without signing in.",
            ),
            _ if super::decision::is_left_to_app(&app, &found)
                && self.stands_open(&app, false).await? =>
            {
                told(names, true, "This app's sign-in is switched off.")
            }
            None => told(
                names,
                false,
                "A visitor who is not signed in is asked to sign in.",
            ),
            Some(caller) if caller.account.disabled => {
                told(names, false, "The account is disabled.")
            }
            Some(caller) => match found
                .iter()
                .try_for_each(|matched| rules::admit(*matched, &app, &caller, &asked))
            {
                Ok(()) => told(names, true, "The account meets the rule."),
                Err(refusal) => told(names, false, &format!("They are told: {refusal}")),
            },
        }
    }
}

impl App {
    /// An `org_admin` sees their own organization's apps only.
    pub fn is_managed_by(&self, admin: &Admin) -> bool {
        admin.is_super() || admin.caller().is_some_and(|caller| self.counts_in(caller))
    }

    /// Whether its front page would let the caller in, perhaps after they have added a second factor.
    pub fn has_a_way_in(&self, caller: &crate::model::Caller, address: IpAddr) -> bool {
        let asked = rules::Asked {
            method: &Method::GET,
            overrides: Vec::new(),
            path: "/",
            address,
            is_socket: false,
        };
        let admits = |matched: &Match<'_>| {
            !matched.is_closed()
                && matches!(
                    rules::admit(*matched, self, caller, &asked),
                    Ok(()) | Err(Error::SecondFactorNeeded)
                )
        };
        rules::applying(self, &asked).is_ok_and(|found| found.iter().all(admits))
    }

    /// What its rules open to anyone: each of the operator's rules, then the dialect's paths together.
    pub fn open_paths(&self) -> Vec<String> {
        let mut open = Vec::new();
        let mut of_dialect = Vec::new();
        for (index, rule) in self.rules.iter().enumerate() {
            let is_shadowed = || {
                self.rules[..index]
                    .iter()
                    .any(|earlier| covers(earlier, rule))
            };
            if rule.allow != Allow::Anyone || is_shadowed() {
                continue;
            }
            if rule.from_dialect && rule.methods == [Method::GET, Method::HEAD] {
                of_dialect.push(rule.path.as_str());
            } else {
                open.push(self.describe(rule));
            }
        }
        if !of_dialect.is_empty() {
            open.push(format!(
                "the dialect's rules, for GET and HEAD: {}",
                of_dialect.join(" ")
            ));
        }
        open
    }

    pub fn warnings(&self) -> Vec<String> {
        let rules = &self.config.rules;
        let warn = |(index, rule): (usize, &Rule)| {
            let cause = match rules[..index]
                .iter()
                .position(|earlier| covers(earlier, rule))
            {
                Some(earlier) => format!("rule {} takes all of its requests", earlier + 1),
                None if rule.path.starts_with("/_doorward/")
                    || !rule.path.ends_with('*')
                        && self
                            .routes
                            .find(&rule.path)
                            .is_some_and(|(route, _)| !route.is_shared()) =>
                {
                    "Doorward answers that path itself".into()
                }
                None => return None,
            };
            Some(format!(
                "app {:?}: rule {} ({}) can never match, because {cause}",
                self.name(),
                index + 1,
                rule.path
            ))
        };
        rules.iter().enumerate().filter_map(warn).collect()
    }

    fn describe(&self, rule: &Rule) -> String {
        match self.rules.iter().position(|own| std::ptr::eq(own, rule)) {
            Some(index) if index < self.config.rules.len() => format!("rule {}, {rule}", index + 1),
            Some(_) => format!("the dialect's rule {rule}"),
            None => "no rule, so any account of the app's organization".into(),
        }
    }
}

fn covers(earlier: &Rule, later: &Rule) -> bool {
    let paths = match (earlier.path.strip_suffix('*'), later.path.strip_suffix('*')) {
        (Some(wide), Some(narrow)) => narrow.starts_with(wide),
        (_, None) => path::matches(&earlier.path, later.path.as_bytes(), false),
        (None, Some(_)) => false,
    };
    let methods = earlier.methods.is_empty()
        || !later.methods.is_empty()
            && later
                .methods
                .iter()
                .all(|method| earlier.methods.contains(method));
    let is_everywhere = |rule: &Rule| rule.allow == Allow::SignedIn || rule.networks.is_empty();
    let within = |network| earlier.networks.iter().any(|wide| wide.contains(network));
    paths
        && methods
        && (is_everywhere(earlier) || !is_everywhere(later) && later.networks.iter().all(within))
}
