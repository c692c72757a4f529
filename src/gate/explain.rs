//! Explains to an admin what the gate would decide for a request, and why.

use std::net::IpAddr;
use std::sync::Arc;

use http::Method;

use super::decision::is_left_to_app;
use super::rules::{self, Match, RequestFacts};
use super::{App, Gate};
use crate::identity::{Admin, Error, Result};
use crate::model::{Caller, GUEST_PREFIX, Origin, Tick, TickLevel, TickSubject};

pub(crate) struct Explanation {
    pub app: String,
    /// More than one if the path can be read in several ways.
    pub rules: Vec<String>,
    pub allowed: bool,
    pub verdict: String,
}

enum Verdict {
    Allowed(&'static str),
    Refused(String),
}

impl Explanation {
    /// Adds what bears on the caller beside the rules.
    fn add_notes(&mut self, app: &App, caller: &Caller) {
        if let Some(tick) = caller.ticks.deciding(app.name())
            && app.could_have_member(caller)
        {
            self.verdict += &format!(" {}", describe_tick(tick));
        }
        if self.allowed
            && let Some(end) = caller.account.expires_at
        {
            self.verdict += &format!(" The account ends at {end}.");
        }
    }

    fn new(app: &App, rules: Vec<String>, verdict: Verdict) -> Self {
        let allowed = matches!(verdict, Verdict::Allowed(_));
        let verdict = match verdict {
            Verdict::Allowed(reason) => reason.into(),
            Verdict::Refused(reason) => reason,
        };
        Self {
            app: app.name().into(),
            rules,
            allowed,
            verdict,
        }
    }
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
        let Some((origin, target)) = Origin::split(url.trim()) else {
            let message = "Give a whole URL, like https://app.example.com/path.";
            return Err(Error::invalid("url", message));
        };
        let method: Method = method
            .to_uppercase()
            .parse()
            .map_err(|_| Error::invalid("method", "That is no HTTP method."))?;
        let app = self.managed_app_at(admin, &origin)?;
        let path = path_of(target);

        let is_metadata = app.resource_path(path).is_some();
        if path.starts_with("/_doorward/") || is_metadata || app.claims_route(&method, path) {
            let reason = "Doorward answers this address itself, and no rule applies.";
            return Ok(Explanation::new(&app, Vec::new(), Verdict::Allowed(reason)));
        }
        let facts = RequestFacts::plain(&method, path, address);
        if let Err(refusal) = rules::refuse_claimed_route(&app, &facts) {
            let verdict = Verdict::Refused(refusal.to_string());
            return Ok(Explanation::new(&app, Vec::new(), verdict));
        }
        let matches = rules::matching(&app, &facts)?;
        let descriptions = matches
            .iter()
            .flat_map(|matched| matched.rules())
            .map(|rule| app.describe(rule))
            .collect();

        if let Some(name) = user.filter(|name| name.starts_with(GUEST_PREFIX)) {
            let as_stranger = self.verdict(&app, &facts, &matches, None).await?;
            let refusal = self
                .guests_refusal(admin, name, &app, &origin.host, &facts, &matches)
                .await?;
            let verdict = match refusal {
                _ if matches!(as_stranger, Verdict::Allowed(_)) => as_stranger,
                Some(reason) => Verdict::Refused(reason),
                None => Verdict::Allowed("The guest link opens this address."),
            };
            return Ok(Explanation::new(&app, descriptions, verdict));
        }
        let caller = match user {
            Some(name) => {
                let accounts = &self.identity.accounts;
                let caller = accounts.simulate_sign_in(admin, name, app.name()).await?;
                Some(caller)
            }
            None => None,
        };
        let verdict = self
            .verdict(&app, &facts, &matches, caller.as_ref())
            .await?;
        let mut explanation = Explanation::new(&app, descriptions, verdict);
        if let Some(caller) = &caller
            && !matches.iter().all(Match::is_public)
        {
            explanation.add_notes(&app, caller);
        }
        Ok(explanation)
    }

    /// An app that the admin does not manage looks like one that does not exist.
    fn managed_app_at(&self, admin: &Admin, origin: &Origin) -> Result<Arc<App>> {
        let app = self.apps.read().likely_at(origin).cloned();
        app.filter(|app| app.is_managed_by(admin)).ok_or_else(|| {
            let host = &origin.host;
            let message = format!("No app is set up for {host}, so Doorward refuses it.");
            Error::invalid("url", message)
        })
    }

    async fn verdict(
        &self,
        app: &App,
        facts: &RequestFacts<'_>,
        matches: &[Match<'_>],
        caller: Option<&Caller>,
    ) -> Result<Verdict> {
        if matches.iter().any(Match::is_closed) {
            return Ok(Verdict::Refused("Nobody may open this address.".into()));
        }
        if matches.iter().all(Match::is_public) {
            let reason = "Anyone may open this address, without signing in.";
            return Ok(Verdict::Allowed(reason));
        }
        let is_local = false;
        if is_left_to_app(app, matches) && self.is_open(app, is_local).await? {
            return Ok(Verdict::Allowed("This app's sign-in is switched off."));
        }
        let Some(caller) = caller else {
            let reason = "A visitor who is not signed in is asked to sign in.";
            return Ok(Verdict::Refused(reason.into()));
        };
        if caller.account.disabled {
            return Ok(Verdict::Refused("The account is disabled.".into()));
        }
        if let Some(end) = caller.account.expires_at
            && caller.account.has_ended(self.identity.now())
        {
            return Ok(Verdict::Refused(format!("The account ended at {end}.")));
        }
        for matched in matches {
            if let Err(refusal) = rules::admit(*matched, app, caller, facts) {
                return Ok(Verdict::Refused(format!("They are told: {refusal}")));
            }
        }
        Ok(Verdict::Allowed("The account meets the rule."))
    }
}

impl App {
    /// An `org_admin` sees their own organization's apps only.
    pub fn is_managed_by(&self, admin: &Admin) -> bool {
        admin.is_super()
            || admin
                .caller()
                .is_some_and(|caller| self.could_have_member(caller))
    }

    /// Whether its front page would let the caller in, perhaps after they have added a second
    /// factor.
    pub fn admits_to_front_page(&self, caller: &Caller, address: IpAddr) -> bool {
        let facts = RequestFacts::plain(&Method::GET, "/", address);
        let Ok(matches) = rules::matching(self, &facts) else {
            return false;
        };
        matches.iter().all(|matched| {
            if matched.is_closed() {
                return false;
            }
            let admission = rules::admit(*matched, self, caller, &facts);
            matches!(admission, Ok(()) | Err(Error::SecondFactorNeeded))
        })
    }
}

fn describe_tick(tick: &Tick) -> String {
    let whose = match &tick.subject {
        TickSubject::Everyone => "the app's setting for everyone".to_owned(),
        TickSubject::Group(name) => format!("the tick of the group {name}"),
        TickSubject::Account(_) => "their own tick".to_owned(),
    };
    let may = match tick.level {
        TickLevel::Closed => "may not open the app",
        TickLevel::Read => "may only read",
        TickLevel::Open => "may open the app",
    };
    format!("By {whose}, they {may}.")
}

/// The target without its query and fragment.
fn path_of(target: &str) -> &str {
    match target.split(['?', '#']).next() {
        None | Some("") => "/",
        Some(path) => path,
    }
}
