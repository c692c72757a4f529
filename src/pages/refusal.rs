//! The answer to a request that the gate did not let through: an error for a script, and for a
//! person a page or a redirect to sign-in.

use axum::response::{IntoResponse, Response};
use http::{HeaderMap, StatusCode};

use super::next;
use super::notice::{Failure, Notice};
use super::paths::{LOGIN, SECURITY};
use crate::config::Config;
use crate::gate::Visit;
use crate::identity::Error;
use crate::identity::backends::BackendError;
use crate::web::page::render;
use crate::web::{browser, reply, return_address};

pub(crate) fn refusal(
    config: &Config,
    visit: &Visit,
    headers: &HeaderMap,
    error: Error,
) -> Response {
    let app = &visit.app;
    // Behind a dialect that nobody named may stand any app, with no sign-in page and with pages
    // under `/api/`.
    let named_dialect = if app.config.dialect_is_implied {
        None
    } else {
        app.dialect
    };

    let is_api = named_dialect.is_some() && visit.path().starts_with("/api/");
    if !browser::is_navigation(headers) || is_api {
        return match app.dialect {
            Some(dialect) => dialect.refusal(headers, error),
            None => reply::native(&error.into_ended_session()),
        };
    }

    if matches!(error, Error::SecondFactorNeeded) {
        return second_factor_page(config, visit);
    }

    if let Some(dialect) = named_dialect
        && let Some(setup_page) = dialect.setup_page()
        && matches!(error, Error::Backend(BackendError::AwaitsSetup))
    {
        let text = error.to_string();
        let notice = Notice::new("One more step", &text).with_link("Set it up", setup_page);
        return render(reply::status(&error), &notice);
    }

    // A form that is posted after its session has ended cannot be repeated.
    if !error.asks_to_sign_in() || !browser::is_page_load(&visit.method, headers) {
        return Failure::Core(error.into_ended_session()).into_response();
    }

    if let Some(dialect) = named_dialect {
        let page = dialect.sign_in_page(&error);
        let is_served =
            app.config.upstream.is_some() || !visit.is_direct || app.routes.find(page).is_some();
        if is_served && visit.path() != page {
            return reply::redirect(StatusCode::FOUND, page);
        }
    }
    reply::redirect(StatusCode::FOUND, &link_and_return(config, visit, LOGIN))
}

fn second_factor_page(config: &Config, visit: &Visit) -> Response {
    let text = "This address takes a sign-in with a second factor. \
                Add one to your account or, if you have one, sign out and in again.";
    let address = link_and_return(config, visit, SECURITY);
    let notice = Notice::new("One more step", text).with_link("Set up a second factor", address);
    render(StatusCode::FORBIDDEN, &notice)
}

/// The address of `page`, from which the browser returns to the request that was refused.
fn link_and_return(config: &Config, visit: &Visit, page: &str) -> String {
    let path = return_address::of_target(&visit.target);
    next::at_sign_in_host(config, visit, page, &path)
}
