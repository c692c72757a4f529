//! What the pages of a signed-in person share: who they are, the navigation, and how times and
//! names are worded.

use std::sync::Arc;

use askama::Template;
use axum::response::{IntoResponse, Response};
use http::StatusCode;

use super::form::{Form, Posted};
use super::notice::{Failure, Page};
use super::paths::LOGIN;
use super::session_cookie;
use crate::gate::{App, Call};
use crate::identity::{Admin, Error, Me};
use crate::model::{Account, Paged, Paging, Timestamp};
use crate::web::routes::Guard;
use crate::web::{reply, return_address};

/// A browser's session and, for a POST, a form of our own.
pub(crate) struct Person {
    pub call: Call,
    pub me: Me,
}

impl Guard<Call> for Person {
    type Refusal = Failure;

    async fn admit(call: Call) -> Result<Self, Failure> {
        refuse_scripts(&call)?;
        let call = if call.visit.only_reads() {
            call
        } else {
            let Posted(call) = Posted::admit(call).await?;
            call
        };
        let Some(grant) = session_cookie::read(&call).await? else {
            let login = return_address::with_next(LOGIN, call.visit.target.as_str());
            return Err(reply::redirect(StatusCode::SEE_OTHER, &login).into());
        };
        let me = call.me(grant);
        Ok(Self { call, me })
    }
}

/// Keeps the scripts of an app that shares this origin from reading a page.
pub(crate) fn refuse_scripts(call: &Call) -> Result<(), Error> {
    // Browsers send this header only over HTTPS and at localhost.
    let is_script = call
        .header("sec-fetch-mode")
        .is_some_and(|mode| mode != "navigate");
    if is_script && !call.visit.app.is_portal() {
        return Err(Error::Forbidden(
            "These pages are for people. Scripts use the API.",
        ));
    }
    Ok(())
}

/// What `shell.html`, the frame around a signed-in person's pages, is rendered from.
pub(super) struct Shell {
    pub call: Call,
    pub me: Me,
    pub form: Form,
    pub warns_of_certificates: bool,
}

/// A link of the navigation.
pub(super) struct Tab {
    pub label: &'static str,
    pub path: String,
    pub is_current: bool,
}

impl Person {
    pub(super) fn shell(&self, error: Option<Error>) -> Shell {
        let form = match error {
            Some(error) => Form::failed(&self.call, error),
            None => Form::new(&self.call),
        };
        Shell {
            call: self.call.clone(),
            me: self.me.clone(),
            form,
            warns_of_certificates: false,
        }
    }
}

impl Shell {
    pub fn starting_with<T: Into<String>>(
        self,
        values: impl IntoIterator<Item = (&'static str, T)>,
    ) -> Self {
        Self {
            form: self.form.starting_with(values),
            ..self
        }
    }

    pub fn show(&self, page: &impl Template) -> Page {
        // Keeps an app's script from reading this page in a window that it opened.
        let headers = [("cross-origin-opener-policy", "same-origin")];
        Ok((headers, self.form.show(page)).into_response())
    }

    /// The main navigation.
    pub fn sections(&self) -> Vec<Tab> {
        let mut links = vec![("Apps", "/"), ("Account", "/account")];
        if Admin::new(self.me.clone(), None).is_ok() {
            links.push(("Admin", "/admin"));
        }
        self.links(links)
    }

    /// The navigation within the current section.
    pub fn tabs(&self) -> Vec<Tab> {
        let section = self.call.visit.path().split('/').nth(2);
        let mut links = match section {
            Some("account") => vec![
                ("Profile", "/account"),
                ("Security", "/account/security"),
                ("Sessions", "/account/sessions"),
                ("API keys", "/account/keys"),
                ("Activity", "/account/activity"),
            ],
            Some("admin") => vec![
                ("Users", "/admin"),
                ("Groups", "/admin/groups"),
                ("Organizations", "/admin/organizations"),
                ("Single sign-on", "/admin/providers"),
                ("Apps", "/admin/apps"),
                ("Audit log", "/admin/audit"),
            ],
            _ => Vec::new(),
        };
        let is_super = Admin::new(self.me.clone(), None).is_ok_and(|admin| admin.is_super());
        if section == Some("admin") && is_super {
            links.push(("Clients", "/admin/clients"));
            links.push(("Sign-in address", "/admin/address"));
            links.push(("Certificates", "/admin/certificates"));
            links.push(("Mail", "/admin/mail"));
        }
        self.links(links)
    }

    /// The current tab is the last whose path is a prefix of this page's, or else the first.
    fn links(&self, links: impl IntoIterator<Item = (&'static str, &'static str)>) -> Vec<Tab> {
        let mut tabs: Vec<_> = links
            .into_iter()
            .map(|(label, path)| Tab {
                label,
                path: format!("/_doorward{path}"),
                is_current: false,
            })
            .collect();
        let current = tabs
            .iter()
            .rposition(|tab| self.call.visit.path().starts_with(&tab.path))
            .unwrap_or(0);
        if let Some(tab) = tabs.get_mut(current) {
            tab.is_current = true;
        }
        tabs
    }

    /// What the form that led here has done. Only fixed texts, so that a link cannot put words on
    /// the page.
    pub fn done_message(&self) -> Option<&'static str> {
        if !self.call.visit.only_reads() {
            return None;
        }
        let message = match self.call.query("done")?.as_str() {
            "saved" => "Saved.",
            "removed" => "Removed.",
            "ordering" => "Doorward is trying again. Reload this page in a moment.",
            "password" => {
                "Your password is changed. Your other sessions and your API keys have ended."
            }
            "ended" => "Signed out.",
            "linked" => "The identity is linked.",
            "unlocked" => "Unlocked.",
            _ => return None,
        };
        Some(message)
    }

    pub fn has_ended(&self, account: &Account) -> bool {
        account.has_ended(self.call.identity().now())
    }

    pub fn ago(&self, time: &Timestamp) -> String {
        let elapsed = time.until(self.call.identity().now());
        match elapsed.as_secs() / 60 {
            0 => "just now".into(),
            minutes @ ..60 => format!("{minutes} min ago"),
            minutes @ ..1440 => format!("{} h ago", minutes / 60),
            _ => time.date(),
        }
    }

    /// Where a person finds the app, as far as the settings tell. `NAME` stands for the label of a
    /// wildcard host.
    pub fn address_of(&self, app: &Arc<App>) -> String {
        let origin = self.call.visit.origin_of(app);
        format!("{origin}/").replace('*', "NAME")
    }

    /// The link to the page `offset` pages after this one, with the query kept, if there is one.
    pub fn page_link<T>(&self, list: &Paged<T>, offset: i64) -> Option<String> {
        let page = list.paging.page + offset;
        if !(1..=list.pages()).contains(&page) {
            return None;
        }
        let query = self.call.visit.target.query().unwrap_or_default();
        let kept = form_urlencoded::parse(query.as_bytes())
            .filter(|(name, _)| name != "page" && name != "done");
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(kept)
            .append_pair("page", &page.to_string())
            .finish();
        Some(format!("?{query}"))
    }
}

/// The page of a list that the query asks for.
pub(super) fn paging(call: &Call) -> Paging {
    let requested = call.query("page").and_then(|page| page.parse().ok());
    Paging {
        page: requested.unwrap_or(1).clamp(1, 1_000_000),
        size: 25,
    }
}

/// Sends the browser to a page that says what was done, so that reloading repeats nothing.
pub(super) fn done(path: &str, outcome: &str) -> Response {
    reply::redirect(StatusCode::SEE_OTHER, &format!("{path}?done={outcome}"))
}

/// `sign_in_failed` as "Sign in failed".
pub(super) fn in_words(name: impl ToString) -> String {
    let words = name
        .to_string()
        .replace('_', " ")
        .replace("totp", "authenticator");
    let mut letters = words.chars();
    match letters.next() {
        Some(first) => first.to_uppercase().chain(letters).collect(),
        None => String::new(),
    }
}
