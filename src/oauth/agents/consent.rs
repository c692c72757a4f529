//! Asks a person whether a client may act for them.
//!
//! No answer is remembered. Any program can use a public client's id, so an earlier yes says
//! nothing of who is asking now.

use askama::Template;
use axum::response::{IntoResponse, Response};
use url::Url;

use crate::gate::{Call, Resource};
use crate::identity::{Answer, Me};
use crate::model::{Client, ClientKind, Origin, Secret, app_of_scope};
use crate::pages::form::Form;
use crate::pages::notice::Failure;
use crate::pages::shell::refuse_scripts;
use crate::web::oauth_paths::CONSENT;

/// What every page that asks for consent shows.
pub(super) struct Question {
    pub form: Form,
    pub token: Secret,
    pub username: String,
    /// What the client could do, in words.
    pub abilities: Vec<String>,
}

#[derive(Template)]
#[template(path = "oauth/consent.html")]
struct ConsentPage<'a> {
    question: &'a Question,
    action: String,
    client: &'a Client,
    /// The host that serves the client's document, if it has one.
    publisher: Option<String>,
    resource: &'a Resource,
    destination: Destination,
}

/// Where the answer goes.
struct Destination {
    /// An origin or, for an installed app, the whole redirect URI.
    address: String,
    is_on_this_device: bool,
}

/// The page for an authorization request, which must be the call's query.
pub(in crate::oauth) fn ask_consent(
    call: &Call,
    me: &Me,
    client: &Client,
    resource: &Resource,
    scopes: &[String],
    redirect_uri: &str,
) -> Response {
    let query = normalized_query(call);
    let question = &Question::new(call, me, &query, scopes);
    let document = Origin::split(&client.id).filter(|_| client.kind == ClientKind::Document);
    let page = ConsentPage {
        question,
        action: format!("{CONSENT}?{query}"),
        client,
        publisher: document.map(|(origin, _)| origin.host.to_string()),
        resource,
        destination: Destination::of(redirect_uri),
    };
    question.show(call, &page)
}

/// What the person chose on the page of [`ask_consent`], if this call comes from there.
pub(in crate::oauth) fn consent_answer(call: &Call, me: &Me) -> Option<Answer> {
    answer_to(call, me, &normalized_query(call))
}

/// `None` unless this session was shown the page for this very subject.
pub(super) fn answer_to(call: &Call, me: &Me, subject: &str) -> Option<Answer> {
    let shown = Secret::from(call.form("question")?);
    if shown != call.identity().consent_tokens.token(me, subject) {
        return None;
    }
    match call.form("answer")?.as_str() {
        "allow" => Some(Answer::Allow),
        "deny" => Some(Answer::Deny),
        _ => None,
    }
}

/// In a form that no browser escapes further when it posts the answer.
fn normalized_query(call: &Call) -> String {
    let query = call.visit.target.query().unwrap_or_default();
    form_urlencoded::Serializer::new(String::new())
        .extend_pairs(form_urlencoded::parse(query.as_bytes()))
        .finish()
}

impl Question {
    pub fn new(call: &Call, me: &Me, subject: &str, scopes: &[String]) -> Self {
        Self {
            form: Form::new(call),
            token: call.identity().consent_tokens.token(me, subject),
            username: me.account().username.clone(),
            abilities: scopes.iter().filter_map(|scope| ability(scope)).collect(),
        }
    }

    /// No script of an app that shares the sign-in host may read the page, or it could answer.
    pub fn show(&self, call: &Call, page: &impl Template) -> Response {
        if let Err(refusal) = refuse_scripts(call) {
            return Failure::from(refusal).into_response();
        }
        let response = self.form.show(page);
        // Elsewhere it would only cut off a client that waits for its pop-up window.
        if call.visit.app.is_portal() {
            return response;
        }
        ([("cross-origin-opener-policy", "same-origin")], response).into_response()
    }
}

fn ability(scope: &str) -> Option<String> {
    if let Some(app) = app_of_scope(scope) {
        return Some(if scope.ends_with(":read") {
            format!("Read all that you can read in {app}")
        } else {
            format!("Do all that you can do in {app}")
        });
    }
    let words = match scope {
        "openid" => "Know who you are",
        "profile" => "See your name",
        "email" => "See your email address",
        "groups" => "See your groups",
        "offline_access" => "Keep its access after you sign out",
        _ => return None,
    };
    Some(words.into())
}

impl Destination {
    /// The URI is read as the browser will read it.
    fn of(redirect_uri: &str) -> Self {
        let url = Url::parse(redirect_uri).ok();
        let Some(url) = url.filter(|url| matches!(url.scheme(), "http" | "https")) else {
            return Self {
                address: redirect_uri.into(),
                is_on_this_device: true,
            };
        };
        let address = url.origin().ascii_serialization();
        let origin = address.parse::<Origin>();
        Self {
            is_on_this_device: origin.is_ok_and(|origin| origin.host.is_loopback()),
            address,
        }
    }
}
