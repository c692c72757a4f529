//! A server with one provider, `p`, through which a test signs people in.

use super::provider::{Callback, Habits, Provider};
use crate::model::Account;
use crate::tests::prelude::*;

pub struct Sso {
    pub rig: Rig,
    pub provider: Provider,
    pub root: Client,
    /// The provider's address in the API.
    pub path: String,
}

impl Sso {
    pub async fn new(engine: Engine) -> Self {
        Self::with(engine, "upstream = 'UPSTREAM'").await
    }

    pub async fn with(engine: Engine, settings: &str) -> Self {
        let rig = Rig::with(engine, &format!("{settings}\n{NO_LIMIT}")).await;
        let provider = Provider::start(rig.clock.clone()).await;
        let root = rig.api("alice").await;
        let made = root.call("POST /auth/sso/providers", provider.settings("p"));
        let made = made.await.expect(201).json();
        let path = format!("/auth/sso/providers/{}", made["id"].as_str().unwrap());
        Self {
            rig,
            provider,
            root,
            path,
        }
    }

    pub async fn change(&self, fields: Value) {
        let route = format!("PATCH {}", self.path);
        self.root.call(&route, fields).await.expect(200);
    }

    pub async fn set_extra(&self, extra: Value) {
        self.change(json!({ "extra_settings": extra })).await;
    }

    /// Has the provider call itself `issuer`, and Doorward expect `configured`. Every address that
    /// is dialled stays the provider's own, on loopback.
    pub async fn pose_as(&self, issuer: &str, configured: &str) {
        self.provider.behave(Habits {
            discovery: json!({ "issuer": issuer }),
            ..Habits::default()
        });
        let url = format!("{}/.well-known/openid-configuration", self.provider.url());
        let fields = json!({ "oidc_issuer": configured, "oidc_discovery_url": url });
        self.change(fields).await;
    }

    /// What the test button says.
    pub async fn verdict(&self) -> String {
        let route = format!("POST {}/test", self.path);
        let reply = self.root.call(&route, Value::Null).await.expect(200);
        reply.json()["message"].as_str().unwrap().into()
    }

    pub async fn begin(&self, browser: &Client, claims: Value) -> Callback {
        let sent = browser.submit("/_doorward/sso", &[("provider", "p")]).await;
        self.provider
            .authorize(sent.expect(303).header("location"), claims)
    }

    pub async fn sign_in_with(&self, browser: &Client, claims: Value) -> Reply {
        let callback = self.begin(browser, claims).await;
        browser.open(&callback.target()).await
    }

    pub async fn sign_in(&self, claims: Value) -> Reply {
        self.sign_in_with(&self.rig.client(), claims).await
    }

    /// What the app answers a browser after this sign-in.
    pub async fn app_status(&self, claims: Value) -> u16 {
        let browser = self.rig.client();
        self.sign_in_with(&browser, claims).await;
        browser.get("/").await.status
    }

    pub async fn account(&self, name: &str) -> Account {
        self.rig.identity().accounts.named(name).await.unwrap()
    }
}

/// The claims of someone with a verified address at example.com, with `more` in place of theirs.
pub fn person(name: &str, more: Value) -> Value {
    let mut claims = json!({
        "sub": name,
        "preferred_username": name,
        "email": format!("{name}@example.com"),
        "email_verified": true,
    });
    for (name, value) in more.as_object().unwrap() {
        claims[name] = value.clone();
    }
    claims
}
