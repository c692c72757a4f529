//! Setting a password by a link.

use askama::Template;
use http::StatusCode;

use super::LOGIN;
use super::frame::{Form, Posted, new_password};
use super::notice::Page;
use crate::gate::{Call, reply};
use crate::identity::AddressLimit;
use crate::model::{Account, PasswordRule};

#[derive(Template)]
#[template(path = "reset.html")]
struct Reset<'a> {
    form: &'a Form,
    account: Account,
    rule: PasswordRule,
}

/// Spends nothing, since mail scanners open links too.
pub(super) async fn show(call: Call) -> Page {
    page(&call, &Form::new(&call)).await
}

pub(super) async fn submit(Posted(call): Posted) -> Page {
    let reset = async {
        let password = new_password(&call, "new_password")?;
        call.identity().reset_password(&call.source(), AddressLimit::Failures, &token(&call), &password).await
    };
    match reset.await {
        Ok(()) => Ok(reply::redirect(StatusCode::SEE_OTHER, &format!("{LOGIN}?password_set"))),
        Err(error) => page(&call, &Form::failed(&call, error)).await,
    }
}

async fn page(call: &Call, form: &Form) -> Page {
    let account = call.identity().reset_subject(&token(call)).await?;
    Ok(form.show(&Reset { form, account, rule: call.identity().password_rule() }))
}

fn token(call: &Call) -> String {
    call.query("token").unwrap_or_default()
}
