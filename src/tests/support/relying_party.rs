//! An app that signs people in through Doorward. It shares no code with the provider.

use std::collections::BTreeMap;

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::signature::{RSA_PKCS1_2048_8192_SHA256, RsaPublicKeyComponents};
use base64::Engine as _;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};

use super::client::Request;
use super::openid::ISSUER;
use crate::tests::prelude::*;

pub const STATE: &str = "the state & more";
pub const NONCE: &str = "the-nonce";
/// This pair is the example of RFC 7636.
pub const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
pub const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";

/// Parameters that replace the usual ones of the same name. An empty value leaves one out.
pub type Overrides<'a> = &'a [(&'a str, &'a str)];

#[derive(Clone)]
pub struct RelyingParty {
    /// Its own way to the provider, without a browser's cookies.
    pub http: Client,
    pub id: String,
    /// Without one it is public, and sends PKCE.
    pub secret: Option<String>,
    pub redirect_uri: String,
}

/// The query with which a browser was sent back to a client.
#[derive(Debug)]
pub struct Callback(BTreeMap<String, String>);

/// A token whose signature has been verified.
#[derive(Debug)]
pub struct Jwt {
    pub header: Value,
    pub claims: Value,
}

impl RelyingParty {
    /// The same client, talking to another node.
    pub fn at(&self, node: &Client) -> Self {
        Self {
            http: self.http.at(node),
            ..self.clone()
        }
    }

    /// The parameters of a request for the scope `openid`, with [`STATE`] and [`NONCE`].
    pub fn parameters<'a>(&'a self, overrides: Overrides<'a>) -> Vec<(&'a str, &'a str)> {
        let mut usual = vec![
            ("response_type", "code"),
            ("client_id", self.id.as_str()),
            ("redirect_uri", self.redirect_uri.as_str()),
            ("scope", "openid"),
            ("state", STATE),
            ("nonce", NONCE),
        ];
        if self.secret.is_none() {
            usual.push(("code_challenge", CHALLENGE));
            usual.push(("code_challenge_method", "S256"));
        }
        overridden(usual, overrides)
    }

    /// The path and query to which the client sends a browser.
    pub fn authorization(&self, overrides: Overrides<'_>) -> String {
        with_query("/_doorward/oauth/authorize", &self.parameters(overrides))
    }

    /// The first reply that is a page, or that leads away from the provider.
    pub async fn authorize(&self, browser: &Client, overrides: Overrides<'_>) -> Reply {
        let reply = browser.open(&self.authorization(overrides)).await;
        follow(browser, reply).await
    }

    /// Reads a reply that must send the browser back to this client.
    #[track_caller]
    pub fn callback(&self, reply: &Reply) -> Callback {
        assert!(matches!(reply.status, 302 | 303), "no redirect: {reply:?}");
        let location = reply.header("location");
        let (address, query) = location.split_once('?').expect(location);
        assert_eq!(Some(address), self.redirect_uri.split('?').next());
        let pairs = form_urlencoded::parse(query.as_bytes()).into_owned();
        Callback(pairs.collect())
    }

    pub async fn code(&self, browser: &Client, overrides: Overrides<'_>) -> String {
        let reply = self.authorize(browser, overrides).await;
        self.callback(&reply).code().into()
    }

    /// Posts to `token`, `revoke`, `introspect` or `device`, as this client: by Basic if it has a
    /// secret.
    pub fn post(&self, endpoint: &str, fields: &[(&str, &str)]) -> Request {
        let request = self.http.post(&format!("/_doorward/oauth/{endpoint}"));
        let Some(secret) = &self.secret else {
            let usual = vec![("client_id", self.id.as_str())];
            return request.form(&overridden(usual, fields));
        };
        let basic = BASE64_STANDARD.encode(format!("{}:{secret}", self.id));
        request
            .header("authorization", &format!("Basic {basic}"))
            .form(fields)
    }

    pub fn redeem(&self, code: &str, overrides: Overrides<'_>) -> Request {
        let mut usual = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", self.redirect_uri.as_str()),
        ];
        if self.secret.is_none() {
            usual.push(("code_verifier", VERIFIER));
        }
        self.post("token", &overridden(usual, overrides))
    }

    /// The whole code flow, for a browser that is signed in. Returns the token response.
    pub async fn sign_in(&self, browser: &Client, overrides: Overrides<'_>) -> Value {
        let code = self.code(browser, overrides).await;
        self.redeem(&code, &[]).await.expect(200).json()
    }

    /// `tokens` is a token response, here and below.
    pub fn refresh(&self, tokens: &Value) -> Request {
        let token = tokens["refresh_token"].as_str().expect("a refresh token");
        let fields = [("grant_type", "refresh_token"), ("refresh_token", token)];
        self.post("token", &fields)
    }

    pub fn userinfo(&self, tokens: &Value) -> Request {
        let bearer = self.http.bearer(&tokens["access_token"]);
        bearer.get("/_doorward/oauth/userinfo")
    }

    pub async fn introspect(&self, token: &Value) -> Value {
        let fields = [("token", token.as_str().unwrap())];
        self.post("introspect", &fields).await.expect(200).json()
    }

    /// The claims of the ID token, once its signature, issuer and audience have been checked.
    pub async fn id_token(&self, tokens: &Value) -> Value {
        let token = tokens["id_token"].as_str().expect("an ID token");
        let claims = verify(&self.http, token).await.claims;
        assert_eq!(claims["iss"], ISSUER);
        let audience = &claims["aud"];
        assert!(*audience == json!(self.id) || *audience == json!([self.id]));
        claims
    }
}

impl Callback {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    #[track_caller]
    pub fn code(&self) -> &str {
        self.get("code").unwrap_or_else(|| panic!("{self:?}"))
    }

    #[track_caller]
    pub fn error(&self) -> &str {
        assert_eq!(self.get("code"), None);
        self.get("error").unwrap_or_else(|| panic!("{self:?}"))
    }
}

/// Checks a token's signature against the keys that `http` finds published.
pub async fn verify(http: &Client, token: &str) -> Jwt {
    let key_set = http.get("/_doorward/jwks.json").await.expect(200).json();
    verify_with(&key_set, token).expect("no published key signed the token")
}

/// `None` unless the key that the token names is in the set, and signed it by RS256.
pub fn verify_with(key_set: &Value, token: &str) -> Option<Jwt> {
    let decode = |text: &str| BASE64_URL_SAFE_NO_PAD.decode(text).ok();
    let (message, signature) = token.rsplit_once('.')?;
    let (header, claims) = message.split_once('.')?;
    let header: Value = serde_json::from_slice(&decode(header)?).ok()?;
    let claims: Value = serde_json::from_slice(&decode(claims)?).ok()?;
    let keys = key_set["keys"].as_array()?;
    let key = keys.iter().find(|key| key["kid"] == header["kid"])?;
    let key = RsaPublicKeyComponents {
        n: decode(key["n"].as_str()?)?,
        e: decode(key["e"].as_str()?)?,
    };
    let signature = decode(signature)?;
    key.verify(&RSA_PKCS1_2048_8192_SHA256, message.as_bytes(), &signature)
        .ok()?;
    (header["alg"] == "RS256").then_some(Jwt { header, claims })
}

/// What `at_hash` must be for that access token.
pub fn half_hash(token: &str) -> String {
    let hash = digest(&SHA256, token.as_bytes());
    BASE64_URL_SAFE_NO_PAD.encode(&hash.as_ref()[..16])
}

/// Follows redirects for as long as they stay at the provider.
pub async fn follow(browser: &Client, mut reply: Reply) -> Reply {
    for _ in 0..10 {
        let location = reply.header("location");
        let target = location.strip_prefix(ISSUER).unwrap_or(location);
        if !target.starts_with('/') {
            return reply;
        }
        reply = browser.open(target).await;
    }
    panic!("the redirects go round in a circle: {reply:?}");
}

/// Fills in the sign-in page that `page` must be, and follows where that leads.
pub async fn sign_in_on(browser: &Client, page: &Reply, name: &str) -> Reply {
    assert!(page.text.contains("name=\"password\""), "{page:?}");
    let typed = [("username", name), ("password", PASSWORD)];
    submit_page(browser, page, "/_doorward/login", &typed).await
}

/// Posts the hidden fields of the page's first form with those that are `typed`, and follows where
/// that leads.
pub async fn submit_page(
    browser: &Client,
    page: &Reply,
    target: &str,
    typed: &[(&str, &str)],
) -> Reply {
    let hidden = hidden_fields(page);
    let mut fields: Vec<(&str, &str)> = hidden
        .iter()
        .map(|(name, value)| (name.as_str(), value.as_str()))
        .collect();
    fields.extend(typed);
    let reply = browser.post(target).form(&fields).await;
    follow(browser, reply).await
}

/// The hidden fields of the page's first form that have a value.
pub fn hidden_fields(page: &Reply) -> Vec<(String, String)> {
    let attribute = |tag: &str, name: &str| {
        let (_, rest) = tag.split_once(&format!(" {name}=\""))?;
        rest.split('"').next().map(unescape)
    };
    let form = page.text.split("</form>").next().unwrap_or_default();
    form.split("<input")
        .filter_map(|rest| rest.split('>').next())
        .filter(|tag| tag.contains("type=\"hidden\""))
        .filter_map(|tag| attribute(tag, "name").zip(attribute(tag, "value")))
        .collect()
}

fn unescape(html: &str) -> String {
    html.replace("&#34;", "\"")
        .replace("&#39;", "'")
        .replace("&#60;", "<")
        .replace("&#62;", ">")
        .replace("&#38;", "&")
}

pub fn with_query(path: &str, parameters: &[(&str, &str)]) -> String {
    let query = form_urlencoded::Serializer::new(String::new())
        .extend_pairs(parameters)
        .finish();
    format!("{path}?{query}")
}

/// The code of the OAuth error that the reply must be.
#[track_caller]
pub fn oauth_error(reply: &Reply) -> String {
    assert!(matches!(reply.status, 400 | 401), "{reply:?}");
    assert!(reply.header("content-type").starts_with("application/json"));
    reply.json()["error"].as_str().unwrap().into()
}

fn overridden<'a>(
    mut usual: Vec<(&'a str, &'a str)>,
    overrides: Overrides<'a>,
) -> Vec<(&'a str, &'a str)> {
    usual.retain(|(name, _)| overrides.iter().all(|(other, _)| other != name));
    usual.extend(overrides.iter().filter(|(_, value)| !value.is_empty()));
    usual
}
