//! A sign-in by OpenID Connect.
//!
//! Discovery and keys are fetched for each sign-in, so a rotated key works at once and no error is
//! remembered.

use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::claims::Claims;
pub(crate) use super::id_token::{Ended, Logout};
use super::id_token::{
    check_claims, check_logout, check_signed_userinfo, merge_userinfo, one_or_many,
};
use super::issuer::Issuer;
use super::oauth::{Client, Flow};
use super::signature;
use crate::model::{Assertion, Timestamp};
use crate::outside::dial::{Cause, Result, in_time};
use crate::outside::server_time::server_time;

const MOST_LOGOUT_BYTES: usize = 16_384;

pub(crate) struct Oidc<'a>(pub Client<'a>);

#[derive(Deserialize, Serialize)]
pub(crate) struct Discovery {
    issuer: String,
    authorization_endpoint: String,
    token_endpoint: String,
    jwks_uri: String,
    userinfo_endpoint: Option<String>,
    #[serde(default, skip_serializing)]
    scopes_supported: Value,
    #[serde(default, skip_serializing)]
    id_token_signing_alg_values_supported: Value,
    /// Only AD FS has this.
    #[serde(default, skip_serializing)]
    access_token_issuer: Value,
}

impl Discovery {
    fn issuer(&self) -> Issuer<'_> {
        Issuer(&self.issuer)
    }

    /// A provider need not list its scopes, and none lists those that name a resource by a URI.
    fn check_scopes(&self, scopes: &[&str]) -> Result<()> {
        let listed = texts(&self.scopes_supported);
        let mut named = scopes.iter().filter(|scope| !scope.contains(':'));
        match named.find(|scope| **scope != "openid" && !listed.contains(scope)) {
            Some(scope) if !listed.is_empty() => Err(Cause::UnlistedScope.because(format!(
                "take {scope} out of oidc_scopes, or add it at the provider, which lists: {}",
                listed.join(" ")
            ))),
            _ => Ok(()),
        }
    }

    fn check_algorithms(&self) -> Result<()> {
        let listed = texts(&self.id_token_signing_alg_values_supported);
        if listed.is_empty() || listed.iter().any(|name| signature::is_accepted(name)) {
            return Ok(());
        }
        Err(Cause::BadToken.because(format!(
            "it signs only with {}; give it a signing key",
            listed.join(" ")
        )))
    }
}

impl Oidc<'_> {
    pub async fn test(&self) -> Result<Discovery> {
        in_time(async {
            let discovery = self.discover().await?;
            self.0.id()?;
            discovery.check_algorithms()?;
            let keys = self.0.web().document(&discovery.jwks_uri).await?;
            if keys["keys"].get(0).is_none() {
                return Err(Cause::Nonsense.because("it publishes no signing key"));
            }
            discovery.check_scopes(&self.scopes())?;
            self.0.test_credentials(&discovery.token_endpoint).await?;
            Ok(discovery)
        })
        .await
    }

    pub async fn authorize_url(&self, flow: &Flow) -> Result<String> {
        let discovery = in_time(self.discover()).await?;
        let endpoint = &discovery.authorization_endpoint;
        let scope = self.scopes().join(" ");
        let mut url = self.0.authorize_url(endpoint, &scope, flow)?;
        url.query_pairs_mut()
            .append_pair("nonce", flow.nonce.expose());
        Ok(url.into())
    }

    /// `from` is the issuer that the redirect named, if it named one.
    pub async fn finish(
        &self,
        flow: &Flow,
        code: &str,
        from: Option<&str>,
        now: Timestamp,
    ) -> Result<Assertion> {
        in_time(async {
            let discovery = self.discover().await?;
            let issuer = discovery.issuer();
            if from.is_some_and(|from| !issuer.may_be(from)) {
                return Err(Cause::BadToken
                    .because("the code comes from another issuer, and was not sent on"));
            }
            let tokens = self.0.redeem(&discovery.token_endpoint, flow, code).await?;
            let id_token = tokens["id_token"]
                .as_str()
                .ok_or_else(|| Cause::BadToken.because("there is none"))?;
            let keys = self.0.web().document(&discovery.jwks_uri).await?;
            let mut claims = signature::verify(id_token, &keys)?;
            check_claims(&claims, issuer, self.0.id()?, &flow.nonce, now)?;
            if let Some(access_token) = tokens["access_token"].as_str() {
                claims = self
                    .with_userinfo(claims, access_token, &discovery, &keys)
                    .await?;
            }
            Ok(self.read(&claims).assertion(issuer))
        })
        .await
    }

    pub async fn logout(&self, token: &str, now: Timestamp) -> Result<Logout> {
        if !(1..=MOST_LOGOUT_BYTES).contains(&token.len()) {
            return Err(Cause::BadToken.because("it is missing, or too long"));
        }
        in_time(async {
            let discovery = self.discover().await?;
            let keys = self.0.web().document(&discovery.jwks_uri).await?;
            let claims = signature::verify(token, &keys)?;
            check_logout(&claims, discovery.issuer(), self.0.id()?, now)
        })
        .await
    }

    /// What the provider's clock shows.
    pub async fn server_time(&self) -> Option<Timestamp> {
        let url = self.discovery_url().ok()?;
        let reply = in_time(self.0.web().send(&url, None, None)).await.ok()?;
        server_time(&reply.headers)
    }

    fn named_issuer(&self) -> Option<&str> {
        let issuer = self.0.settings.oidc_issuer.as_deref()?;
        Some(issuer.trim_end_matches('/'))
    }

    fn discovery_url(&self) -> Result<String> {
        match (&self.0.settings.oidc_discovery_url, self.named_issuer()) {
            (Some(url), _) => Ok(url.clone()),
            (None, Some(issuer)) => Ok(format!("{issuer}/.well-known/openid-configuration")),
            (None, None) => Err(Cause::Incomplete.because("oidc_issuer is not set")),
        }
    }

    async fn discover(&self) -> Result<Discovery> {
        let issuer = self.named_issuer();
        let url = self.discovery_url()?;
        let document = self.0.web().document(&url).await?;
        let discovery: Discovery =
            serde_json::from_value(document).map_err(|error| Cause::Nonsense.because(error))?;
        if issuer.is_some_and(|issuer| !discovery.issuer().is_meant_by(issuer)) {
            let why = format!("it calls itself {}", discovery.issuer);
            return Err(Cause::WrongIssuer.because(why));
        }
        Ok(discovery)
    }

    /// The ID token's claims, and those that userinfo adds.
    async fn with_userinfo(
        &self,
        claims: Value,
        access_token: &str,
        discovery: &Discovery,
        keys: &Value,
    ) -> Result<Value> {
        let Some(url) = &discovery.userinfo_endpoint else {
            return Ok(claims);
        };
        let authorization = format!("Bearer {access_token}");
        let reply = self.0.web().send(url, Some(authorization), None).await?;
        let status = reply.status;
        if matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) {
            // The userinfo of AD FS never holds more than the subject.
            if self.is_complete(&claims) || discovery.access_token_issuer.is_string() {
                return Ok(claims);
            }
            return Err(Cause::Nonsense.because(format!(
                "{url} answered {status}, and the ID token lacks the address or the groups"
            )));
        }
        let userinfo = match reply.jwt() {
            Some(token) => {
                let userinfo = signature::verify(token, keys)?;
                check_signed_userinfo(&userinfo, discovery.issuer(), self.0.id()?)?;
                userinfo
            }
            None => reply.into_object(url)?,
        };
        merge_userinfo(claims, userinfo)
    }

    /// Whether these claims hold all that the provider's settings rely on.
    fn is_complete(&self, claims: &Value) -> bool {
        let claims = self.read(claims);
        let extra = &self.0.secrets.extra_settings;
        let needs_groups =
            !self.0.settings.role_mapping.is_empty() || !extra.required_groups.is_empty();
        let has_address = extra.email_optional || claims.email().is_some();
        has_address && (!needs_groups || claims.has_group_claim())
    }

    fn read<'a>(&'a self, all: &'a Value) -> Claims<'a> {
        let settings = self.0.settings;
        Claims { all, settings }
    }

    /// `openid`, then the other scopes that the settings name.
    fn scopes(&self) -> Vec<&str> {
        let configured = self.0.settings.oidc_scopes.as_deref().unwrap_or_default();
        let others = configured.split_whitespace().filter(|it| *it != "openid");
        ["openid"].into_iter().chain(others).collect()
    }
}

fn texts(list: &Value) -> Vec<&str> {
    one_or_many(list).iter().filter_map(Value::as_str).collect()
}
