//! OpenID Connect's authorization-code flow, with PKCE.
//!
//! Discovery and keys are fetched for each sign-in, so a rotated key works at once and no error is remembered.

use aws_lc_rs::digest;
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use http::StatusCode;
use jsonwebtoken::{AlgorithmFamily, DecodingKey, Validation};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::dial::{Cause, Reach, Result, in_time};
use super::web::Web;
use crate::model::{Person, ProviderSecrets, ProviderSettings, Secret, Timestamp, is_safe_jwt};

/// How far the provider's clock may be off, in seconds.
const SKEW: f64 = 60.0;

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
            keys["keys"]
                .get(0)
                .ok_or_else(|| Cause::Nonsense.because("it publishes no signing key"))?;
            Ok(discovery)
        })
        .await
    }

    pub async fn authorize_url(&self, flow: &Flow) -> Result<String> {
        let discovery = in_time(self.discover()).await?;
        let url = url::Url::parse(&discovery.authorization_endpoint)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"));
        let mut url = url.ok_or_else(|| {
            Cause::Nonsense.because("its authorization_endpoint is no web address")
        })?;
        let asked = self
            .settings
            .oidc_scopes
            .as_deref()
            .unwrap_or_default()
            .split_whitespace()
            .filter(|scope| *scope != "openid");
        url.query_pairs_mut().extend_pairs([
            ("client_id", self.client_id()?),
            ("response_type", "code"),
            (
                "scope",
                &["openid"]
                    .into_iter()
                    .chain(asked)
                    .collect::<Vec<_>>()
                    .join(" "),
            ),
            ("redirect_uri", &flow.redirect_uri),
            ("state", flow.state.expose()),
            ("nonce", flow.nonce.expose()),
            (
                "code_challenge",
                &BASE64_URL_SAFE_NO_PAD.encode(digest::digest(
                    &digest::SHA256,
                    flow.verifier.expose().as_bytes(),
                )),
            ),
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
            let mut claims = verified(id_token, &self.web().get(&discovery.jwks_uri, None).await?)?;
            check(
                &claims,
                &discovery.issuer,
                self.client_id()?,
                &flow.nonce,
                now,
            )
            .map_err(|why| Cause::BadToken.because(why))?;
            if let (Some(url), Some(access)) = (
                &discovery.userinfo_endpoint,
                tokens["access_token"].as_str(),
            ) {
                claims = merged(
                    claims,
                    self.web()
                        .get(url, Some(format!("Bearer {access}")))
                        .await?,
                )?;
            }
            Ok(self.person(&claims))
        })
        .await
    }

    async fn discover(&self) -> Result<Discovery> {
        let issuer = self
            .settings
            .oidc_issuer
            .as_deref()
            .map(|issuer| issuer.trim_end_matches('/'));
        let well_known = || Some(format!("{}/.well-known/openid-configuration", issuer?));
        let url = self
            .settings
            .oidc_discovery_url
            .clone()
            .or_else(well_known)
            .ok_or_else(|| Cause::Incomplete.because("oidc_issuer is not set"))?;
        let found: Discovery = serde_json::from_value(self.web().get(&url, None).await?)
            .map_err(|error| Cause::Nonsense.because(error))?;
        match issuer {
            Some(issuer) if issuer != found.issuer.trim_end_matches('/') => {
                Err(Cause::WrongIssuer.because(format!("it calls itself {}", found.issuer)))
            }
            _ => Ok(found),
        }
    }

    /// The secret goes as Basic, and in the form if that is refused. Refusing a client does not spend the code.
    async fn redeem(&self, discovery: &Discovery, flow: &Flow, code: &str) -> Result<Value> {
        let (id, secret) = (
            self.client_id()?,
            self.secrets.oidc_client_secret.as_deref(),
        );
        let ask = async |authorization, more: &[(&str, &str)]| {
            let fields = [
                ("grant_type", "authorization_code"),
                ("code", code),
                ("redirect_uri", &flow.redirect_uri),
                ("code_verifier", flow.verifier.expose()),
            ];
            let form = form_urlencoded::Serializer::new(String::new())
                .extend_pairs(fields)
                .extend_pairs(more)
                .finish();
            self.web()
                .send(&discovery.token_endpoint, authorization, Some(form))
                .await
        };
        let encoded =
            |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
        let mut answer = match secret {
            Some(secret) => {
                ask(
                    Some(format!(
                        "Basic {}",
                        BASE64_STANDARD.encode(format!("{}:{}", encoded(id), encoded(secret)))
                    )),
                    &[],
                )
                .await?
            }
            None => ask(None, &[("client_id", id)]).await?,
        };
        if let Some(secret) =
            secret.filter(|_| answer.0.is_client_error() && answer.1["error"] != "invalid_grant")
        {
            answer = ask(None, &[("client_id", id), ("client_secret", secret)]).await?;
        }
        match answer {
            (StatusCode::OK, tokens) if tokens.is_object() => Ok(tokens),
            (status, body) if status.is_client_error() => {
                Err(Cause::Rejected.because(format!("{status}: {}", body["error"])))
            }
            (status, _) => {
                Err(Cause::Nonsense.because(format!("its token endpoint answered {status}")))
            }
        }
    }

    fn person(&self, claims: &Value) -> Person {
        let mapped = |field: &str, usual: &str| {
            let named = self
                .settings
                .attribute_mapping
                .get(field)
                .and_then(|name| claim(claims, name).as_str());
            named.or(claims[usual].as_str()).map(str::to_owned)
        };
        let lists = match self.settings.attribute_mapping.get("groups") {
            Some(name) => vec![claim(claims, name)],
            None => ["groups", "roles", "memberOf", "group"]
                .map(|name| &claims[name])
                .into(),
        };
        let groups = lists.into_iter().flat_map(|list| {
            list.as_array()
                .map_or(std::slice::from_ref(list), Vec::as_slice)
        });
        let email = mapped("email", "email");
        Person {
            subject: claims["sub"].as_str().unwrap_or_default().into(),
            username: mapped("username", "preferred_username"),
            email_verified: email.as_deref() == claims["email"].as_str()
                && (claims["email_verified"] == true || claims["email_verified"] == "true"),
            email,
            full_name: mapped("full_name", "name"),
            groups: groups
                .filter_map(Value::as_str)
                .map(str::to_owned)
                .collect(),
            group_dns: Vec::new(),
        }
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

/// The claims of a token that one of the published keys signed. Shared-secret algorithms and `none` never pass.
fn verified(token: &str, keys: &Value) -> Result<Value> {
    if !is_safe_jwt(token) {
        return Err(Cause::BadToken.because("its header or its claims cannot be read"));
    }
    let header = jsonwebtoken::decode_header(token)
        .map_err(|_| Cause::BadToken.because("its header names no accepted algorithm"))?;
    let mut checks = Validation::new(header.alg);
    (checks.validate_exp, checks.validate_aud) = (false, false);
    let keys = keys["keys"].as_array().into_iter().flatten();
    keys.filter(|key| {
        key["use"] != "enc" && header.kid.as_ref().is_none_or(|kid| key["kid"] == **kid)
    })
    .filter_map(|key| DecodingKey::from_jwk(&serde_json::from_value(key.clone()).ok()?).ok())
    .filter(|key| key.family() != AlgorithmFamily::Hmac)
    .find_map(|key| jsonwebtoken::decode::<Map<String, Value>>(token, &key, &checks).ok())
    .map(|token| token.claims.into())
    .ok_or_else(|| Cause::BadToken.because("no published key signed it"))
}

fn check(
    claims: &Value,
    issuer: &str,
    client: &str,
    nonce: &Secret,
    now: Timestamp,
) -> std::result::Result<(), &'static str> {
    let (now, time) = (now.seconds() as f64, |name: &str| claims[name].as_f64());
    let audience = claims["aud"]
        .as_array()
        .map_or(std::slice::from_ref(&claims["aud"]), Vec::as_slice);
    let party = claims["azp"]
        .as_str()
        .or((audience.len() == 1).then_some(client));
    let faults = [
        (claims["iss"] == issuer, "it has another issuer"),
        (
            audience.iter().any(|name| name == client) && party == Some(client),
            "it is meant for another audience",
        ),
        (
            time("exp").is_some_and(|end| now < end + SKEW),
            "it has expired",
        ),
        (
            time("iat").is_some_and(|start| start <= now + SKEW)
                && time("nbf").is_none_or(|start| start <= now + SKEW),
            "it is not valid yet",
        ),
        (
            claims["nonce"]
                .as_str()
                .is_some_and(|sent| *nonce == sent.into()),
            "its nonce is not this sign-in's",
        ),
        (
            claims["sub"]
                .as_str()
                .is_some_and(|sub| (1..=255).contains(&sub.len()) && !sub.contains('\0')),
            "it names no subject",
        ),
    ];
    faults
        .into_iter()
        .try_for_each(|(holds, why)| holds.then_some(()).ok_or(why))
}

/// The ID token's claims win, and `email_verified` is only believed of the address that it came with.
fn merged(mut signed: Value, mut info: Value) -> Result<Value> {
    if info["sub"] != signed["sub"] {
        return Err(Cause::BadToken.because("userinfo tells of another subject"));
    }
    if signed["email"] != info["email"] {
        let of_other = if signed["email"].is_string() {
            &mut info
        } else {
            &mut signed
        };
        of_other
            .as_object_mut()
            .map(|claims| claims.remove("email_verified"));
    }
    signed
        .as_object()
        .into_iter()
        .flatten()
        .for_each(|(name, value)| info[name] = value.clone());
    Ok(info)
}
