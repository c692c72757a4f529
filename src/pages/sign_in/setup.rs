//! Making the first account.

use askama::Template;
use axum::response::Response;
use http::StatusCode;

use crate::gate::Call;
use crate::identity::{Door, Error, NewAccount};
use crate::model::{DAY, PasswordRule};
use crate::pages::form::{Form, Posted, new_password};
use crate::pages::notice::Page;
use crate::pages::sign_in::login::{enter, next};
use crate::pages::{LOGIN, SETUP};
use crate::web::cookies::{self, Cookie};
use crate::web::{reply, return_address};

#[derive(Template)]
#[template(path = "setup.html")]
struct Setup<'a> {
    form: &'a Form,
    next: String,
    rule: PasswordRule,
    needs_token: bool,
}

pub(in crate::pages) async fn show(call: Call) -> Page {
    let in_link = call.query("token");
    match (
        call.identity()
            .setup
            .may_set_up(&call.setup_proof(in_link.clone()))
            .await,
        in_link,
    ) {
        // The token moves to a cookie, out of the address bar, where an app's own wizard benefits from it too.
        (Ok(()), Some(token)) if token.bytes().all(|byte| byte.is_ascii_hexdigit()) => {
            let mut response = reply::redirect(
                StatusCode::FOUND,
                &return_address::with_next(SETUP, &next(&call)),
            );
            Cookie::new(cookies::SETUP, &token, DAY)
                .set(&call.visit.origin, response.headers_mut());
            Ok(response)
        }
        (Ok(()), _) => Ok(page(&call, &Form::new(&call), false)),
        (Err(Error::SetupTokenNeeded), None) => Ok(page(&call, &Form::new(&call), true)),
        (Err(Error::SetupTokenNeeded), Some(_)) => Ok(page(
            &call,
            &Form::failed(&call, Error::SetupTokenNeeded),
            true,
        )),
        (Err(Error::SetupClosed), _) => Ok(reply::redirect(
            StatusCode::FOUND,
            &return_address::with_next(LOGIN, &next(&call)),
        )),
        (Err(error), _) => Err(error.into()),
    }
}

pub(in crate::pages) async fn submit(Posted(call): Posted) -> Page {
    let token = call.form("token");
    let made = async {
        let new = NewAccount::new(
            call.form("username").unwrap_or_default(),
            Some(new_password(&call, "password")?),
        );
        let new = NewAccount {
            email: call.form("email").filter(|email| !email.trim().is_empty()),
            ..new
        };
        let (admin, _) = call
            .identity()
            .setup
            .set_up(
                &call.setup_proof(token.clone()),
                new,
                &call.source(),
                (None, None),
            )
            .await?;
        call.identity()
            .issuer
            .sign_in_proven(admin, &call.attempt(Door::PAGES))
            .await
    };
    match made.await {
        Ok(signed_in) => {
            let mut response = enter(&call, &signed_in, &next(&call));
            Cookie::removal(cookies::SETUP).set(&call.visit.origin, response.headers_mut());
            Ok(response)
        }
        Err(error @ Error::SetupClosed) => Err(error.into()),
        Err(error) => {
            let needs_token = token.is_some() || matches!(error, Error::SetupTokenNeeded);
            Ok(page(&call, &Form::failed(&call, error), needs_token))
        }
    }
}

fn page(call: &Call, form: &Form, needs_token: bool) -> Response {
    form.show(&Setup {
        form,
        next: next(call),
        rule: call.identity().passwords.rule(),
        needs_token,
    })
}
