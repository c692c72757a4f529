//! A forgotten password: asking for a link, and the page where the link sets a new password.

use askama::Template;
use http::StatusCode;

use crate::gate::Call;
use crate::identity::{AddressLimit, Error};
use crate::model::{Account, PasswordRule};
use crate::pages::form::{Form, Posted, field, new_password};
use crate::pages::notice::{Notice, Page};
use crate::pages::paths::{LOGIN, PASSWORD_LOGIN};
use crate::pages::session_cookie;
use crate::web::page::render;
use crate::web::reply;

#[derive(Template)]
#[template(path = "reset.html")]
struct Reset<'a> {
    form: &'a Form,
    account: Account,
    rule: PasswordRule,
}

/// Does not use the link up, since mail scanners open links too.
pub(super) async fn show(call: Call) -> Page {
    page(&call, &Form::new(&call)).await
}

pub(super) async fn submit(Posted(call): Posted) -> Page {
    let submission = session_cookie::submission(&call).await?;
    let repeats = &call.identity().repeats;
    if let Err(error) = repeats.change_once(submission, set_password(&call)).await {
        return page(&call, &Form::failed(&call, error)).await;
    }
    let login = format!("{LOGIN}?password_set");
    Ok(reply::redirect(StatusCode::SEE_OTHER, &login))
}

async fn set_password(call: &Call) -> Result<(), Error> {
    let password = new_password(call, "new_password")?;
    let source = call.source();
    let token = token(call);
    let limit = AddressLimit::Failures;
    call.identity()
        .recovery
        .reset_password(&source, &call.device, limit, &token, &password)
        .await
}

async fn page(call: &Call, form: &Form) -> Page {
    let identity = call.identity();
    let account = identity.recovery.account_of_link(&token(call)).await?;
    let rule = identity.passwords.rule();
    Ok(form.show(&Reset {
        form,
        account,
        rule,
    }))
}

fn token(call: &Call) -> String {
    call.query("token").unwrap_or_default()
}

#[derive(Template)]
#[template(path = "forgot.html")]
struct Forgot<'a> {
    form: &'a Form,
    sends_mail: bool,
}

pub(super) async fn show_forgot(call: Call) -> Page {
    forgot_page(&call, &Form::new(&call))
}

pub(super) async fn submit_forgot(Posted(call): Posted) -> Page {
    let email = field(&call, "email");
    let reset_links = &call.identity().reset_links;
    if let Err(error) = reset_links.request(&call.source(), &email).await {
        return forgot_page(&call, &Form::failed(&call, error));
    }
    let text = "If an account has that address, a link is on its way. It works for an hour.";
    let notice = Notice::new("Check your mail", text).with_link("Back to sign-in", PASSWORD_LOGIN);
    Ok(render(StatusCode::OK, &notice))
}

fn forgot_page(call: &Call, form: &Form) -> Page {
    Ok(form.show(&Forgot {
        form,
        sends_mail: call.identity().reset_links.sends_mail(),
    }))
}
