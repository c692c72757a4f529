//! The code flow beyond the conformance plans: discovery, claims, and the habits of real clients.

use super::prelude::*;
use crate::tests::support::provider::Provider;
use crate::tests::support::sso::person;

const METADATA: &str = "/.well-known/openid-configuration";
const WEBFINGER: &str = "/.well-known/webfinger?resource=acct:nobody@auth.test";

#[tokio::test]
async fn an_app_at_the_issuer_keeps_the_well_known_paths_until_there_is_a_client() {
    let settings = "public_url = 'https://auth.test'\nupstream = 'UPSTREAM'";
    let mut rig = Rig::with(Sqlite, settings).await;
    let visitor = rig.client().with("host", ISSUER_HOST);
    let paths = [
        METADATA,
        "/.well-known/oauth-authorization-server",
        WEBFINGER,
    ];
    for path in paths {
        visitor.get(path).await.expect(401);
    }
    let wiki = OpenId::declaration("wiki", "Wiki");
    rig.reload(&format!("{settings}\n{wiki}")).await;
    for path in paths {
        assert!(visitor.get(path).await.expect(200).text.contains(ISSUER));
        rig.remote().get(path).await.expect(401);
    }
    let reply = visitor.get(WEBFINGER).await;
    assert_eq!(reply.header("content-type"), "application/jrd+json");
    let link = json!({ "rel": "http://openid.net/specs/connect/1.0/issuer", "href": ISSUER });
    assert_eq!(reply.json()["links"], json!([link]));
    visitor.get("/.well-known/webfinger").await.expect(400);
}

#[tokio::test]
async fn without_an_issuer_the_endpoints_name_the_setting() {
    let rig = Rig::new(Sqlite).await;
    let client = rig.client();
    let page = client.open("/_doorward/oauth/authorize").await.expect(400);
    assert!(page.text.contains("public_url"));
    let reply = client.post("/_doorward/oauth/token").await.expect(400);
    assert!(reply.text.contains("public_url"));
    client.get(METADATA).await.expect(401);
}

#[tokio::test]
async fn scripts_may_call_every_endpoint_but_authorization() {
    let op = OpenId::new(Sqlite).await;
    let script = op.visitor().with("origin", "https://cli.test");
    let allowed = "access-control-allow-origin";
    for endpoint in ["token", "userinfo", "revoke"] {
        let path = format!("/_doorward/oauth/{endpoint}");
        let preflight = script.request("OPTIONS", &path).await.expect(204);
        assert_eq!(preflight.header(allowed), "*");
        assert_eq!(script.post(&path).await.expect(401).header(allowed), "*");
    }
    assert_eq!(script.get(METADATA).await.header(allowed), "*");
    let reply = script.get(&op.cli().authorization(&[])).await;
    assert_eq!(reply.expect(303).header(allowed), "");
}

#[tokio::test]
async fn a_bad_request_gets_the_error_that_the_standard_names() {
    let op = OpenId::new(Sqlite).await;
    let browser = op.browser("alice").await;
    let wiki = op.wiki();
    let long = "n".repeat(1025);
    for (name, value, error) in [
        ("response_type", "token", "unsupported_response_type"),
        ("prompt", "none login", "invalid_request"),
        ("max_age", "-1", "invalid_request"),
        ("nonce", &long, "invalid_request"),
        ("id_token_hint", "a.b.c", "invalid_request"),
        ("resource", "http://a.lan/", "invalid_target"),
        ("scope", "openid app.a:read", "invalid_scope"),
    ] {
        let reply = wiki.authorize(&browser, &[(name, value)]).await;
        let callback = wiki.callback(&reply);
        assert_eq!(callback.error(), error, "{name}");
        assert_eq!(callback.get("state"), Some(STATE));
        assert_eq!(callback.get("iss"), Some(ISSUER));
    }
    let huge = "s".repeat(7 << 10);
    let reply = wiki.authorize(&browser, &[("state", &huge)]).await;
    reply.expect(400);

    for (grant_type, error) in [
        ("password", "unsupported_grant_type"),
        ("client_credentials", "unsupported_grant_type"),
        ("authorization_code", "invalid_request"),
        ("", "invalid_request"),
    ] {
        let reply = wiki.post("token", &[("grant_type", grant_type)]).await;
        assert_eq!(oauth_error(&reply), error, "{grant_type}");
    }
    let tokens = wiki.sign_in(&browser, &[("scope", "email")]).await;
    assert_eq!(tokens.get("id_token"), None);
    let reply = wiki.userinfo(&tokens).await.expect(403);
    assert_eq!(reply.json()["error"], "insufficient_scope");
}

#[tokio::test]
async fn a_secret_in_basic_may_be_encoded_or_not() {
    let secret = "a+b%41-c_d.0123456789abcdefghijklmnop";
    let table = format!(
        "[[client]]\nid = 'odd'\nsecret = '{secret}'\n\
         redirect_uris = ['https://odd.test/callback']"
    );
    let op = OpenId::with(Sqlite, &table).await;
    let browser = op.browser("alice").await;
    for sent in [secret, "a%2Bb%2541%2Dc%5Fd%2E0123456789abcdefghijklmnop"] {
        let client = RelyingParty {
            secret: Some(sent.into()),
            ..op.client("odd")
        };
        let code = client.code(&browser, &[]).await;
        let habits = [("client_id", "odd"), ("data", "stray")];
        client.redeem(&code, &habits).await.expect(200);
    }
}

#[tokio::test]
async fn form_post_hands_the_code_over_in_a_form() {
    let op = OpenId::new(Sqlite).await;
    let browser = op.browser("alice").await;
    let wiki = op.wiki();
    let mode = [("response_mode", "form_post")];
    let page = wiki.authorize(&browser, &mode).await.expect(200);
    assert!(page.text.contains("action=\"https://wiki.test/callback\""));
    let fields = hidden_fields(&page);
    assert!(fields.contains(&("state".into(), STATE.into())));
    let (_, code) = fields.iter().find(|(name, _)| name == "code").unwrap();
    wiki.redeem(code, &[]).await.expect(200);
}

#[tokio::test]
async fn a_hint_of_someone_else_needs_their_sign_in() {
    let op = OpenId::new(Sqlite).await;
    op.rig.add("bob", Role::Viewer).await;
    let wiki = op.wiki();
    let bobs = wiki.sign_in(&op.browser("bob").await, &[]).await;
    let hint = [("id_token_hint", bobs["id_token"].as_str().unwrap())];

    let browser = op.browser("alice").await;
    let page = wiki.authorize(&browser, &hint).await.expect(200);
    assert!(page.text.contains("Wiki"));
    let reply = sign_in_on(&browser, &page, "alice").await;
    assert_eq!(wiki.callback(&reply).error(), "login_required");
    let page = wiki.authorize(&browser, &hint).await.expect(200);
    let reply = sign_in_on(&browser, &page, "bob").await;
    wiki.callback(&reply).code();
}

#[tokio::test]
async fn claims_say_how_the_person_signed_in() {
    let op = OpenId::new(Sqlite).await;
    op.rig.add("bob", Role::Viewer).await;
    let wiki = op.wiki();
    let scope = [("scope", "openid email groups")];
    let tokens = wiki.sign_in(&op.browser("bob").await, &scope).await;
    let claims = wiki.id_token(&tokens).await;
    assert_eq!(claims["amr"], json!(["pwd"]));
    assert_eq!(claims["email_verified"], true);
    assert_eq!(claims["groups"], json!([]));
}

/// The issuer is also the host of the one app, and people come through an outside provider.
#[tokio::test]
async fn a_provider_is_asked_for_a_new_sign_in_and_its_doubts_are_passed_on() {
    let wiki = OpenId::declaration("wiki", "Wiki");
    let settings = format!("public_url = '{ISSUER}'\nupstream = 'UPSTREAM'\n{wiki}");
    let rig = Rig::with(Sqlite, &format!("{settings}\n{NO_LIMIT}")).await;
    let provider = Provider::start(rig.clock.clone()).await;
    let op = OpenId { rig };
    let root = op.api("alice").await;
    let made = root.call("POST /auth/sso/providers", provider.settings("p"));
    made.await.expect(201);

    let wiki = op.wiki();
    let browser = op.visitor();
    for prompt in ["", "login"] {
        let request = [("scope", "openid email"), ("prompt", prompt)];
        let page = wiki.authorize(&browser, &request).await.expect(200);
        let sent = submit_page(&browser, &page, "/_doorward/sso", &[("provider", "p")]).await;
        let location = sent.header("location");
        assert_eq!(location.contains("&prompt=login"), prompt == "login");

        let ann = person("ann", json!({ "email_verified": false }));
        let callback = provider.authorize(location, ann);
        let reply = browser.open(&callback.target()).await;
        let reply = follow(&browser, reply).await;
        let redeemed = wiki.redeem(wiki.callback(&reply).code(), &[]).await;
        let claims = wiki.id_token(&redeemed.expect(200).json()).await;
        assert_eq!(claims["amr"], json!(["fed"]));
        assert_eq!(claims["email_verified"], false);
    }
}
