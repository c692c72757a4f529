//! The page between a form and its effect: "are you sure?", "is it really you?", or both.
//!
//! It sends the form's fields again with the answer. Nothing is remembered, so each change asks
//! anew, and an app's script that shares this origin gains nothing from a password that was typed
//! a moment ago.

use askama::Template;

use super::form::{Form, field, passkey_answer};
use super::notice::Failure;
use super::shell::Person;
use crate::identity::{AddressLimit, Error, Me, why_no_passkeys};

/// The fields of the confirmation itself, which are not sent again.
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
    methods: Methods,
    back: &'a str,
}

/// The ways in which the person is asked to prove who they are.
#[derive(Clone, Copy, Default)]
struct Methods {
    password: bool,
    passkey: bool,
}

impl Methods {
    fn any(self) -> bool {
        self.password || self.passkey
    }
}

impl<'a> Question<'a> {
    /// For a change that loses nothing.
    pub fn change(action: &'a str) -> Self {
        Self {
            action,
            warning: None,
            proof: Proof::UnlessAtPortal,
        }
    }

    /// For a change that the person is warned of first.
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
    pub(super) async fn confirm(&self, question: Question<'_>) -> Result<Me, Failure> {
        let call = &self.call;
        let is_portal = call.visit.app.is_portal();
        let needs_proof = match question.proof {
            Proof::Nothing => false,
            Proof::UnlessAtPortal => !is_portal,
            Proof::Always => true,
        };
        let methods = if needs_proof {
            self.proof_methods().await?
        } else {
            Methods::default()
        };

        let is_answered = call.form("sure").is_some();
        if !is_answered && (question.warning.is_some() || methods.any()) {
            return Err(self.ask(&question, methods, &Form::new(call)));
        }
        if !needs_proof {
            return Ok(self.me.clone().confirmed_by_host(is_portal));
        }
        if !methods.any() {
            let me = call.identity().confirmation.by_recency(self.me.clone())?;
            return Ok(me);
        }
        match self.check_proof(methods).await {
            Ok(me) => Ok(me),
            Err(error) => Err(self.ask(&question, methods, &Form::failed(call, error))),
        }
    }

    async fn proof_methods(&self) -> Result<Methods, Error> {
        let origin = &self.call.visit.origin;
        let passkeys = self.call.identity().passkeys.list(&self.me).await?;
        let has_passkey_here = passkeys
            .iter()
            .any(|passkey| passkey.host == origin.host.name);
        Ok(Methods {
            password: self.me.account().password_hash.is_some(),
            passkey: has_passkey_here && why_no_passkeys(origin).is_none(),
        })
    }

    async fn check_proof(&self, methods: Methods) -> Result<Me, Error> {
        let call = &self.call;
        let ticket = field(call, "ticket");
        if let Some(signed) = passkey_answer(call, &ticket) {
            let me = self.me.clone();
            return call.identity().passkey_sign_in.confirm(me, signed).await;
        }
        if !methods.password {
            return Err(Error::Impossible("Use your passkey to confirm."));
        }
        self.confirm_by_password().await
    }

    /// The caller, confirmed by the form's `current_password`.
    pub async fn confirm_by_password(&self) -> Result<Me, Error> {
        let password = field(&self.call, "current_password").into();
        let confirmation = &self.call.identity().confirmation;
        confirmation
            .by_password(self.me.clone(), &password, AddressLimit::Failures)
            .await
    }

    /// The detour to the page that asks the question.
    fn ask(&self, question: &Question<'_>, methods: Methods, form: &Form) -> Failure {
        let fields = self
            .call
            .form_fields()
            .filter(|(name, _)| !OWN_FIELDS.contains(&name.as_str()))
            .collect();
        let page = Confirm {
            form,
            question,
            username: &self.me.account().username,
            fields,
            methods,
            back: self.call.visit.target.as_str(),
        };
        form.show(&page).into()
    }
}
