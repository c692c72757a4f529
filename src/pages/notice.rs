//! The page that says why a request went no further, and how a handler stops early to show it.

use askama::Template;
use axum::response::{IntoResponse, Response};
use http::StatusCode;

use super::paths::{LOGIN, LOGOUT, PASSWORD_LOGIN};
use crate::identity::Error;
use crate::web::page::render;
use crate::web::reply;

#[derive(Template)]
#[template(path = "notice.html")]
pub(crate) struct Notice<'a> {
    pub title: &'a str,
    pub text: &'a str,
    /// The label and the address of a button.
    pub link: Option<(&'a str, String)>,
}

/// What a page's handler returns.
pub(crate) type Page = Result<Response, Failure>;

/// Why a handler stops early.
pub(crate) enum Failure {
    /// An error of the core, shown as a page of its own.
    Core(Error),
    /// Another page comes first.
    Detour(Box<Response>),
}

/// A notice as a page for a person, or as JSON for a script.
pub(crate) fn notice(is_page: bool, status: StatusCode, title: &str, text: &str) -> Response {
    if is_page {
        render(status, &Notice::new(title, text))
    } else {
        reply::json_error(status, text)
    }
}

impl<'a> Notice<'a> {
    pub fn new(title: &'a str, text: &'a str) -> Self {
        Self {
            title,
            text,
            link: None,
        }
    }

    pub fn with_link(mut self, label: &'a str, address: impl Into<String>) -> Self {
        self.link = Some((label, address.into()));
        self
    }
}

impl From<Response> for Failure {
    fn from(response: Response) -> Self {
        Self::Detour(Box::new(response))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Core(error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        match self {
            Self::Core(error) => error_page(&error),
            Self::Detour(response) => *response,
        }
    }
}

fn error_page(error: &Error) -> Response {
    let text = &error.to_string();
    let notice = match error {
        Error::NoCredential | Error::BadCredential => {
            Notice::new("You are signed out", text).with_link("Sign in", LOGIN)
        }
        Error::Forbidden(_) => {
            Notice::new("You cannot open this", text).with_link("Use another account", LOGOUT)
        }
        Error::SetupClosed => Notice::new("Nothing to set up", text).with_link("Sign in", LOGIN),
        Error::BadLink => {
            Notice::new("This link no longer works", text).with_link("Sign in", PASSWORD_LOGIN)
        }
        _ if error.is_outage() => Notice::new("Back in a moment", text),
        _ => Notice::new("That did not work", text).with_link("Back to the start", "/_doorward/"),
    };
    let response = render(reply::status(error), &notice);
    reply::finish_refusal(error, response)
}
