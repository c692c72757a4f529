//! One test for each module of the OpenID Foundation's Basic OP and Config OP plans, under the
//! module's name. They check what the modules check; they are not the Foundation's suite.

use base64::Engine as _;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

use super::prelude::*;
use crate::model::Clock;

on_both_engines!(
    oidcc_server,
    oidcc_codereuse,
    oidcc_codereuse_30seconds,
    oidcc_prompt_login,
    oidcc_refresh_token,
);

const SECOND: Duration = Duration::from_secs(1);
const ELSEWHERE: &str = "https://wiki.test/callback/elsewhere";

/// A confidential client, and a browser in which `alice` has signed in.
struct Scene {
    op: OpenId,
    wiki: RelyingParty,
    browser: Client,
}

impl Scene {
    async fn new(engine: Engine) -> Self {
        let op = OpenId::new(engine).await;
        let wiki = op.wiki();
        let browser = op.browser("alice").await;
        Self { op, wiki, browser }
    }

    fn now(&self) -> i64 {
        self.op.rig.clock.now().seconds()
    }

    async fn discovery(&self) -> Value {
        let reply = self.wiki.http.get("/.well-known/openid-configuration");
        reply.await.expect(200).json()
    }

    async fn authorize(&self, overrides: Overrides<'_>) -> Reply {
        self.wiki.authorize(&self.browser, overrides).await
    }

    /// The checks that every module makes of a flow that succeeds. Returns the token response.
    async fn finish(&self, reply: &Reply) -> Value {
        let callback = self.wiki.callback(reply);
        assert_eq!(callback.get("state"), Some(STATE));
        assert_eq!(callback.get("iss"), Some(ISSUER));
        let reply = self.wiki.redeem(callback.code(), &[]).await.expect(200);
        assert_uncached_json(&reply);
        let tokens = reply.json();
        assert_eq!(tokens["token_type"], "Bearer");
        assert!(tokens["expires_in"].as_i64().unwrap() > 0);

        let claims = self.wiki.id_token(&tokens).await;
        assert_eq!(claims["iat"], self.now());
        assert!(claims["exp"].as_i64().unwrap() > self.now());
        assert_eq!(self.userinfo(&tokens).await["sub"], claims["sub"]);
        tokens
    }

    async fn flow(&self, overrides: Overrides<'_>) -> Value {
        let reply = self.authorize(overrides).await;
        self.finish(&reply).await
    }

    async fn id_token(&self, overrides: Overrides<'_>) -> Value {
        let tokens = self.flow(overrides).await;
        self.wiki.id_token(&tokens).await
    }

    /// No claim may be null or blank.
    async fn userinfo(&self, tokens: &Value) -> Value {
        let claims = self.wiki.userinfo(tokens).await.expect(200).json();
        for (name, value) in claims.as_object().unwrap() {
            assert!(!value.is_null() && value != "", "{name}");
        }
        claims
    }

    async fn userinfo_for(&self, scope: &str) -> Value {
        let tokens = self.flow(&[("scope", scope)]).await;
        self.userinfo(&tokens).await
    }

    async fn assert_is_alice(&self, userinfo: Reply) {
        let userinfo = userinfo.expect(200);
        assert_uncached_json(&userinfo);
        assert_eq!(userinfo.json()["sub"], json!(self.op.rig.id("alice").await));
    }

    /// The error with which the browser is sent back.
    async fn error(&self, overrides: Overrides<'_>) -> String {
        let reply = self.authorize(overrides).await;
        let callback = self.wiki.callback(&reply);
        assert_eq!(callback.get("state"), Some(STATE));
        assert_eq!(callback.get("iss"), Some(ISSUER));
        callback.error().into()
    }

    async fn error_page(&self, overrides: Overrides<'_>) -> String {
        let page = self.authorize(overrides).await.expect(400);
        assert!(page.header("content-type").starts_with("text/html"));
        assert_eq!(page.header("location"), "");
        page.text
    }

    /// A scope that is not advertised is skipped by its module, and must do no harm.
    async fn assert_scope_is_ignored(&self, scope: &str) {
        assert!(!lists(&self.discovery().await["scopes_supported"], scope));
        let claims = self.userinfo_for(&format!("openid {scope}")).await;
        assert_eq!(claims, self.userinfo_for("openid").await);
    }

    async fn assert_signs_in_again(&self, overrides: Overrides<'_>) {
        let first = self.id_token(&[]).await;
        self.op.rig.advance(2 * SECOND);
        let page = self.authorize(overrides).await.expect(200);
        let reply = sign_in_on(&self.browser, &page, "alice").await;
        let tokens = self.finish(&reply).await;
        let second = self.wiki.id_token(&tokens).await;
        assert_eq!(first["auth_time"], self.now() - 2);
        assert_eq!(second["auth_time"], self.now());
        assert_eq!(second["sub"], first["sub"]);
    }

    async fn assert_keeps_sign_in(&self, overrides: Overrides<'_>) {
        let signed_in_at = self.now();
        self.op.rig.advance(5 * SECOND);
        let claims = self.id_token(overrides).await;
        assert_eq!(claims["auth_time"], signed_in_at);
        assert_eq!(claims["sub"], json!(self.op.rig.id("alice").await));
    }

    async fn assert_code_works_once(&self, pause: Duration) {
        let code = self.wiki.code(&self.browser, &[]).await;
        let tokens = self.wiki.redeem(&code, &[]).await.expect(200).json();
        self.op.rig.advance(pause);
        self.wiki.userinfo(&tokens).await.expect(200);
        let again = self.wiki.redeem(&code, &[]).await.expect(400);
        assert_eq!(oauth_error(&again), "invalid_grant");
        self.wiki.userinfo(&tokens).await.expect(401);
    }
}

fn assert_uncached_json(reply: &Reply) {
    assert!(reply.header("content-type").starts_with("application/json"));
    assert!(reply.header("cache-control").contains("no-store"));
}

fn lists(list: &Value, entry: &str) -> bool {
    list.as_array().unwrap().contains(&json!(entry))
}

fn unsigned_request_object(redirect_uri: &str) -> String {
    let header = BASE64_URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#);
    let claims = json!({ "client_id": "wiki", "redirect_uri": redirect_uri, "scope": "openid" });
    let claims = BASE64_URL_SAFE_NO_PAD.encode(claims.to_string());
    format!("{header}.{claims}.")
}

/// For a browser that has yet to sign in, so that the parameter goes through the sign-in page.
async fn assert_does_no_harm(name: &str, value: &str) {
    let scene = Scene::new(Sqlite).await;
    let browser = scene.op.visitor();
    let page = scene.wiki.authorize(&browser, &[(name, value)]).await;
    let reply = sign_in_on(&browser, &page, "alice").await;
    scene.finish(&reply).await;
}

async fn oidcc_server(engine: Engine) {
    const UNASKED: [&str; 12] = [
        "iss",
        "sub",
        "aud",
        "exp",
        "iat",
        "auth_time",
        "nonce",
        "at_hash",
        "sid",
        "amr",
        "azp",
        "jti",
    ];
    let scene = Scene::new(engine).await;
    let browser = scene.op.visitor();
    let page = scene.wiki.authorize(&browser, &[]).await;
    let reply = sign_in_on(&browser, &page, "alice").await;
    let callback = scene.wiki.callback(&reply);
    assert!(callback.code().len() >= 32);
    assert_ne!(callback.code(), scene.wiki.code(&browser, &[]).await);

    let tokens = scene.finish(&reply).await;
    let claims = scene.wiki.id_token(&tokens).await;
    assert_eq!(claims["nonce"], NONCE);
    assert_eq!(claims["amr"], json!(["pwd"]));
    if let Some(hash) = claims["at_hash"].as_str() {
        assert_eq!(hash, half_hash(tokens["access_token"].as_str().unwrap()));
    }
    for name in claims.as_object().unwrap().keys() {
        assert!(UNASKED.contains(&name.as_str()), "{name}");
    }
}

#[tokio::test]
async fn oidcc_response_type_missing() {
    let scene = Scene::new(Sqlite).await;
    let error = scene.error(&[("response_type", "")]).await;
    assert!(["invalid_request", "unsupported_response_type"].contains(&error.as_str()));
}

#[tokio::test]
async fn oidcc_idtoken_signature() {
    let scene = Scene::new(Sqlite).await;
    let tokens = scene.flow(&[]).await;
    let token = verify(&scene.wiki.http, tokens["id_token"].as_str().unwrap()).await;
    assert_eq!(token.header["alg"], "RS256");
    assert!(token.header["kid"].is_string());
}

/// The module is skipped for a provider that does not offer unsigned tokens.
#[tokio::test]
async fn oidcc_idtoken_unsigned() {
    let scene = Scene::new(Sqlite).await;
    let algorithms = &scene.discovery().await["id_token_signing_alg_values_supported"];
    assert!(!lists(algorithms, "none"));
}

#[tokio::test]
async fn oidcc_userinfo_get() {
    let scene = Scene::new(Sqlite).await;
    let tokens = scene.flow(&[]).await;
    let reply = scene.wiki.userinfo(&tokens).await;
    scene.assert_is_alice(reply).await;
}

#[tokio::test]
async fn oidcc_userinfo_post_header() {
    let scene = Scene::new(Sqlite).await;
    let tokens = scene.flow(&[]).await;
    let bearer = scene.wiki.http.bearer(&tokens["access_token"]);
    let reply = bearer.post("/_doorward/oauth/userinfo").await;
    scene.assert_is_alice(reply).await;
}

#[tokio::test]
async fn oidcc_userinfo_post_body() {
    let scene = Scene::new(Sqlite).await;
    let tokens = scene.flow(&[]).await;
    let fields = [("access_token", tokens["access_token"].as_str().unwrap())];
    let request = scene.wiki.http.post("/_doorward/oauth/userinfo");
    let reply = request.form(&fields).await;
    scene.assert_is_alice(reply).await;
}

#[tokio::test]
async fn oidcc_ensure_request_without_nonce_succeeds_for_code_flow() {
    let scene = Scene::new(Sqlite).await;
    let claims = scene.id_token(&[("nonce", "")]).await;
    assert_eq!(claims.get("nonce"), None);
}

#[tokio::test]
async fn oidcc_scope_profile() {
    let scene = Scene::new(Sqlite).await;
    let claims = scene.userinfo_for("openid profile").await;
    assert_eq!(claims["preferred_username"], "alice");
    assert_eq!(claims.get("email"), None);
}

#[tokio::test]
async fn oidcc_scope_email() {
    let scene = Scene::new(Sqlite).await;
    let claims = scene.userinfo_for("openid email").await;
    assert_eq!(claims["email"], "alice@example.com");
    assert!(claims["email_verified"].is_boolean());
    assert_eq!(claims.get("preferred_username"), None);
}

#[tokio::test]
async fn oidcc_scope_address() {
    let scene = Scene::new(Sqlite).await;
    scene.assert_scope_is_ignored("address").await;
}

#[tokio::test]
async fn oidcc_scope_phone() {
    let scene = Scene::new(Sqlite).await;
    scene.assert_scope_is_ignored("phone").await;
}

#[tokio::test]
async fn oidcc_scope_all() {
    let scene = Scene::new(Sqlite).await;
    let scope = "openid profile email address phone";
    let claims = scene.userinfo_for(scope).await;
    assert_eq!(claims["preferred_username"], "alice");
    assert_eq!(claims["email"], "alice@example.com");
}

#[tokio::test]
async fn oidcc_alternate_happy_flow() {
    let scene = Scene::new(Sqlite).await;
    let mut parameters = scene.wiki.parameters(&[("scope", "email openid")]);
    parameters.reverse();
    let target = with_query("/_doorward/oauth/authorize", &parameters);
    let reply = scene.browser.open(&target).await;
    let tokens = scene.finish(&reply).await;
    assert_eq!(scene.userinfo(&tokens).await["email"], "alice@example.com");
}

#[tokio::test]
async fn oidcc_display_page() {
    assert_does_no_harm("display", "page").await;
}

#[tokio::test]
async fn oidcc_display_popup() {
    assert_does_no_harm("display", "popup").await;
}

#[tokio::test]
async fn oidcc_login_hint() {
    assert_does_no_harm("login_hint", "buffy@auth.test").await;
}

#[tokio::test]
async fn oidcc_ui_locales() {
    assert_does_no_harm("ui_locales", "se").await;
}

#[tokio::test]
async fn oidcc_claims_locales() {
    assert_does_no_harm("claims_locales", "se").await;
}

#[tokio::test]
async fn oidcc_ensure_request_with_unknown_parameter_succeeds() {
    assert_does_no_harm("extra", "foobar").await;
}

#[tokio::test]
async fn oidcc_ensure_request_with_acr_values_succeeds() {
    assert_does_no_harm("acr_values", "1 2").await;
}

async fn oidcc_prompt_login(engine: Engine) {
    let scene = Scene::new(engine).await;
    scene.assert_signs_in_again(&[("prompt", "login")]).await;
}

#[tokio::test]
async fn oidcc_prompt_none_not_logged_in() {
    let scene = Scene::new(Sqlite).await;
    let state = "s".repeat(128);
    let overrides = [("prompt", "none"), ("state", &state)];
    let reply = scene.wiki.authorize(&scene.op.visitor(), &overrides).await;
    let callback = scene.wiki.callback(&reply);
    assert_eq!(callback.error(), "login_required");
    assert_eq!(callback.get("state"), Some(state.as_str()));
}

#[tokio::test]
async fn oidcc_prompt_none_logged_in() {
    let scene = Scene::new(Sqlite).await;
    scene.flow(&[]).await;
    scene.assert_keeps_sign_in(&[("prompt", "none")]).await;
}

#[tokio::test]
async fn oidcc_id_token_hint() {
    let scene = Scene::new(Sqlite).await;
    let tokens = scene.flow(&[]).await;
    let hint = tokens["id_token"].as_str().unwrap();
    let overrides = [("prompt", "none"), ("id_token_hint", hint)];
    scene.assert_keeps_sign_in(&overrides).await;

    scene.op.rig.add("bob", Role::Viewer).await;
    let bobs = scene.op.browser("bob").await;
    let reply = scene.wiki.authorize(&bobs, &overrides).await;
    assert_eq!(scene.wiki.callback(&reply).error(), "login_required");
}

#[tokio::test]
async fn oidcc_max_age_1() {
    let scene = Scene::new(Sqlite).await;
    scene.assert_signs_in_again(&[("max_age", "1")]).await;
}

#[tokio::test]
async fn oidcc_max_age_10000() {
    let scene = Scene::new(Sqlite).await;
    scene.flow(&[("max_age", "15000")]).await;
    scene.assert_keeps_sign_in(&[("max_age", "10000")]).await;
}

async fn oidcc_codereuse(engine: Engine) {
    let scene = Scene::new(engine).await;
    scene.assert_code_works_once(Duration::ZERO).await;
}

async fn oidcc_codereuse_30seconds(engine: Engine) {
    let scene = Scene::new(engine).await;
    scene.assert_code_works_once(30 * SECOND).await;
}

#[tokio::test]
async fn oidcc_ensure_registered_redirect_uri() {
    let scene = Scene::new(Sqlite).await;
    let page = scene.error_page(&[("redirect_uri", ELSEWHERE)]).await;
    assert!(page.contains(ELSEWHERE), "{page}");
}

/// A browser leaves its `SameSite=Lax` cookie out of the POST, and sends it with the next GET.
#[tokio::test]
async fn oidcc_ensure_post_request_succeeds() {
    let scene = Scene::new(Sqlite).await;
    let cross_site = scene.op.visitor().with("sec-fetch-site", "cross-site");
    let request = cross_site.post("/_doorward/oauth/authorize");
    let posted = request.form(&scene.wiki.parameters(&[])).await.expect(303);
    let reply = follow(&scene.browser, posted).await;
    scene.finish(&reply).await;
}

#[tokio::test]
async fn oidcc_server_client_secret_post() {
    let scene = Scene::new(Sqlite).await;
    let wiki = &scene.wiki;
    let code = wiki.code(&scene.browser, &[]).await;
    let fields = [
        ("grant_type", "authorization_code"),
        ("code", &code),
        ("redirect_uri", &wiki.redirect_uri),
        ("client_id", &wiki.id),
        ("client_secret", wiki.secret.as_ref().unwrap()),
    ];
    let reply = wiki.http.post("/_doorward/oauth/token").form(&fields).await;
    let claims = wiki.id_token(&reply.expect(200).json()).await;
    assert_eq!(claims["nonce"], NONCE);
}

#[tokio::test]
async fn oidcc_request_uri_unsigned_supported_correctly_or_rejected_as_unsupported() {
    let scene = Scene::new(Sqlite).await;
    let error = scene.error(&[("request_uri", "urn:example:request")]).await;
    assert_eq!(error, "request_uri_not_supported");
}

#[tokio::test]
async fn oidcc_unsigned_request_object_supported_correctly_or_rejected_as_unsupported() {
    let scene = Scene::new(Sqlite).await;
    let object = unsigned_request_object(&scene.wiki.redirect_uri);
    let error = scene.error(&[("request", &object)]).await;
    assert_eq!(error, "request_not_supported");
}

#[tokio::test]
async fn oidcc_ensure_request_object_with_redirect_uri() {
    let scene = Scene::new(Sqlite).await;
    let object = unsigned_request_object(&scene.wiki.redirect_uri);
    let overrides = [("redirect_uri", ELSEWHERE), ("request", &object)];
    scene.error_page(&overrides).await;
}

#[tokio::test]
async fn oidcc_claims_essential() {
    assert_does_no_harm("claims", r#"{"userinfo":{"name":{"essential":true}}}"#).await;
}

async fn oidcc_refresh_token(engine: Engine) {
    let scene = Scene::new(engine).await;
    let wiki = &scene.wiki;
    let overrides = [("scope", "openid offline_access"), ("prompt", "consent")];
    let tokens = scene.flow(&overrides).await;
    let first = wiki.id_token(&tokens).await;

    scene.op.rig.advance(5 * SECOND);
    let reply = wiki.refresh(&tokens).await.expect(200);
    assert_uncached_json(&reply);
    let renewed = reply.json();
    assert_ne!(renewed["access_token"], tokens["access_token"]);
    let second = wiki.id_token(&renewed).await;
    for name in ["iss", "sub", "aud", "azp", "auth_time"] {
        assert_eq!(second[name], first[name], "{name}");
    }
    assert_eq!(second["iat"], scene.now());
    assert_eq!(scene.userinfo(&renewed).await["sub"], first["sub"]);

    let by_another = scene.op.photos().refresh(&renewed).await.expect(400);
    assert_eq!(oauth_error(&by_another), "invalid_grant");
}

#[tokio::test]
async fn oidcc_ensure_request_with_valid_pkce_succeeds() {
    let scene = Scene::new(Sqlite).await;
    let wiki = &scene.wiki;
    let challenge = [
        ("code_challenge", CHALLENGE),
        ("code_challenge_method", "S256"),
    ];
    let code = wiki.code(&scene.browser, &challenge).await;
    let reply = wiki.redeem(&code, &[("code_verifier", VERIFIER)]).await;
    let claims = wiki.id_token(&reply.expect(200).json()).await;
    assert_eq!(claims["nonce"], NONCE);
}

/// The one module of the Config OP plan.
#[tokio::test]
async fn oidcc_discovery_endpoint_verification() {
    let op = OpenId::new(Sqlite).await;
    let http = op.visitor();
    let reply = http.get("/.well-known/openid-configuration").await;
    assert!(reply.header("content-type").starts_with("application/json"));
    let document = reply.expect(200).json();
    assert_eq!(document["issuer"], ISSUER);
    for (list, entry) in [
        ("response_types_supported", "code"),
        ("subject_types_supported", "public"),
        ("id_token_signing_alg_values_supported", "RS256"),
        ("scopes_supported", "openid"),
        ("claims_supported", "sub"),
        ("grant_types_supported", "authorization_code"),
    ] {
        assert!(lists(&document[list], entry), "{list}");
    }
    assert!(!lists(&document["grant_types_supported"], "implicit"));
    assert_eq!(document["request_uri_parameter_supported"], false);

    let path_of = |name: &str| {
        let address = document[name].as_str().expect(name);
        address.strip_prefix(ISSUER).expect(name).to_owned()
    };
    let members = document.as_object().unwrap().keys().map(String::as_str);
    let endpoints = members.filter(|name| name.ends_with("_endpoint"));
    let required = [
        "authorization_endpoint",
        "token_endpoint",
        "userinfo_endpoint",
    ];
    for name in endpoints.chain(required) {
        assert_ne!(http.post(&path_of(name)).await.status, 404, "{name}");
    }

    let key_set = http.get(&path_of("jwks_uri")).await.expect(200).json();
    let keys = key_set["keys"].as_array().unwrap();
    assert!(!keys.is_empty());
    for key in keys {
        assert_eq!(key["kty"], "RSA");
        assert!(key["kid"].is_string() && key["n"].is_string() && key["e"].is_string());
        for private in ["d", "p", "q", "dp", "dq", "qi", "k"] {
            assert_eq!(key.get(private), None);
        }
    }
}
