//! The parts of OAuth's authorization-code flow, with PKCE, that all providers share.

use aws_lc_rs::digest;
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use http::StatusCode;
use serde_json::Value;
use url::Url;

use crate::model::{OutboundProxy, Protocol, ProviderSecrets, ProviderSettings, Secret};
use crate::outside::dial::{Cause, Failure, Reach, Result};
use crate::outside::web::{Reply, Web};

/// What a token endpoint says to a client whose id or secret is wrong. The last two are GitHub's.
const CLIENT_ERRORS: [&str; 4] = [
    "invalid_client",
    "unauthorized_client",
    "incorrect_client_credentials",
    "Not Found",
];

/// Doorward, as the client of one provider.
#[derive(Clone, Copy)]
pub(crate) struct Client<'a> {
    pub protocol: Protocol,
    pub settings: &'a ProviderSettings,
    pub secrets: &'a ProviderSecrets,
    pub reach: Reach<'a>,
    pub proxy: Option<&'a OutboundProxy>,
}

/// What one sign-in's two halves share.
pub(crate) struct Flow {
    pub state: Secret,
    pub nonce: Secret,
    pub verifier: Secret,
    pub redirect_uri: String,
}

impl Client<'_> {
    pub(in crate::outside) fn authorize_url(
        &self,
        endpoint: &str,
        scope: &str,
        flow: &Flow,
    ) -> Result<Url> {
        let mut url = match Url::parse(endpoint) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => url,
            _ => {
                return Err(Cause::Nonsense.because("its authorization_endpoint is no web address"));
            }
        };
        url.query_pairs_mut().extend_pairs([
            ("client_id", self.id()?),
            ("response_type", "code"),
            ("scope", scope),
            ("redirect_uri", &flow.redirect_uri),
            ("state", flow.state.expose()),
            ("code_challenge", &code_challenge(&flow.verifier)),
            ("code_challenge_method", "S256"),
        ]);
        Ok(url)
    }

    /// Exchanges the code for tokens.
    pub(in crate::outside) async fn redeem(
        &self,
        endpoint: &str,
        flow: &Flow,
        code: &str,
    ) -> Result<Value> {
        let Reply { status, json, .. } = self.request_tokens(endpoint, flow, code).await?;
        if let Some(refusal) = self.refusal(&json) {
            let is_outage = status.is_server_error();
            let cause = if is_outage {
                Cause::Unreachable
            } else {
                Cause::Rejected
            };
            return Err(Failure { cause, ..refusal });
        }
        if status == StatusCode::OK && json.is_object() {
            return Ok(json);
        }
        let why = format!("its token endpoint answered {status}");
        if status.is_client_error() {
            return Err(Cause::Rejected.because(why));
        }
        Err(Cause::Nonsense.because(why))
    }

    /// Offers a code that was never issued. A provider that knows the client objects to the code.
    pub(in crate::outside) async fn test_credentials(&self, endpoint: &str) -> Result<()> {
        let listed = self.secrets.extra_settings.allowed_redirect_uris.first();
        let flow = Flow {
            state: Secret::generate(),
            nonce: Secret::generate(),
            verifier: Secret::generate(),
            redirect_uri: listed.map_or("http://localhost/", String::as_str).into(),
        };
        let Reply { json, .. } = self.request_tokens(endpoint, &flow, "test").await?;
        let is_client_refused = CLIENT_ERRORS.iter().any(|error| json["error"] == *error);
        match self.refusal(&json) {
            Some(refusal) if is_client_refused => {
                let why = format!("check the client's id and secret: {}", refusal.detail);
                Err(Cause::Rejected.because(why))
            }
            _ => Ok(()),
        }
    }

    pub(in crate::outside) fn id(&self) -> Result<&str> {
        self.settings
            .oidc_client_id
            .as_deref()
            .ok_or_else(|| Cause::Incomplete.because("oidc_client_id is not set"))
    }

    pub(in crate::outside) fn web(&self) -> Web<'_> {
        Web {
            reach: self.reach,
            proxy: self.proxy,
            authorities: self.secrets.oidc_tls_ca_cert.as_ref(),
        }
    }

    /// The secret goes as Basic, and in the form if that is refused. Refusing a client does not
    /// spend the code. GitHub documents only the form.
    async fn request_tokens(&self, endpoint: &str, flow: &Flow, code: &str) -> Result<Reply> {
        let web = self.web();
        let id = self.id()?;
        let Some(secret) = self.secrets.oidc_client_secret.as_deref() else {
            let form = token_form(flow, code, &[("client_id", id)]);
            return web.send(endpoint, None, Some(form)).await;
        };
        if self.protocol != Protocol::GitHub {
            let authorization = basic_authorization(id, secret);
            let form = token_form(flow, code, &[]);
            let reply = web.send(endpoint, Some(authorization), Some(form)).await?;
            if !reply.status.is_client_error() || reply.json["error"] == "invalid_grant" {
                return Ok(reply);
            }
        }
        let form = token_form(flow, code, &[("client_id", id), ("client_secret", secret)]);
        web.send(endpoint, None, Some(form)).await
    }

    /// The error that a reply names, without the client's secret, should the provider repeat it.
    fn refusal(&self, reply: &Value) -> Option<Failure> {
        let error = reply["error"].as_str()?;
        let description = reply["error_description"].as_str().unwrap_or_default();
        let description = match &self.secrets.oidc_client_secret {
            Some(secret) => description.replace(secret, "(the secret)"),
            None => description.to_owned(),
        };
        Some(Failure::refusal(error, &description))
    }
}

fn code_challenge(verifier: &Secret) -> String {
    let hash = digest::digest(&digest::SHA256, verifier.expose().as_bytes());
    BASE64_URL_SAFE_NO_PAD.encode(hash)
}

/// OAuth form-encodes both parts before it joins them.
fn basic_authorization(id: &str, secret: &str) -> String {
    let id: String = form_urlencoded::byte_serialize(id.as_bytes()).collect();
    let secret: String = form_urlencoded::byte_serialize(secret.as_bytes()).collect();
    let credentials = BASE64_STANDARD.encode(format!("{id}:{secret}"));
    format!("Basic {credentials}")
}

fn token_form(flow: &Flow, code: &str, client_fields: &[(&str, &str)]) -> String {
    form_urlencoded::Serializer::new(String::new())
        .append_pair("grant_type", "authorization_code")
        .append_pair("code", code)
        .append_pair("redirect_uri", &flow.redirect_uri)
        .append_pair("code_verifier", flow.verifier.expose())
        .extend_pairs(client_fields)
        .finish()
}
