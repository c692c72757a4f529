//! What all pages share: their assets and the guard on their forms.

use askama::Template;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};

use super::notice::Notice;
use crate::gate::cookies::{self, Cookie};
pub(super) use crate::gate::page::render;
use crate::gate::{Call, Guard, browser, reply};
use crate::identity::Error;
use crate::model::{DAY, Secret};

const ASSETS: [(&str, &str, &str); 3] = [
    ("pages.js", "text/javascript; charset=utf-8", include_str!("../../assets/pages.js")),
    ("style.css", "text/css; charset=utf-8", include_str!("../../assets/style.css")),
    ("icon.svg", "image/svg+xml", include_str!("../../assets/icon.svg")),
];

pub(super) async fn asset(call: Call) -> Response {
    match ASSETS.iter().find(|(known, ..)| *known == call.parameter) {
        Some(&(_, kind, text)) => ([(CONTENT_TYPE, kind), (CACHE_CONTROL, "max-age=3600")], text).into_response(),
        None => StatusCode::NOT_FOUND.into_response(),
    }
}

/// The state of a page's forms: their token, what was typed into them, and what was wrong with it.
pub(super) struct Form {
    call: Call,
    pub token: String,
    error: Option<Error>,
}

impl Form {
    pub fn new(call: &Call) -> Self {
        let known = call.cookie(cookies::FORM).filter(|token| is_token(token)).map(str::to_owned);
        Self { call: call.clone(), token: known.unwrap_or_else(|| Secret::generate().expose().into()), error: None }
    }

    pub fn failed(call: &Call, error: Error) -> Self {
        Self { error: Some(error), ..Self::new(call) }
    }

    /// Empty on the sign-in page itself: a form without an action carries the address's fragment through to the app.
    pub fn login_action(&self) -> &'static str {
        if self.call.visit.path() == super::LOGIN { "" } else { "action=/_doorward/login" }
    }

    /// What was typed, to be shown again.
    pub fn value(&self, field: &str) -> String {
        self.call.form(field).unwrap_or_default()
    }

    pub fn error_at(&self, field: &str) -> Option<String> {
        self.error.as_ref().filter(|error| field_of(error) == Some(field)).map(Error::to_string)
    }

    /// An error that belongs to no field.
    pub fn alert(&self) -> Option<String> {
        self.error.as_ref().filter(|error| field_of(error).is_none()).map(Error::to_string)
    }

    /// `page` is the one that holds this form.
    pub fn show(&self, page: &impl Template) -> Response {
        let mut response = render(self.error.as_ref().map_or(StatusCode::OK, reply::status), page);
        Cookie::new(cookies::FORM, &self.token, DAY * 30).set(&self.call.visit, response.headers_mut());
        match &self.error {
            Some(error) => reply::refusing(error, response),
            None => response,
        }
    }
}

fn field_of(error: &Error) -> Option<&str> {
    match error {
        Error::Invalid { field, .. } | Error::Taken(field) => Some(field),
        Error::WrongCode => Some("code"),
        Error::WrongPassword => Some("current_password"),
        _ => None,
    }
}

/// A new password, which was typed twice.
pub(super) fn new_password(call: &Call, field: &str) -> Result<Secret, Error> {
    let password = Secret::from(call.form(field).unwrap_or_default());
    match call.form("confirm") {
        Some(again) if password != again.as_str().into() => Err(Error::invalid("confirm", "The two passwords differ.")),
        _ => Ok(password),
    }
}

fn is_token(text: &str) -> bool {
    text.len() == 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// A form that one of our own pages sent. Every handler of a POST takes this.
pub(super) struct Posted(pub Call);

impl Guard for Posted {
    type Refusal = Response;

    async fn admit(call: Call) -> Result<Self, Response> {
        let sent = Secret::from(call.form("csrf").unwrap_or_default());
        let why = if browser::is_cross_origin(&call.visit, &call.headers) {
            "It was sent from another origin. If a proxy stands in front of Doorward, it must pass the Host header on."
        } else if call.cookie(cookies::FORM).is_none() {
            "The browser did not send the cookie that belongs to it. Allow cookies for this site, then try again."
        } else if !cookies::values(&call.headers, cookies::FORM).any(|token| is_token(token) && sent == token.into()) {
            "The page was out of date. Open it again, then try once more."
        } else {
            return Ok(Self(call));
        };
        let link = browser::return_path(call.visit.target.as_str(), &call.visit.origin).map(|path| ("Try again", path));
        Err(render(StatusCode::FORBIDDEN, &Notice { title: "That form was not accepted", text: why, link }))
    }
}
