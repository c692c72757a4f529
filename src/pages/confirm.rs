//! The page between a form and its effect: "are you sure?", "is it really you?", or both.
//!
//! It sends the form's fields again with the answer. Nothing is remembered, so each change asks anew, and an app's
//! script that shares this origin gains nothing from a password that was typed a moment ago.

use askama::Template;

use super::form::{Form, field, signed};
use super::notice::Failure;
use super::shell::Person;
use crate::identity::{AddressLimit, Error, Me, why_no_passkeys};
use crate::model::Passkey;

const OWN_FIELDS: [&str; 5] = ["csrf", "sure", "current_password", "ticket", "credential"];

/// What must be shown before a change.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Proof {
    Nothing,
    /// A password or passkey, unless this host is the sign-in host and nothing else.
    UnlessAtPortal,
    Always,
}

pub(super) struct Question<'a> {
    /// Also the label of the button.
    pub action: &'a str,
    /// What will be lost. Without one, the page is shown only if it has a password to ask for.
    pub warning: Option<String>,
    pub proof: Proof,
}

#[derive(Template)]
#[template(path = "confirm.html")]
struct Confirm<'a> {
    form: &'a Form,
    question: &'a Question<'a>,
    username: &'a str,
    fields: Vec<(String, String)>,
    by_password: bool,
    by_passkey: bool,
    back: &'a str,
}

impl<'a> Question<'a> {
    pub fn change(action: &'a str) -> Self {
        Self {
            action,
            warning: None,
            proof: Proof::UnlessAtPortal,
        }
    }

    pub fn loss(action: &'a str, warning: impl Into<String>, proof: Proof) -> Self {
        Self {
            action,
            warning: Some(warning.into()),
            proof,
        }
    }
}

impl Person {
    /// The caller, confirmed as far as the question asks, or the page that asks it.
    pub async fn confirm(&self, question: Question<'_>) -> Result<Me, Failure> {
        let (call, me, account) = (&self.call, self.me.clone(), self.me.account());
        let (identity, is_portal) = (call.identity(), call.visit.app.is_portal());
        let needs_proof = question.proof == Proof::Always
            || question.proof == Proof::UnlessAtPortal && !is_portal;
        let by_password = needs_proof && account.password_hash.is_some();
        let works_here = |passkey: &Passkey| {
            passkey.host == call.visit.origin.host.name
                && why_no_passkeys(&call.visit.origin).is_none()
        };
        let by_passkey = needs_proof && identity.passkeys.list(&me).await?.iter().any(works_here);
        let (is_answered, ticket) = (call.form("sure").is_some(), field(call, "ticket"));
        let form = match signed(call, &ticket) {
            _ if !is_answered && (question.warning.is_some() || by_password || by_passkey) => {
                Form::new(call)
            }
            _ if !needs_proof => return Ok(me.vouched_by_host(is_portal)),
            _ if !by_password && !by_passkey => return Ok(identity.confirmation.by_recency(me)?),
            answer => {
                let confirmed = match answer {
                    Some(signed) => identity.passkey_sign_in.confirm(me, signed).await,
                    None if by_password => {
                        identity
                            .confirmation
                            .by_password(
                                me,
                                &field(call, "current_password").into(),
                                AddressLimit::Failures,
                            )
                            .await
                    }
                    None => Err(Error::Impossible("Use your passkey to confirm.")),
                };
                match confirmed {
                    Ok(me) => return Ok(me),
                    Err(error) => Form::failed(call, error),
                }
            }
        };
        let fields = call
            .form_fields()
            .filter(|(name, _)| !OWN_FIELDS.contains(&name.as_str()))
            .collect();
        let back = call.visit.target.as_str();
        Err(form
            .show(&Confirm {
                form: &form,
                question: &question,
                username: &account.username,
                fields,
                by_password,
                by_passkey,
                back,
            })
            .into())
    }
}
