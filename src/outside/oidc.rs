//! OpenID Connect's authorization-code flow, with PKCE.
//!
//! Discovery and keys are fetched for each sign-in, so a rotated key works at once and no error is
//! remembered.

use aws_lc_rs::digest;
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

use super::dial::{Cause, Reach, Result, in_time};
use super::id_token::{check_claims, merge_userinfo, one_or_many, verify_signature};
use super::web::Web;
use crate::model::{Person, ProviderSecrets, ProviderSettings, Secret, Timestamp};

pub(crate) struct Client<'a> {
    pub settings: &'a ProviderSettings,
    pub secrets: &'a ProviderSecrets,
    pub reach: Reach<'a>,
}

/// What one sign-in's two halves share.
pub(crate) struct Flow {
    pub state: Secret,
    pub nonce: Secret,
    pub verifier: Secret,
    pub redirect_uri: String,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Discovery {
    issuer: String,
    authorization_endpoint: String,
    token_endpoint: String,
    jwks_uri: String,
    userinfo_endpoint: Option<String>,
}

impl Client<'_> {
    pub async fn test(&self) -> Result<Discovery> {
        in_time(async {
            let discovery = self.discover().await?;
            self.client_id()?;
            let keys = self.web().get(&discovery.jwks_uri, None).await?;
            if keys["keys"].get(0).is_none() {
                return Err(Cause::Nonsense.because("it publishes no signing key"));
            }
            Ok(discovery)
        })
        .await
    }

    pub async fn authorize_url(&self, flow: &Flow) -> Result<String> {
        let discovery = in_time(self.discover()).await?;
        let mut url = match Url::parse(&discovery.authorization_endpoint) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => url,
            _ => {
                return Err(Cause::Nonsense.because("its authorization_endpoint is no web address"));
            }
        };
        url.query_pairs_mut().extend_pairs([
            ("client_id", self.client_id()?),
            ("response_type", "code"),
            ("scope", &scope(self.settings)),
            ("redirect_uri", &flow.redirect_uri),
            ("state", flow.state.expose()),
            ("nonce", flow.nonce.expose()),
            ("code_challenge", &code_challenge(&flow.verifier)),
            ("code_challenge_method", "S256"),
        ]);
        Ok(url.into())
    }

    /// `from` is the issuer that the redirect named, if it named one.
    pub async fn finish(
        &self,
        flow: &Flow,
        code: &str,
        from: Option<&str>,
        now: Timestamp,
    ) -> Result<Person> {
        in_time(async {
            let discovery = self.discover().await?;
            if from.is_some_and(|from| from != discovery.issuer) {
                return Err(Cause::BadToken
                    .because("the code comes from another issuer, and was not sent on"));
            }
            let tokens = self.redeem(&discovery, flow, code).await?;
            let id_token = tokens["id_token"]
                .as_str()
                .ok_or_else(|| Cause::BadToken.because("there is none"))?;
            let keys = self.web().get(&discovery.jwks_uri, None).await?;
            let mut claims = verify_signature(id_token, &keys)?;
            let client_id = self.client_id()?;
            check_claims(&claims, &discovery.issuer, client_id, &flow.nonce, now)?;
            if let Some(url) = &discovery.userinfo_endpoint
                && let Some(access_token) = tokens["access_token"].as_str()
            {
                let authorization = format!("Bearer {access_token}");
                let userinfo = self.web().get(url, Some(authorization)).await?;
                claims = merge_userinfo(claims, userinfo)?;
            }
            Ok(self.person(&claims))
        })
        .await
    }

    async fn discover(&self) -> Result<Discovery> {
        let issuer = self.settings.oidc_issuer.as_deref();
        let issuer = issuer.map(|issuer| issuer.trim_end_matches('/'));
        let url = match (&self.settings.oidc_discovery_url, issuer) {
            (Some(url), _) => url.clone(),
            (None, Some(issuer)) => format!("{issuer}/.well-known/openid-configuration"),
            (None, None) => return Err(Cause::Incomplete.because("oidc_issuer is not set")),
        };
        let document = self.web().get(&url, None).await?;
        let discovery: Discovery =
            serde_json::from_value(document).map_err(|error| Cause::Nonsense.because(error))?;
        if issuer.is_some_and(|issuer| issuer != discovery.issuer.trim_end_matches('/')) {
            let why = format!("it calls itself {}", discovery.issuer);
            return Err(Cause::WrongIssuer.because(why));
        }
        Ok(discovery)
    }

    /// Exchanges the code for tokens.
    async fn redeem(&self, discovery: &Discovery, flow: &Flow, code: &str) -> Result<Value> {
        let (status, body) = self
            .request_tokens(&discovery.token_endpoint, flow, code)
            .await?;
        if status == StatusCode::OK && body.is_object() {
            return Ok(body);
        }
        if status.is_client_error() {
            return Err(Cause::Rejected.because(format!("{status}: {}", body["error"])));
        }
        Err(Cause::Nonsense.because(format!("its token endpoint answered {status}")))
    }

    /// The secret goes as Basic, and in the form if that is refused. Refusing a client does not
    /// spend the code.
    async fn request_tokens(
        &self,
        endpoint: &str,
        flow: &Flow,
        code: &str,
    ) -> Result<(StatusCode, Value)> {
        let web = self.web();
        let id = self.client_id()?;
        let Some(secret) = self.secrets.oidc_client_secret.as_deref() else {
            let form = token_form(flow, code, &[("client_id", id)]);
            return web.send(endpoint, None, Some(form)).await;
        };
        let authorization = basic_authorization(id, secret);
        let form = token_form(flow, code, &[]);
        let (status, body) = web.send(endpoint, Some(authorization), Some(form)).await?;
        let is_client_refused = status.is_client_error() && body["error"] != "invalid_grant";
        if !is_client_refused {
            return Ok((status, body));
        }
        let form = token_form(flow, code, &[("client_id", id), ("client_secret", secret)]);
        web.send(endpoint, None, Some(form)).await
    }

    fn person(&self, claims: &Value) -> Person {
        let email = self.field(claims, "email", "email");
        // `email_verified` says nothing of an address that is mapped from another claim.
        let is_standard_email = email.as_deref() == claims["email"].as_str();
        let is_verified = claims["email_verified"] == true || claims["email_verified"] == "true";
        Person {
            subject: claims["sub"].as_str().unwrap_or_default().into(),
            username: self.field(claims, "username", "preferred_username"),
            email,
            email_verified: is_standard_email && is_verified,
            full_name: self.field(claims, "full_name", "name"),
            groups: self.groups(claims),
            group_dns: Vec::new(),
        }
    }

    /// The text of the claim that the field is mapped to, or else of the fallback claim.
    fn field(&self, claims: &Value, field: &str, fallback: &str) -> Option<String> {
        let mapped_name = self.settings.attribute_mapping.get(field);
        let mapped = mapped_name.and_then(|name| claim(claims, name).as_str());
        mapped.or(claims[fallback].as_str()).map(str::to_owned)
    }

    fn groups(&self, claims: &Value) -> Vec<String> {
        let lists = match self.settings.attribute_mapping.get("groups") {
            Some(name) => vec![claim(claims, name)],
            None => ["groups", "roles", "memberOf", "group"]
                .map(|name| &claims[name])
                .into(),
        };
        lists
            .into_iter()
            .flat_map(one_or_many)
            .filter_map(Value::as_str)
            .map(str::to_owned)
            .collect()
    }

    fn client_id(&self) -> Result<&str> {
        self.settings
            .oidc_client_id
            .as_deref()
            .ok_or_else(|| Cause::Incomplete.because("oidc_client_id is not set"))
    }

    fn web(&self) -> Web<'_> {
        Web {
            reach: self.reach,
            authorities: self.secrets.oidc_tls_ca_cert.as_ref(),
        }
    }
}

/// By its whole name, or by a dotted path like Keycloak's `realm_access.roles`.
fn claim<'a>(claims: &'a Value, name: &str) -> &'a Value {
    claims
        .get(name)
        .unwrap_or_else(|| name.split('.').fold(claims, |inside, step| &inside[step]))
}

/// `openid`, then the other scopes that the settings name.
fn scope(settings: &ProviderSettings) -> String {
    let configured = settings.oidc_scopes.as_deref().unwrap_or_default();
    let mut scopes = vec!["openid"];
    scopes.extend(
        configured
            .split_whitespace()
            .filter(|scope| *scope != "openid"),
    );
    scopes.join(" ")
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
