//! The API's OpenID Connect flow: where it may send a browser back to, the single use of its state,
//! and what it leaves of the count of wrong passwords.

use axum::Json;

use crate::model::Protocol;
use crate::tests::prelude::*;
use crate::tests::support::provider::Provider;

/// Gives the server the provider `p`, which answers discovery and nothing else.
async fn add_provider(rig: &Rig, listed: &[&str]) {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let discovery = json!({
        "issuer": url,
        "authorization_endpoint": url,
        "token_endpoint": url,
        "jwks_uri": url,
    });
    let router = axum::Router::new().fallback(async move || Json(discovery));
    tokio::spawn(async move { axum::serve(listener, router).await });
    let fields = json!({
        "name": "P", "status": "active", "oidc_issuer": url, "oidc_client_id": "c",
        "extra_settings": { "allowed_redirect_uris": listed },
    });
    let fields = fields.as_object().unwrap().clone();
    rig.identity()
        .providers
        .add(&operator(), "p", Protocol::Oidc, None, fields)
        .await
        .unwrap();
}

async fn authorize(client: &Client, redirect_uri: &str) -> Reply {
    client
        .call(
            "POST /auth/sso/oidc/authorize",
            json!({ "provider_slug": "p", "redirect_uri": redirect_uri }),
        )
        .await
}

#[tokio::test]
async fn the_apis_flow_never_takes_the_pages_callback() {
    let rig = Rig::with(Sqlite, NO_LIMIT).await;
    let listed = [
        "http://localhost/_doorward/sso/callback",
        "http://localhost/%5Fdoorward/sso/callback/?x",
    ];
    add_provider(&rig, &listed).await;
    let client = rig.client().with("host", "localhost");
    for uri in listed {
        authorize(&client, uri).await.expect(400);
    }
    client
        .submit("/_doorward/sso", &[("provider", "p")])
        .await
        .expect(303);
}

#[tokio::test]
async fn the_apis_usual_callbacks_hold_only_where_no_other_app_can_read_them() {
    let with_portal = crate::tests::identity::handover::SETTINGS;
    for (settings, host, callback_host, status) in [
        ("", "localhost", "localhost", 200),
        (
            "dialect = 'freesdn'\nupstream = 'UPSTREAM'",
            "localhost",
            "localhost",
            200,
        ),
        (with_portal, "auth.test", "auth.test", 200),
        ("upstream = 'UPSTREAM'", "localhost", "localhost", 400),
        (
            "upstream = 'UPSTREAM'\npublic_url = 'http://app.test'",
            "app.test",
            "app.test",
            400,
        ),
        (
            "trusted_proxies = ['127.0.0.1']",
            "localhost",
            "localhost",
            400,
        ),
    ] {
        let rig = Rig::with(Sqlite, settings).await;
        add_provider(&rig, &["http://listed.test/back"]).await;
        let client = rig.client().with("host", host);
        let reply = authorize(&client, &format!("http://{callback_host}/auth/callback")).await;
        assert_eq!(reply.status, status, "{settings} at {host}");
        authorize(&client, "http://listed.test/back")
            .await
            .expect(200);
    }
}

#[tokio::test]
async fn any_use_spends_a_state() {
    let rig = Rig::with(Sqlite, NO_LIMIT).await;
    add_provider(&rig, &["http://listed.test/back"]).await;
    let script = rig.client();
    let browser = rig.client().with("sec-fetch-site", "same-origin");
    let finish = |client: &Client, body: Value| client.call("POST /auth/sso/oidc/callback", body);
    for misuse in [
        "none",
        "wrong door",
        "wrong door, with an error",
        "wrong browser",
        "no code",
    ] {
        let state = authorize(&script, "http://listed.test/back")
            .await
            .expect(200)
            .json()["state"]
            .take();
        let page = format!("/_doorward/sso/callback?state={}", state.as_str().unwrap());
        let whole = json!({ "state": state, "code": "c" });
        match misuse {
            "wrong door" => drop(browser.open(&format!("{page}&code=c")).await),
            "wrong door, with an error" => {
                drop(browser.open(&format!("{page}&error=access_denied")).await)
            }
            "wrong browser" => drop(finish(&browser, whole.clone()).await),
            "no code" => drop(finish(&script, json!({ "state": state })).await),
            _ => {}
        }
        let is_spent = finish(&script, whole)
            .await
            .text
            .contains("was used already");
        assert_eq!(is_spent, misuse != "none", "{misuse}");
    }
}

#[tokio::test]
async fn an_oidc_sign_in_clears_no_wrong_directory_password() {
    let rig = Rig::with(Sqlite, NO_LIMIT).await;
    let provider = Provider::start(rig.clock.clone()).await;
    let admin = rig.api("alice").await;
    let mut settings = provider.settings("p");
    settings["extra_settings"] = json!({ "allowed_redirect_uris": ["http://listed.test/back"] });
    admin
        .call("POST /auth/sso/providers", settings)
        .await
        .expect(201);
    let directory = json!({ "name": "D", "slug": "d", "protocol": "ldap" });
    admin
        .call("POST /auth/sso/providers", directory)
        .await
        .expect(201);
    let sign_in = async || {
        let begun = authorize(&rig.client(), "http://listed.test/back")
            .await
            .expect(200)
            .json();
        let claims = json!({ "sub": "ann", "email": "ann@example.com" });
        let back = provider.authorize(begun["authorize_url"].as_str().unwrap(), claims);
        let body = json!({ "state": back.state, "code": back.code });
        rig.client()
            .call("POST /auth/sso/oidc/callback", body)
            .await
            .expect(200);
    };
    sign_in().await;
    let store = rig.store().await;
    store
        .run(
            "INSERT INTO links SELECT p.id, 'entry', l.account_id, '', l.created_at
             FROM providers p, links l WHERE p.slug = 'd'",
        )
        .await;

    for _ in 0..4 {
        rig.client().sign_in("ann", "wrong").await.expect(401);
    }
    sign_in().await;
    rig.client().sign_in("ann", "wrong").await.expect(401);
    rig.client().sign_in("ann", "wrong").await.expect(423);
}
