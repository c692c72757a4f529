//! The way back to a client: a redirect URI that is known to be its own.

use std::sync::Arc;

use askama::Template;
use axum::response::Response;
use http::StatusCode;

use crate::gate::Call;
use crate::identity::{ErrorCode, OAuthError, OAuthResult};
use crate::model::{Client, Origin, Secret};
use crate::oauth::wire::{self, Parameters};
use crate::web::page::render;
use crate::web::reply;

#[derive(Template)]
#[template(path = "form_post.html")]
struct FormPost<'a> {
    action: &'a str,
    client: &'a str,
    fields: Vec<(&'a str, &'a str)>,
}

pub(super) struct Callback {
    pub client: Arc<Client>,
    pub redirect_uri: String,
    state: Option<String>,
    issuer: String,
    mode: Mode,
}

#[derive(Clone, Copy)]
enum Mode {
    Query,
    FormPost,
}

impl Callback {
    /// An error from here must be shown on a page, since there is nowhere safe to send it.
    pub async fn read(call: &Call, parameters: &Parameters) -> OAuthResult<Self> {
        let issuer = wire::issuer(call)?;
        let id = parameters.required("client_id")?;
        let identity = call.identity();
        let client = if call.gate.has_resources() {
            let source = call.source();
            identity
                .self_registration
                .find_or_fetch(id, &source)
                .await?
        } else {
            identity.clients.find(id).await?
        };
        let client = client.ok_or_else(|| {
            ErrorCode::InvalidClient.because(format!(
                "No client has the id {id}. An administrator must add it, or correct the id in \
                 the app's settings."
            ))
        })?;
        let redirect_uri = parameters.required("redirect_uri")?;
        if !client.allows_redirect(redirect_uri) {
            return Err(ErrorCode::InvalidRequest.because(format!(
                "The app sent the redirect URI {redirect_uri} which is not among the \
                 redirect_uris of the client {id}. If it is right, an administrator must add it \
                 there, letter for letter."
            )));
        }
        Ok(Self {
            mode: Mode::read(call, &client, redirect_uri, parameters)?,
            client,
            redirect_uri: redirect_uri.into(),
            state: parameters.get("state").map(str::to_owned),
            issuer,
        })
    }

    pub fn with_code(&self, code: &Secret) -> Response {
        self.send(vec![("code", code.expose())])
    }

    pub fn with_error(&self, error: &OAuthError) -> Response {
        let description = wire::description(error);
        self.send(vec![
            ("error", wire::code_of(error)),
            ("error_description", &description),
        ])
    }

    fn send<'a>(&'a self, mut fields: Vec<(&'a str, &'a str)>) -> Response {
        if let Some(state) = &self.state {
            fields.push(("state", state));
        }
        fields.push(("iss", &self.issuer));
        let uri = &self.redirect_uri;
        match self.mode {
            Mode::Query => {
                let separator = if uri.contains('?') { '&' } else { '?' };
                let query = form_urlencoded::Serializer::new(String::new())
                    .extend_pairs(fields)
                    .finish();
                reply::redirect(StatusCode::SEE_OTHER, &format!("{uri}{separator}{query}"))
            }
            Mode::FormPost => {
                let page = FormPost {
                    action: uri,
                    client: &self.client.name,
                    fields,
                };
                render(StatusCode::OK, &page)
            }
        }
    }
}

impl Mode {
    fn read(
        call: &Call,
        client: &Client,
        redirect_uri: &str,
        parameters: &Parameters,
    ) -> OAuthResult<Self> {
        // The scripts of an app on this origin could read the code from the page. They must not be
        // able to redeem it.
        let is_code_safe =
            call.visit.app.is_portal() || (client.has_secret && !client.is_self_registered());
        let why = match parameters.get("response_mode") {
            None | Some("query") => return Ok(Self::Query),
            Some("form_post") if Origin::split(redirect_uri).is_none() => {
                "The response_mode form_post needs an http or https redirect URI."
            }
            Some("form_post") if is_code_safe => return Ok(Self::FormPost),
            Some("form_post") => {
                "An app shares the issuer's address, so the response_mode form_post is only for \
                 clients that have a secret from an administrator."
            }
            Some(_) => "The response_mode must be query or form_post.",
        };
        Err(ErrorCode::InvalidRequest.because(why))
    }
}
