//! What the pages of a signed-in person share: who they are, the navigation, and how things are put into words.

use std::sync::Arc;

use askama::Template;
use axum::response::{IntoResponse, Response};
use http::StatusCode;

use super::LOGIN;
use super::form::{Form, Posted};
use super::notice::Failure;
use super::sign_in::login::session;
use crate::gate::{App, Call};
use crate::identity::{Admin, Error, Me};
use crate::model::{Paged, Paging, Timestamp};
use crate::web::routes::Guard;
use crate::web::{reply, return_address};

/// A browser's session and, for a POST, a form of our own.
pub(super) struct Person {
    pub call: Call,
    pub me: Me,
}

impl Guard<Call> for Person {
    type Refusal = Failure;

    async fn admit(call: Call) -> Result<Self, Failure> {
        // Browsers say this only over HTTPS and at localhost.
        if call
            .header("sec-fetch-mode")
            .is_some_and(|mode| mode != "navigate")
            && !call.visit.app.is_portal()
        {
            return Err(
                Error::Forbidden("These pages are for people. Scripts use the API.").into(),
            );
        }
        let call = if call.visit.only_reads() {
            call
        } else {
            Posted::admit(call).await?.0
        };
        match session(&call).await? {
            Some(grant) => Ok(Self {
                me: call.me(grant),
                call,
            }),
            None => Err(reply::redirect(
                StatusCode::SEE_OTHER,
                &return_address::with_next(LOGIN, call.visit.target.as_str()),
            )
            .into()),
        }
    }
}

pub(super) struct Shell {
    pub call: Call,
    pub me: Me,
    pub form: Form,
}

/// A link of the navigation.
pub(super) struct Tab {
    pub label: &'static str,
    pub path: String,
    pub is_current: bool,
}

impl Person {
    pub fn shell(&self, error: Option<Error>) -> Shell {
        let form = error.map_or_else(
            || Form::new(&self.call),
            |error| Form::failed(&self.call, error),
        );
        Shell {
            call: self.call.clone(),
            me: self.me.clone(),
            form,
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

    pub fn show(&self, page: &impl Template) -> Result<Response, Failure> {
        // Keeps an app's script from reading this page in a window that it opened.
        Ok((
            [("cross-origin-opener-policy", "same-origin")],
            self.form.show(page),
        )
            .into_response())
    }

    pub fn sections(&self) -> Vec<Tab> {
        let admin = Admin::new(self.me.clone(), None)
            .is_ok()
            .then_some(("Admin", "/admin"));
        self.links(
            [("Apps", "/"), ("Account", "/account")]
                .into_iter()
                .chain(admin),
        )
    }

    pub fn tabs(&self) -> Vec<Tab> {
        self.links(match self.call.visit.path().split('/').nth(2) {
            Some("account") => vec![
                ("Profile", "/account"),
                ("Security", "/account/security"),
                ("Sessions", "/account/sessions"),
                ("API keys", "/account/keys"),
                ("Activity", "/account/activity"),
            ],
            Some("admin") => vec![
                ("Users", "/admin"),
                ("Organizations", "/admin/organizations"),
                ("Single sign-on", "/admin/providers"),
                ("Apps", "/admin/apps"),
                ("Audit log", "/admin/audit"),
            ],
            _ => Vec::new(),
        })
    }

    /// The current one is the last whose path this page's begins with, or else the first.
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
        tabs.get_mut(current)
            .into_iter()
            .for_each(|tab| tab.is_current = true);
        tabs
    }

    /// What the form that led here has done. Only fixed texts, so that a link cannot put words on the page.
    pub fn news(&self) -> Option<&'static str> {
        Some(
            match self
                .call
                .query("done")
                .filter(|_| self.call.visit.only_reads())?
                .as_str()
            {
                "saved" => "Saved.",
                "removed" => "Removed.",
                "password" => {
                    "Your password is changed. Your other sessions and your API keys have ended."
                }
                "ended" => "Signed out.",
                "linked" => "The identity is linked.",
                "unlocked" => "Unlocked.",
                _ => return None,
            },
        )
    }

    pub fn ago(&self, time: &Timestamp) -> String {
        match time.until(self.call.identity().now()).as_secs() / 60 {
            0 => "just now".into(),
            minutes @ ..60 => format!("{minutes} min ago"),
            minutes @ ..1440 => format!("{} h ago", minutes / 60),
            _ => time.date(),
        }
    }

    /// Where a person finds the app, as far as the settings tell.
    pub fn address_of(&self, app: &Arc<App>) -> String {
        let mut origin = self.call.visit.origin.clone();
        let is_behind_proxy = self.call.visit.peer.trusted;
        match &app.config.host {
            Some(host) if host.port.is_some() || is_behind_proxy && app.config.listen.is_none() => {
                (origin.host.name, origin.host.port) =
                    (host.name.clone(), host.port.or(origin.host.port));
            }
            Some(host) if app.config.listen.is_none() => origin.host.name = host.name.clone(),
            host if app.name() != self.call.visit.app.name() => {
                (origin.host.name, origin.host.port) = (
                    host.as_ref().unwrap_or(&origin.host).name.clone(),
                    Some(app.listener.port()),
                );
            }
            _ => {}
        }
        format!("{}/", crate::model::Origin::new(origin.https, origin.host))
    }

    /// The links to the pages before and after this one, with the query kept.
    pub fn neighbours<T>(&self, list: &Paged<T>) -> (Option<String>, Option<String>) {
        let link = |page: i64| {
            let query = self.call.visit.target.query().unwrap_or_default();
            let kept = form_urlencoded::parse(query.as_bytes())
                .filter(|(name, _)| name != "page" && name != "done");
            let query = form_urlencoded::Serializer::new(String::new())
                .extend_pairs(kept)
                .append_pair("page", &page.to_string())
                .finish();
            (1..=list.pages())
                .contains(&page)
                .then(|| format!("?{query}"))
        };
        (link(list.paging.page - 1), link(list.paging.page + 1))
    }
}

pub(super) fn paging(call: &Call) -> Paging {
    Paging {
        page: call
            .query("page")
            .and_then(|page| page.parse().ok())
            .unwrap_or(1)
            .clamp(1, 1_000_000),
        size: 25,
    }
}

/// Sends the browser to a page that tells what was done, so that reloading repeats nothing.
pub(super) fn done(path: &str, news: &str) -> Response {
    reply::redirect(StatusCode::SEE_OTHER, &format!("{path}?done={news}"))
}

/// `sign_in_failed` as "Sign in failed".
pub(super) fn in_words(name: impl ToString) -> String {
    let words = name
        .to_string()
        .replace('_', " ")
        .replace("totp", "authenticator");
    words
        .chars()
        .take(1)
        .flat_map(char::to_uppercase)
        .chain(words.chars().skip(1))
        .collect()
}
