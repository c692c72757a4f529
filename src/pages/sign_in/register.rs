//! Registration: making an account that an administrator must admit.

use askama::Template;
use http::StatusCode;

use crate::gate::Call;
use crate::identity::{Door, Error};
use crate::model::PasswordRule;
use crate::pages::form::{Form, Posted, field, new_password};
use crate::pages::notice::{Notice, Page};
use crate::pages::paths::PASSWORD_LOGIN;
use crate::web::page::render;

#[derive(Template)]
#[template(path = "register.html")]
struct Register<'a> {
    form: &'a Form,
    rule: PasswordRule,
}

pub(super) async fn show(call: Call) -> Page {
    page(&call, &Form::new(&call)).await
}

pub(super) async fn submit(Posted(call): Posted) -> Page {
    if let Err(error) = register(&call).await {
        return page(&call, &Form::failed(&call, error)).await;
    }
    let text = "If that address was free, it now has an account. \
                An administrator must admit it before it opens any app.";
    let notice = Notice::new("Almost there", text).with_link("Back to sign-in", PASSWORD_LOGIN);
    Ok(render(StatusCode::OK, &notice))
}

async fn register(call: &Call) -> Result<(), Error> {
    let attempt = call.attempt(Door::PAGES);
    let email = field(call, "email");
    let password = new_password(call, "password")?;
    call.identity()
        .registration
        .register(&attempt, &email, password, call.form("full_name"))
        .await
}

async fn page(call: &Call, form: &Form) -> Page {
    let identity = call.identity();
    if !identity.registration.is_open().await? {
        let error = Error::NotFound("registration page. Ask an administrator for an account");
        return Err(error.into());
    }
    let rule = identity.passwords.rule();
    Ok(form.show(&Register { form, rule }))
}
