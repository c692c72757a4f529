//! A small OpenID Connect provider inside the test's process, on the rig's clock. It issues an ID
//! token with whatever claims the test gives it.

use std::collections::HashMap;
use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use axum::extract::State;
use axum::response::{IntoResponse, Redirect, Response};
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
    habits: Mutex<Habits>,
}

/// Where the provider departs from the plainest one.
#[derive(Default)]
pub struct Habits {
    /// Fields that replace or join those of the discovery document.
    pub discovery: Value,
    /// The status and the claims of userinfo, which is offered only if this is set.
    pub userinfo: Option<(u16, Value)>,
    pub signs_userinfo: bool,
    /// What the token endpoint says to every request.
    pub token_error: Option<Value>,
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
            habits: Mutex::default(),
        });
        let routes = Router::new()
            .route("/.well-known/openid-configuration", get(discovery))
            .route(
                "/moved",
                get(async || Redirect::to("/.well-known/openid-configuration")),
            )
            .route("/circle", get(async || Redirect::to("/circle")))
            .route("/away", get(async || Redirect::to("http://localhost/")))
            .route("/userinfo", get(userinfo))
            .route("/keys", get(keys))
            .route("/token", post(token))
            .with_state(issuer.clone());
        let server = tokio::spawn(async move { axum::serve(listener, routes).await.unwrap() });
        Self {
            issuer,
            _server: AbortOnDropHandle::new(server),
        }
    }

    pub fn url(&self) -> &str {
        &self.issuer.url
    }

    pub fn sign(&self, claims: &Value) -> String {
        self.issuer.sign(claims)
    }

    pub fn behave(&self, habits: Habits) {
        *self.issuer.habits.lock() = habits;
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
        if claims["iss"].is_null() {
            claims["iss"] = self.discovery()["issuer"].take();
        }
        claims["aud"] = json!(request["client_id"]);
        claims["nonce"] = json!(request["nonce"]);
        claims["iat"] = json!(now);
        claims["exp"] = json!(now + 300);
        self.sign(&claims)
    }

    fn discovery(&self) -> Value {
        let url = &self.url;
        let habits = self.habits.lock();
        let mut document = json!({
            "issuer": url,
            "authorization_endpoint": format!("{url}/authorize"),
            "token_endpoint": format!("{url}/token"),
            "jwks_uri": format!("{url}/keys"),
            "userinfo_endpoint": habits.userinfo.as_ref().map(|_| format!("{url}/userinfo")),
        });
        for (name, value) in habits.discovery.as_object().into_iter().flatten() {
            document[name] = value.clone();
        }
        document
    }

    fn sign(&self, claims: &Value) -> String {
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
    Json(issuer.discovery())
}

async fn userinfo(State(issuer): State<Arc<Issuer>>) -> Response {
    let habits = issuer.habits.lock();
    let (status, claims) = habits.userinfo.clone().unwrap();
    if habits.signs_userinfo {
        let headers = [("content-type", "application/jwt; charset=utf-8")];
        return (headers, issuer.sign(&claims)).into_response();
    }
    (StatusCode::from_u16(status).unwrap(), Json(claims)).into_response()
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
    if let Some(error) = issuer.habits.lock().token_error.clone() {
        return (StatusCode::BAD_REQUEST, Json(error));
    }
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
    let tokens = json!({ "id_token": id_token, "access_token": "access" });
    (StatusCode::OK, Json(tokens))
}

fn parameters(encoded: &str) -> Parameters {
    form_urlencoded::parse(encoded.as_bytes())
        .into_owned()
        .collect()
}
