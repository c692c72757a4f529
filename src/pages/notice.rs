//! Tells a person with a page, and a script with JSON, why a request went no further.

use askama::Template;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, StatusCode};

use super::{LOGIN, LOGOUT, SECURITY};
use crate::config::Config;
use crate::gate::Visit;
use crate::identity::Error;
use crate::identity::backends::BackendError;
use crate::web::page::render;
use crate::web::{browser, reply, return_address};

#[derive(Template)]
#[template(path = "notice.html")]
pub(super) struct Notice<'a> {
    pub title: &'a str,
    pub text: &'a str,
    pub link: Option<(&'a str, String)>,
}

pub(crate) fn notice(is_page: bool, status: StatusCode, title: &str, text: &str) -> Response {
    if is_page {
        render(
            status,
            &Notice {
                title,
                text,
                link: None,
            },
        )
    } else {
        reply::json_error(status, text)
    }
}

/// The answer to a request that the gate did not let through.
pub(crate) fn refusal(
    config: &Config,
    visit: &Visit,
    headers: &HeaderMap,
    error: Error,
) -> Response {
    let app = &visit.app;
    let signed_out = error.asks_to_sign_in();
    // Behind a dialect that nobody named may stand any app, with no sign-in page and with pages under `/api/`.
    let named_dialect = app.dialect.filter(|_| !app.config.dialect_is_implied);
    let is_api = named_dialect.is_some() && visit.path().starts_with("/api/");
    match named_dialect {
        _ if !browser::is_navigation(headers) || is_api => match app.dialect {
            Some(dialect) => dialect.refusal(headers, error),
            None => reply::native(&error.into_ended_session()),
        },
        _ if matches!(error, Error::SecondFactorNeeded) => {
            let link = Some((
                "Set up a second factor",
                super::sign_in::handover::at_sign_in_host(
                    config,
                    visit,
                    SECURITY,
                    &return_address::of_target(&visit.target),
                ),
            ));
            let text = "This address takes a sign-in with a second factor. Add one to your account or, if you have one, sign out and in again.";
            render(
                StatusCode::FORBIDDEN,
                &Notice {
                    title: "One more step",
                    text,
                    link,
                },
            )
        }
        Some(dialect)
            if let Some(page) = dialect.setup_page()
                && matches!(error, Error::Backend(BackendError::AwaitsSetup)) =>
        {
            let link = Some(("Set it up", page.to_owned()));
            render(
                reply::status(&error),
                &Notice {
                    title: "One more step",
                    text: &error.to_string(),
                    link,
                },
            )
        }
        // A form that is posted after its session has ended cannot be repeated.
        _ if !signed_out || !browser::is_page_load(&visit.method, headers) => {
            Failure::Core(error.into_ended_session()).into_response()
        }
        Some(dialect)
            if let page = dialect.sign_in_page(&error)
                && (app.config.upstream.is_some()
                    || !visit.is_direct
                    || app.routes.find(page).is_some())
                && visit.path() != page =>
        {
            reply::redirect(StatusCode::FOUND, page)
        }
        _ => reply::redirect(
            StatusCode::FOUND,
            &super::sign_in::handover::at_sign_in_host(
                config,
                visit,
                LOGIN,
                &return_address::of_target(&visit.target),
            ),
        ),
    }
}

/// Why a handler stops early.
pub(super) enum Failure {
    /// An error of the core, shown as a page of its own.
    Core(Error),
    /// Another page comes first.
    Detour(Box<Response>),
}

pub(super) type Page = Result<Response, Failure>;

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
        let error = match self {
            Self::Core(error) => error,
            Self::Detour(response) => return *response,
        };
        let (title, link) = match error {
            Error::NoCredential | Error::BadCredential => {
                ("You are signed out", Some(("Sign in", LOGIN)))
            }
            Error::Forbidden(_) => (
                "You cannot open this",
                Some(("Use another account", LOGOUT)),
            ),
            Error::SetupClosed => ("Nothing to set up", Some(("Sign in", LOGIN))),
            Error::BadLink => ("This link no longer works", Some(("Sign in", LOGIN))),
            _ if error.is_outage() => ("Back in a moment", None),
            _ => (
                "That did not work",
                Some(("Back to the start", "/_doorward/")),
            ),
        };
        let link = link.map(|(label, path)| (label, path.to_owned()));
        reply::refusing(
            &error,
            render(
                reply::status(&error),
                &Notice {
                    title,
                    text: &error.to_string(),
                    link,
                },
            ),
        )
    }
}
