//! Forms: their guard against other origins, what was typed into them, and what was wrong with it.

use askama::Template;
use axum::response::Response;
use http::StatusCode;

use super::notice::Notice;
use crate::gate::Call;
use crate::identity::{Error, Signed};
use crate::model::{DAY, Secret, parse_json};
use crate::web::cookies::{self, Cookie};
use crate::web::page::render;
use crate::web::routes::Guard;
use crate::web::{browser, reply, return_address};

/// The state of a page's forms: their token, what was typed into them, and what was wrong with it.
pub(super) struct Form {
    call: Call,
    pub token: String,
    error: Option<Error>,
    /// What the fields hold before anything is typed.
    initial: Vec<(String, String)>,
}

impl Form {
    pub fn new(call: &Call) -> Self {
        let known = call
            .cookie(cookies::FORM)
            .filter(|token| Secret::has_generated_form(token))
            .map(str::to_owned);
        Self {
            call: call.clone(),
            token: known.unwrap_or_else(|| Secret::generate().expose().into()),
            error: None,
            initial: Vec::new(),
        }
    }

    pub fn failed(call: &Call, error: Error) -> Self {
        Self {
            error: Some(error),
            ..Self::new(call)
        }
    }

    /// Empty on the sign-in page itself: a form without an action carries the address's fragment through to the app.
    pub fn login_action(&self) -> &'static str {
        if self.call.visit.path() == super::LOGIN {
            ""
        } else {
            "action=/_doorward/login"
        }
    }

    pub fn starting_with<T: Into<String>>(
        mut self,
        values: impl IntoIterator<Item = (&'static str, T)>,
    ) -> Self {
        self.initial.extend(
            values
                .into_iter()
                .map(|(field, value)| (field.into(), value.into())),
        );
        self
    }

    /// What was typed, if the form is being shown again.
    pub fn value(&self, field: &str) -> String {
        let initial = || {
            self.initial
                .iter()
                .find(|(name, _)| name == field)
                .map(|(_, value)| value.clone())
        };
        self.error
            .as_ref()
            .and_then(|_| self.call.form(field))
            .or_else(initial)
            .unwrap_or_default()
    }

    pub fn is(&self, field: &str, value: &str) -> bool {
        self.value(field) == value
    }

    /// A person's password or code is typed anew. A provider's secret is kept, since an empty one means "unchanged".
    pub fn is_shown_again(&self, field: &str, kind: &str) -> bool {
        kind != "password" && field != "code"
            || ["oidc_client_secret", "ldap_bind_password"].contains(&field)
    }

    /// For check boxes, of which only the ticked ones are sent.
    pub fn has(&self, field: &str, value: &str) -> bool {
        let is_it = |(name, held): &(String, String)| name == field && held == value;
        if self.error.is_some() {
            self.call.form_fields().any(|pair| is_it(&pair))
        } else {
            self.initial.iter().any(is_it)
        }
    }

    pub fn error_at(&self, field: &str) -> Option<String> {
        self.error
            .as_ref()
            .filter(|error| field_of(error) == Some(field) && self.alert().is_none())
            .map(Error::to_string)
    }

    /// An error that belongs to none of the fields that were sent.
    pub fn alert(&self) -> Option<String> {
        self.error
            .as_ref()
            .filter(|error| {
                field_of(error)
                    .is_none_or(|field| self.call.form(field).or(self.call.query(field)).is_none())
            })
            .map(Error::to_string)
    }

    /// `page` is the one that holds this form.
    pub fn show(&self, page: &impl Template) -> Response {
        let mut response = render(
            self.error.as_ref().map_or(StatusCode::OK, reply::status),
            page,
        );
        Cookie::new(cookies::FORM, &self.token, DAY * 30)
            .set(&self.call.visit.origin, response.headers_mut());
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

/// Empty if it was not sent.
pub(super) fn field(call: &Call, name: &str) -> String {
    call.form(name).unwrap_or_default()
}

pub(super) fn parsed<T: std::str::FromStr>(call: &Call, name: &'static str) -> Result<T, Error> {
    field(call, name)
        .parse()
        .map_err(|_| Error::invalid(name, "Choose one of the options."))
}

/// The script puts a passkey's answer into these two fields.
pub(super) fn signed<'a>(call: &'a Call, ticket: &'a str) -> Option<Signed<'a>> {
    Some(Signed {
        origin: &call.visit.origin,
        ticket,
        credential: parse_json(call.form("credential")?.as_bytes()).ok()?,
    })
}

/// A new password, which was typed twice.
pub(super) fn new_password(call: &Call, field: &str) -> Result<Secret, Error> {
    let password = Secret::from(call.form(field).unwrap_or_default());
    match call.form("confirm") {
        Some(again) if password != again.as_str().into() => {
            Err(Error::invalid("confirm", "The two passwords differ."))
        }
        _ => Ok(password),
    }
}

/// A form that one of our own pages sent. Every handler of a POST takes this.
pub(super) struct Posted(pub Call);

impl Guard<Call> for Posted {
    type Refusal = Response;

    async fn admit(call: Call) -> Result<Self, Response> {
        let sent = Secret::from(call.form("csrf").unwrap_or_default());
        let why = if browser::is_cross_origin(&call.visit.origin, &call.headers) {
            "It was sent from another origin. If a proxy stands in front of Doorward, it must pass the Host header on."
        } else if call.cookie(cookies::FORM).is_none() {
            "The browser did not send the cookie that belongs to it. Allow cookies for this site, then try again."
        } else if !cookies::values(&call.headers, cookies::FORM)
            .any(|token| Secret::has_generated_form(token) && sent == token.into())
        {
            "The page was out of date. Open it again, then try once more."
        } else {
            return Ok(Self(call));
        };
        let link = return_address::parse(call.visit.target.as_str(), &call.visit.origin)
            .map(|path| ("Try again", path));
        Err(render(
            StatusCode::FORBIDDEN,
            &Notice {
                title: "That form was not accepted",
                text: why,
                link,
            },
        ))
    }
}
