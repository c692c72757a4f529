//! With a default provider, people can still reach the password form.

use crate::tests::prelude::*;
use crate::tests::support::sso::{Sso, person};

const LOGIN: &str = "/_doorward/login";

async fn with_default() -> Sso {
    let sso = Sso::with(Sqlite, "upstream = 'UPSTREAM'\nallow_registration = true").await;
    sso.change(json!({ "is_default": true })).await;
    sso
}

async fn shows_form(browser: &Client, target: &str) -> bool {
    let page = browser.open(target).await;
    page.text.contains("name=\"password\"")
}

#[tokio::test]
async fn the_pages_about_passwords_lead_back_to_the_form() {
    let sso = with_default().await;
    let bob = sso.rig.add("bob", Role::Viewer).await;
    let links = &sso.rig.identity().reset_links;
    let reset = links.make(&operator(), bob.id).await.unwrap();
    for target in [
        "/_doorward/forgot",
        "/_doorward/register",
        reset.expose(),
        "/_doorward/reset?token=spent",
        "/_doorward/sso/callback?state=s&error=access_denied",
    ] {
        let browser = sso.rig.client();
        let page = browser.open(target).await;
        let start = page.text.find(LOGIN).expect(target);
        let link = page.text[start..].split('"').next().unwrap();
        assert!(shows_form(&browser, link).await, "{target}");
    }
    let browser = sso.rig.client();
    let signed_out = browser.open("/_doorward/logout").await;
    assert!(shows_form(&browser, signed_out.header("location")).await);
}

#[tokio::test]
async fn someone_who_comes_back_without_signing_in_gets_the_form() {
    let sso = with_default().await;
    let browser = sso.rig.client();
    let sent = browser.open(LOGIN).await.expect(303);
    assert!(shows_form(&browser, LOGIN).await);

    let ann = person("ann", json!({}));
    let back = sso.provider.authorize(sent.header("location"), ann);
    browser.open(&back.target()).await.expect(303);
    let signed_out = browser.submit("/_doorward/logout", &[]).await;
    assert!(shows_form(&browser, signed_out.header("location")).await);
    browser.open(LOGIN).await.expect(303);
}
