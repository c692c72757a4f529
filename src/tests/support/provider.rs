//! A small OpenID Connect provider inside the test's process, on the rig's clock. It issues an ID
//! token with whatever claims the test gives it.

use std::collections::HashMap;
use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use axum::extract::State;
use axum::routing::{get, post};
use axum::{Json, Router};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64URL;
use http::StatusCode;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use crate::model::{Clock, Secret};

type Parameters = HashMap<String, String>;

pub struct Provider {
    issuer: Arc<Issuer>,
    _server: AbortOnDropHandle<()>,
}

/// What the provider sends a browser back with.
pub struct Callback {
    pub redirect_uri: String,
    pub state: String,
    pub code: String,
}

struct Issuer {
    url: String,
    key: EcdsaKeyPair,
    clock: Arc<dyn Clock>,
    /// By their codes, each of which works once.
    authorizations: Mutex<HashMap<String, Authorization>>,
}

struct Authorization {
    request: Parameters,
    claims: Value,
}

impl Provider {
    pub async fn start(clock: Arc<dyn Clock>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let issuer = Arc::new(Issuer {
            url: format!("http://{}", listener.local_addr().unwrap()),
            key: EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap(),
            clock,
            authorizations: Mutex::default(),
        });
        let routes = Router::new()
            .route("/.well-known/openid-configuration", get(discovery))
            .route("/keys", get(keys))
            .route("/token", post(token))
            .with_state(issuer.clone());
        let server = tokio::spawn(async move { axum::serve(listener, routes).await.unwrap() });
        Self {
            issuer,
            _server: AbortOnDropHandle::new(server),
        }
    }

    /// A body for `POST /auth/sso/providers`.
    pub fn settings(&self, slug: &str) -> Value {
        json!({
            "name": slug,
            "slug": slug,
            "protocol": "oidc",
            "status": "active",
            "oidc_issuer": self.issuer.url,
            "oidc_client_id": "doorward",
        })
    }

    /// Stands for a person who signs in at `authorize_url`. `claims` go into their ID token, and
    /// need a `sub`.
    pub fn authorize(&self, authorize_url: &str, claims: Value) -> Callback {
        let (endpoint, query) = authorize_url.split_once('?').unwrap();
        assert_eq!(endpoint, format!("{}/authorize", self.issuer.url));
        let request = parameters(query);
        let callback = Callback {
            redirect_uri: request["redirect_uri"].clone(),
            state: request["state"].clone(),
            code: Secret::generate().expose().into(),
        };
        let mut authorizations = self.issuer.authorizations.lock();
        authorizations.insert(callback.code.clone(), Authorization { request, claims });
        callback
    }
}

impl Callback {
    /// The path and query that the browser asks for.
    pub fn target(&self) -> String {
        let url = url::Url::parse(&self.redirect_uri).unwrap();
        format!("{}?state={}&code={}", url.path(), self.state, self.code)
    }
}

impl Issuer {
    fn id_token(&self, authorization: Authorization) -> String {
        let Authorization {
            request,
            mut claims,
        } = authorization;
        let now = self.clock.now().seconds();
        claims["iss"] = json!(self.url);
        claims["aud"] = json!(request["client_id"]);
        claims["nonce"] = json!(request["nonce"]);
        claims["iat"] = json!(now);
        claims["exp"] = json!(now + 300);
        let header = BASE64URL.encode(r#"{"alg":"ES256"}"#);
        let payload = BASE64URL.encode(claims.to_string());
        let message = format!("{header}.{payload}");
        let signature = self
            .key
            .sign(&SystemRandom::new(), message.as_bytes())
            .unwrap();
        format!("{message}.{}", BASE64URL.encode(signature))
    }
}

async fn discovery(State(issuer): State<Arc<Issuer>>) -> Json<Value> {
    let url = &issuer.url;
    Json(json!({
        "issuer": url,
        "authorization_endpoint": format!("{url}/authorize"),
        "token_endpoint": format!("{url}/token"),
        "jwks_uri": format!("{url}/keys"),
    }))
}

async fn keys(State(issuer): State<Arc<Issuer>>) -> Json<Value> {
    let (x, y) = issuer.key.public_key().as_ref()[1..].split_at(32);
    let key = json!({
        "kty": "EC",
        "crv": "P-256",
        "x": BASE64URL.encode(x),
        "y": BASE64URL.encode(y),
    });
    Json(json!({ "keys": [key] }))
}

async fn token(State(issuer): State<Arc<Issuer>>, body: String) -> (StatusCode, Json<Value>) {
    let form = parameters(&body);
    let challenge = BASE64URL.encode(digest(&SHA256, form["code_verifier"].as_bytes()));
    let authorization = issuer.authorizations.lock().remove(&form["code"]);
    let authorization = authorization.filter(|Authorization { request, .. }| {
        request["code_challenge"] == challenge && request["redirect_uri"] == form["redirect_uri"]
    });
    let Some(authorization) = authorization else {
        let error = json!({ "error": "invalid_grant" });
        return (StatusCode::BAD_REQUEST, Json(error));
    };
    let id_token = issuer.id_token(authorization);
    (StatusCode::OK, Json(json!({ "id_token": id_token })))
}

fn parameters(encoded: &str) -> Parameters {
    form_urlencoded::parse(encoded.as_bytes())
        .into_owned()
        .collect()
}
