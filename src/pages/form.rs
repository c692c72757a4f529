//! Forms: their guard against other origins, reading their fields, and showing them again with
//! an error.

use std::str::FromStr;

use askama::Template;
use axum::response::Response;
use http::StatusCode;

use super::notice::Notice;
use super::paths::LOGIN;
use crate::gate::Call;
use crate::identity::{Error, Signed};
use crate::model::{Secret, is_same_password, parse_json};
use crate::web::cookies::tabs::{TabCookie, TabSecret};
use crate::web::page::render;
use crate::web::routes::Guard;
use crate::web::{browser, reply, return_address};

/// The state of a page's forms: their CSRF token, what was typed, and what was wrong with it.
pub(crate) struct Form {
    call: Call,
    pub token: String,
    cookie: TabSecret,
    error: Option<Error>,
    /// What the fields hold before anything is typed.
    initial: Vec<(String, String)>,
    /// Whether a check box that was not sent counts as unticked.
    ticks_were_sent: bool,
}

impl Form {
    pub fn new(call: &Call) -> Self {
        let cookie = TabCookie::FORM.secret(&call.headers);
        Self {
            call: call.clone(),
            token: cookie.secret.expose().into(),
            cookie,
            error: None,
            initial: Vec::new(),
            ticks_were_sent: false,
        }
    }

    pub fn failed(call: &Call, error: Error) -> Self {
        Self {
            error: Some(error),
            ticks_were_sent: true,
            ..Self::new(call)
        }
    }

    /// Empty on the sign-in page itself: a form without an action carries the address's fragment
    /// through to the app.
    pub fn login_action(&self) -> &'static str {
        if self.call.visit.path() == LOGIN {
            ""
        } else {
            "action=/_doorward/login"
        }
    }

    pub fn starting_with<T: Into<String>>(
        mut self,
        values: impl IntoIterator<Item = (&'static str, T)>,
    ) -> Self {
        for (field, value) in values {
            self.initial.push((field.into(), value.into()));
        }
        self
    }

    /// For a page on which the form that failed is not the one with the check boxes.
    pub fn with_initial_ticks(self) -> Self {
        Self {
            ticks_were_sent: false,
            ..self
        }
    }

    /// What was typed, if the form is being shown again, or else the field's initial value.
    pub fn value(&self, field: &str) -> String {
        if self.error.is_some()
            && let Some(typed) = self.call.form(field)
        {
            return typed;
        }
        let initial = self.initial.iter().find(|(name, _)| name == field);
        initial.map(|(_, value)| value.clone()).unwrap_or_default()
    }

    pub fn is_selected(&self, field: &str, value: &str) -> bool {
        self.value(field) == value
    }

    /// A person's password or code is typed anew. A provider's secret is kept, since an empty one
    /// means "unchanged".
    pub fn is_shown_again(&self, field: &str, kind: &str) -> bool {
        let is_secret = kind == "password" || field == "code";
        let is_provider_secret = ["oidc_client_secret", "ldap_bind_password"].contains(&field);
        !is_secret || is_provider_secret
    }

    /// For check boxes, of which only the ticked ones are sent.
    pub fn is_ticked(&self, field: &str, value: &str) -> bool {
        let is_match = |(name, held): &(String, String)| name == field && held == value;
        if self.ticks_were_sent {
            self.call.form_fields().any(|pair| is_match(&pair))
        } else {
            self.initial.iter().any(is_match)
        }
    }

    pub fn error_at(&self, field: &str) -> Option<String> {
        let error = self.error.as_ref()?;
        let belongs_here = field_of(error) == Some(field) && self.was_sent(field);
        belongs_here.then(|| error.to_string())
    }

    /// An error that belongs to none of the fields that were sent.
    pub fn alert(&self) -> Option<String> {
        let error = self.error.as_ref()?;
        match field_of(error) {
            Some(field) if self.was_sent(field) => None,
            _ => Some(error.to_string()),
        }
    }

    fn was_sent(&self, field: &str) -> bool {
        self.call.form(field).is_some() || self.call.query(field).is_some()
    }

    /// `page` is the one that holds this form.
    pub fn show(&self, page: &impl Template) -> Response {
        let status = self.error.as_ref().map_or(StatusCode::OK, reply::status);
        let mut response = render(status, page);
        let call = &self.call;
        self.cookie
            .set(&call.visit.origin, &call.headers, response.headers_mut());
        match &self.error {
            Some(error) => reply::finish_refusal(error, response),
            None => response,
        }
    }
}

/// The field that an error is about.
fn field_of(error: &Error) -> Option<&str> {
    match error {
        Error::Invalid { field, .. } | Error::Taken(field) => Some(field),
        Error::WrongCode => Some("code"),
        Error::WrongPassword => Some("current_password"),
        _ => None,
    }
}

/// Empty if it was not sent.
pub(super) fn field(call: &Call, name: &str) -> String {
    call.form(name).unwrap_or_default()
}

pub(super) fn parsed<T: FromStr>(call: &Call, name: &'static str) -> Result<T, Error> {
    field(call, name)
        .parse()
        .map_err(|_| Error::invalid(name, "Choose one of the options."))
}

/// Like [`parsed`], for a field that may be left empty.
pub(super) fn parsed_unless_empty<T: FromStr>(
    call: &Call,
    name: &'static str,
) -> Result<Option<T>, Error> {
    if field(call, name).is_empty() {
        return Ok(None);
    }
    parsed(call, name).map(Some)
}

/// `None` if the field is missing or holds only whitespace.
pub(super) fn unless_blank(call: &Call, name: &str) -> Option<String> {
    call.form(name).filter(|text| !text.trim().is_empty())
}

/// The lines of a text area that are not blank.
pub(super) fn lines(text: &str) -> Vec<String> {
    let filled = text.lines().map(str::trim).filter(|line| !line.is_empty());
    filled.map(str::to_owned).collect()
}

/// The script puts a passkey's answer into the fields `ticket` and `credential`.
pub(super) fn passkey_answer<'a>(call: &'a Call, ticket: &'a str) -> Option<Signed<'a>> {
    let json = call.form("credential")?;
    let credential = parse_json(json.as_bytes()).ok()?;
    Some(Signed {
        origin: &call.visit.origin,
        ticket,
        credential,
    })
}

/// A new password, which was typed twice.
pub(super) fn new_password(call: &Call, name: &str) -> Result<Secret, Error> {
    let password = Secret::from(field(call, name));
    match call.form("confirm") {
        Some(again) if !is_same_password(password.expose(), &again) => {
            Err(Error::invalid("confirm", "The two passwords differ."))
        }
        _ => Ok(password),
    }
}

/// A form that one of our own pages sent. Every handler of a POST takes this.
pub(crate) struct Posted(pub Call);

impl Guard<Call> for Posted {
    type Refusal = Response;

    async fn admit(call: Call) -> Result<Self, Response> {
        let Some(why) = csrf_problem(&call) else {
            return Ok(Self(call));
        };
        let mut notice = Notice::new("That form was not accepted", why);
        if let Some(path) = return_address::parse(call.visit.target.as_str(), &call.visit.origin) {
            notice = notice.with_link("Try again", path);
        }
        Err(render(StatusCode::FORBIDDEN, &notice))
    }
}

/// Why the form cannot be shown to come from one of our own pages.
fn csrf_problem(call: &Call) -> Option<&'static str> {
    if browser::is_cross_origin(&call.visit.origin, &call.headers) {
        return Some(
            "It was sent from another origin. \
             If a proxy stands in front of Doorward, it must pass the Host header on.",
        );
    }
    let tokens = TabCookie::FORM.held(&call.headers);
    if tokens.is_empty() {
        return Some(
            "The browser did not send the cookie that belongs to it. \
             Allow cookies for this site, then try again.",
        );
    }
    let sent = Secret::from(field(call, "csrf"));
    if !tokens.contains(&sent) {
        return Some("The page was out of date. Open it again, then try once more.");
    }
    None
}
