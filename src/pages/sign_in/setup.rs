//! Making the first account.

use askama::Template;
use axum::response::Response;
use http::StatusCode;

use crate::gate::Call;
use crate::identity::{Door, Error, FirstOrganization, NewAccount, SignedIn};
use crate::model::{DAY, PasswordRule};
use crate::pages::form::{Form, Posted, field, new_password, unless_blank};
use crate::pages::notice::Page;
use crate::pages::paths::{LOGIN, SETUP};
use crate::pages::{next, session_cookie};
use crate::web::{cookies, reply, return_address};

#[derive(Template)]
#[template(path = "setup.html")]
struct Setup<'a> {
    form: &'a Form,
    next: String,
    rule: PasswordRule,
    needs_token: bool,
}

/// Whether the form asks for the setup token.
#[derive(PartialEq)]
enum TokenField {
    Shown,
    Hidden,
}

pub(super) async fn show(call: Call) -> Page {
    let token = call.query("token");
    let proof = call.setup_proof(token.clone());
    match call.identity().setup.may_set_up(&proof).await {
        Ok(()) => match token {
            Some(token) if token.bytes().all(|byte| byte.is_ascii_hexdigit()) => {
                Ok(move_token_to_cookie(&call, &token))
            }
            _ => Ok(page(&call, &Form::new(&call), TokenField::Hidden)),
        },
        Err(error @ Error::SetupTokenNeeded) => {
            let form = match token {
                Some(_) => Form::failed(&call, error),
                None => Form::new(&call),
            };
            Ok(page(&call, &form, TokenField::Shown))
        }
        Err(Error::SetupClosed) => {
            let login = return_address::with_next(LOGIN, &next::requested(&call));
            Ok(reply::redirect(StatusCode::FOUND, &login))
        }
        Err(error) => Err(error.into()),
    }
}

/// Takes the token out of the address bar. In a cookie, it also serves an app's own wizard.
fn move_token_to_cookie(call: &Call, token: &str) -> Response {
    let location = return_address::with_next(SETUP, &next::requested(call));
    let mut response = reply::redirect(StatusCode::FOUND, &location);
    call.set_own_cookie(cookies::SETUP, token, DAY, response.headers_mut());
    response
}

pub(super) async fn submit(Posted(call): Posted) -> Page {
    let submission = session_cookie::submission(&call).await?;
    let repeats = &call.identity().repeats;
    match repeats.sign_in_once(submission, create_admin(&call)).await {
        Ok(signed_in) => {
            let next = next::requested(&call);
            let mut response = session_cookie::set_and_redirect(&call, &signed_in, &next);
            call.remove_own_cookie(cookies::SETUP, response.headers_mut());
            Ok(response)
        }
        Err(error @ Error::SetupClosed) => Err(error.into()),
        Err(error) => {
            let was_sent = call.form("token").is_some();
            let token_field = if was_sent || matches!(error, Error::SetupTokenNeeded) {
                TokenField::Shown
            } else {
                TokenField::Hidden
            };
            Ok(page(&call, &Form::failed(&call, error), token_field))
        }
    }
}

/// Makes the first administrator, and signs them in.
async fn create_admin(call: &Call) -> Result<SignedIn, Error> {
    let identity = call.identity();
    let password = new_password(call, "password")?;
    let new = NewAccount {
        email: unless_blank(call, "email"),
        ..NewAccount::new(field(call, "username"), Some(password))
    };
    let proof = call.setup_proof(call.form("token"));
    let default_organization = FirstOrganization::default();
    let (admin, _) = identity
        .setup
        .set_up(&proof, new, &call.source(), default_organization)
        .await?;
    let attempt = call.attempt(Door::PAGES);
    identity.issuer.sign_in_proven(admin, &attempt).await
}

fn page(call: &Call, form: &Form, token_field: TokenField) -> Response {
    form.show(&Setup {
        form,
        next: next::requested(call),
        rule: call.identity().passwords.rule(),
        needs_token: token_field == TokenField::Shown,
    })
}
