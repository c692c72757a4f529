//! Back-channel logout, the default provider, and the forms that are filled in for an admin.

use crate::model::Clock;
use crate::tests::prelude::*;
use crate::tests::support::sso::{Sso, person};

on_both_engines!(a_logout_token_ends_its_subjects_sessions_once);

async fn a_logout_token_ends_its_subjects_sessions_once(engine: Engine) {
    let sso = Sso::new(engine).await;
    let now = sso.rig.clock.now().seconds();
    let post = async |lie: Value| {
        let mut claims = json!({
            "iss": sso.provider.url(), "aud": "doorward", "sub": "ann", "iat": now, "jti": "1",
            "events": { "http://schemas.openid.net/event/backchannel-logout": {} },
        });
        for (name, value) in lie.as_object().unwrap() {
            claims[name] = value.clone();
        }
        let token = sso.provider.sign(&claims);
        let request = sso.rig.client().post("/_doorward/sso/logout/p");
        request.form(&[("logout_token", &token)]).await.status
    };
    let browser = sso.rig.client();
    sso.sign_in_with(&browser, person("ann", json!({}))).await;
    for lie in [
        json!({ "iss": "https://other.test" }),
        json!({ "aud": "other" }),
        json!({ "events": {} }),
        json!({ "nonce": "n" }),
        json!({ "iat": now - 3600 }),
        json!({ "iat": now + 3600 }),
        json!({ "exp": now - 100 }),
        json!({ "jti": null }),
        json!({ "sub": null }),
    ] {
        assert_eq!(post(lie.clone()).await, 400, "{lie}");
    }
    assert_eq!(post(json!({ "sub": "nobody", "jti": "2" })).await, 200);
    browser.get("/").await.expect(200);

    assert_eq!(post(json!({})).await, 200);
    browser.get("/").await.expect(401);
    sso.sign_in_with(&browser, person("ann", json!({}))).await;
    assert_eq!(post(json!({})).await, 200);
    browser.get("/").await.expect(200);
}

#[tokio::test]
async fn junk_logout_tokens_leave_the_allowance_for_passwords() {
    let sso = Sso::new(Sqlite).await;
    let mut rig = sso.rig;
    rig.reload("upstream = 'UPSTREAM'").await;
    rig.stop().await;
    rig.start().await;
    for _ in 0..12 {
        let request = rig.client().post("/_doorward/sso/logout/p");
        request.form(&[("logout_token", "x")]).await.expect(400);
    }
    rig.client().sign_in("alice", PASSWORD).await.expect(303);
}

#[tokio::test]
async fn the_sign_in_page_goes_to_the_default_provider_and_leaves_a_way_to_passwords() {
    let sso = Sso::new(Sqlite).await;
    sso.change(json!({ "is_default": true })).await;
    let browser = sso.rig.client();
    for query in ["passwords", "signed_out"] {
        browser
            .open(&format!("/_doorward/login?{query}"))
            .await
            .expect(200);
    }
    let refused = browser.open("/_doorward/sso/callback?state=s").await;
    assert!(refused.text.contains("/_doorward/login?passwords"));

    let sent = browser
        .open("/_doorward/login?next=/deep")
        .await
        .expect(303);
    let back = sso
        .provider
        .authorize(sent.header("location"), person("ann", json!({})));
    assert_eq!(
        browser.open(&back.target()).await.header("location"),
        "/deep"
    );

    sso.change(json!({ "oidc_issuer": null })).await;
    let page = sso.rig.client().open("/_doorward/login").await;
    assert!(page.text.contains("name=\"password\""));
}

#[tokio::test]
async fn a_preset_fills_in_the_form() {
    let rig = Rig::new(Sqlite).await;
    let browser = rig.browser("alice").await;
    let list = browser.open("/_doorward/admin/providers").await;
    for (link, value) in [
        ("oidc?preset=google", "https://accounts.google.com"),
        ("github?preset=github", "GitHub"),
    ] {
        let link = format!("/_doorward/admin/providers/{link}");
        assert!(list.text.contains(&link));
        let form = browser.open(&link).await;
        assert!(form.text.contains(&format!("value=\"{value}\"")), "{link}");
    }
}
