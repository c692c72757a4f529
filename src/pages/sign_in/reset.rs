//! The pages for people who cannot sign in yet: a forgotten password, a link that sets one, and registration.

use askama::Template;
use http::StatusCode;

use crate::gate::Call;
use crate::identity::{AddressLimit, Door, Error};
use crate::model::{Account, PasswordRule};
use crate::pages::LOGIN;
use crate::pages::form::{Form, Posted, field, new_password};
use crate::pages::notice::{Notice, Page};
use crate::web::page::render;
use crate::web::reply;

#[derive(Template)]
#[template(path = "reset.html")]
struct Reset<'a> {
    form: &'a Form,
    account: Account,
    rule: PasswordRule,
}

/// Spends nothing, since mail scanners open links too.
pub(in crate::pages) async fn show(call: Call) -> Page {
    page(&call, &Form::new(&call)).await
}

pub(in crate::pages) async fn submit(Posted(call): Posted) -> Page {
    let reset = async {
        let password = new_password(&call, "new_password")?;
        call.identity()
            .recovery
            .reset_password(
                &call.source(),
                &call.device,
                AddressLimit::Failures,
                &token(&call),
                &password,
            )
            .await
    };
    match reset.await {
        Ok(()) => Ok(reply::redirect(
            StatusCode::SEE_OTHER,
            &format!("{LOGIN}?password_set"),
        )),
        Err(error) => page(&call, &Form::failed(&call, error)).await,
    }
}

async fn page(call: &Call, form: &Form) -> Page {
    let account = call
        .identity()
        .recovery
        .account_of_link(&token(call))
        .await?;
    Ok(form.show(&Reset {
        form,
        account,
        rule: call.identity().passwords.rule(),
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

pub(in crate::pages) async fn show_forgot(call: Call) -> Page {
    forgot_page(&call, &Form::new(&call))
}

pub(in crate::pages) async fn forgot(Posted(call): Posted) -> Page {
    match call
        .identity()
        .reset_links
        .request(&call.source(), &field(&call, "email"))
        .await
    {
        Ok(_) => told(
            "Check your mail",
            "If an account has that address, a link is on its way. It works for an hour.",
        ),
        Err(error) => forgot_page(&call, &Form::failed(&call, error)),
    }
}

fn forgot_page(call: &Call, form: &Form) -> Page {
    Ok(form.show(&Forgot {
        form,
        sends_mail: call.identity().reset_links.sends_mail(),
    }))
}

#[derive(Template)]
#[template(path = "register.html")]
struct Register<'a> {
    form: &'a Form,
    rule: PasswordRule,
}

pub(in crate::pages) async fn show_register(call: Call) -> Page {
    register_page(&call, &Form::new(&call)).await
}

pub(in crate::pages) async fn register(Posted(call): Posted) -> Page {
    let made = async {
        call.identity()
            .registration
            .register(
                &call.attempt(Door::PAGES),
                &field(&call, "email"),
                new_password(&call, "password")?,
                call.form("full_name"),
            )
            .await
    };
    match made.await {
        Ok(()) => told(
            "Almost there",
            "If that address was free, it now has an account. An administrator must admit it before it opens any app.",
        ),
        Err(error) => register_page(&call, &Form::failed(&call, error)).await,
    }
}

async fn register_page(call: &Call, form: &Form) -> Page {
    if !call.identity().registration.is_open().await? {
        return Err(
            Error::NotFound("registration page. Ask an administrator for an account").into(),
        );
    }
    Ok(form.show(&Register {
        form,
        rule: call.identity().passwords.rule(),
    }))
}

fn told(title: &str, text: &str) -> Page {
    Ok(render(
        StatusCode::OK,
        &Notice {
            title,
            text,
            link: Some(("Back to sign-in", LOGIN.into())),
        },
    ))
}
