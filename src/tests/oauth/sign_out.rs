//! Signing out at a client's request, and ending grants from one's own account.

use base64::Engine as _;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

use super::prelude::*;

on_both_engines!(
    a_hint_of_this_sign_in_signs_out_without_a_question,
    a_hint_outlasts_its_expiry_and_a_repeated_sign_in,
    the_account_page_lists_grants_and_ends_each_alone,
    the_api_lists_grants_and_ends_each_alone,
    an_offline_grant_outlives_only_a_plain_sign_out,
);

const END_SESSION: &str = "/_doorward/oauth/logout";
const SESSIONS: &str = "/_doorward/account/sessions";
const SIGNED_OUT: &str = "/_doorward/login?signed_out";
const BYE: &str = "https://wiki.test/bye";
const RETURN: (&str, &str) = ("post_logout_redirect_uri", BYE);
const OFFLINE: (&str, &str) = ("scope", "openid offline_access");

fn hint(tokens: &Value) -> (&'static str, &str) {
    ("id_token_hint", tokens["id_token"].as_str().unwrap())
}

async fn end_session(browser: &Client, parameters: &[(&str, &str)]) -> Reply {
    browser.open(&with_query(END_SESSION, parameters)).await
}

/// Presses the page's button, and returns where that leads.
async fn confirm(browser: &Client, page: &Reply) -> String {
    let (_, rest) = page.text.split_once("action=\"").expect(&page.text);
    let action = rest.split('"').next().unwrap();
    let hidden = hidden_fields(page);
    let fields: Vec<_> = hidden
        .iter()
        .map(|(name, value)| (name.as_str(), value.as_str()))
        .collect();
    let reply = browser.post(action).form(&fields).await.expect(303);
    reply.header("location").into()
}

async fn is_signed_in(browser: &Client) -> bool {
    browser.open(SESSIONS).await.status == 200
}

async fn grants_of(api: &Client) -> Vec<Value> {
    let reply = api.call("GET /auth/sessions", Value::Null).await;
    let body = reply.expect(200).json();
    let mut sessions = body["sessions"].as_array().unwrap().clone();
    sessions.retain(|session| session["kind"] == "oauth");
    sessions
}

async fn grant_id(api: &Client, client: &str) -> String {
    let grants = grants_of(api).await;
    let grant = grants.iter().find(|it| it["grant"]["client_id"] == client);
    grant.unwrap()["id"].as_str().unwrap().into()
}

async fn a_hint_of_this_sign_in_signs_out_without_a_question(engine: Engine) {
    let op = OpenId::new(engine).await;
    let browser = op.browser("alice").await;
    let phone = op.browser("alice").await;
    let at_wiki = op.wiki().sign_in(&browser, &[]).await;
    let at_photos = op.photos().sign_in(&browser, &[]).await;
    let on_phone = op.wiki().sign_in(&phone, &[]).await;
    let cookies = browser.cookie_line("/_doorward/");

    // The second time is a reload, or another tab.
    for _ in 0..2 {
        let parameters = [hint(&at_wiki), RETURN, ("state", "a&b #c")];
        let reply = end_session(&browser, &parameters).await.expect(303);
        assert_eq!(reply.header("location"), format!("{BYE}?state=a%26b+%23c"));
    }
    assert!(!is_signed_in(&op.visitor().with("cookie", &cookies)).await);
    op.wiki().userinfo(&at_wiki).await.expect(401);
    op.photos().userinfo(&at_photos).await.expect(401);
    op.wiki().userinfo(&on_phone).await.expect(200);

    let reply = end_session(&phone, &[hint(&on_phone)]).await.expect(303);
    assert_eq!(reply.header("location"), SIGNED_OUT);
    assert!(!is_signed_in(&phone).await);
}

async fn a_hint_outlasts_its_expiry_and_a_repeated_sign_in(engine: Engine) {
    let op = OpenId::new(engine).await;
    let browser = op.browser("alice").await;
    let tokens = op.wiki().sign_in(&browser, &[OFFLINE]).await;
    op.rig.advance(DAY);
    browser.sign_in("alice", PASSWORD).await.expect(303);
    let reply = end_session(&browser, &[hint(&tokens), RETURN]).await;
    assert_eq!(reply.expect(303).header("location"), BYE);
    assert!(!is_signed_in(&browser).await);
}

#[tokio::test]
async fn without_a_hint_of_this_sign_in_the_person_is_asked() {
    let op = OpenId::new(Sqlite).await;
    op.rig.add("bob", Role::Viewer).await;
    let bobs = op.browser("bob").await;
    let phone = op.browser("alice").await;
    let of_bob = op.wiki().sign_in(&bobs, &[]).await;
    let of_phone = op.wiki().sign_in(&phone, &[]).await;
    let state = ("state", "\"<x>");
    let with_state = format!("{BYE}?state=%22%3Cx%3E");
    for (parameters, destination) in [
        (vec![], SIGNED_OUT),
        (vec![state], SIGNED_OUT),
        (vec![("client_id", "wiki"), RETURN, state], &with_state),
        (vec![hint(&of_bob), RETURN], BYE),
        (vec![hint(&of_phone), RETURN], BYE),
    ] {
        let browser = op.browser("alice").await;
        let page = end_session(&browser, &parameters).await.expect(200);
        assert_eq!(page.text.contains("Wiki"), destination != SIGNED_OUT);
        assert!(is_signed_in(&browser).await);
        assert_eq!(confirm(&browser, &page).await, destination);
        assert!(!is_signed_in(&browser).await);
    }
    assert!(is_signed_in(&bobs).await);
    assert!(is_signed_in(&phone).await);
}

#[tokio::test]
async fn a_faulty_request_is_explained_and_never_leads_to_the_client() {
    let op = OpenId::new(Sqlite).await;
    let browser = op.browser("alice").await;
    let tokens = op.wiki().sign_in(&browser, &[]).await;
    let own = hint(&tokens);

    let elsewhere = OpenId::new(Sqlite).await;
    let stranger = elsewhere.browser("alice").await;
    let foreign = elsewhere.wiki().sign_in(&stranger, &[]).await;
    let header = BASE64_URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#);
    let unsigned = format!("{header}.{}.", own.1.split('.').nth(1).unwrap());
    let access_token = tokens["access_token"].as_str().unwrap();
    let long = "s".repeat(5000);
    let to = |uri| ("post_logout_redirect_uri", uri);

    for (parameters, cause) in [
        (vec![hint(&foreign), RETURN], "not an ID token"),
        (
            vec![("id_token_hint", &unsigned), RETURN],
            "not an ID token",
        ),
        (vec![("id_token_hint", access_token)], "not an ID token"),
        (vec![own, to("https://wiki.test/bye?a")], "/bye?a"),
        (vec![own, to("https://wiki.test/callback")], "not among"),
        (vec![own, to("https://photos.test/bye")], "not among"),
        (vec![own, to("<b>")], "&#60;b&#62;"),
        (vec![own, ("client_id", "photos")], "another client"),
        (vec![("client_id", "nobody"), RETURN], "nobody"),
        (vec![RETURN], "needs an id_token_hint"),
        (vec![own, RETURN, ("state", &long)], "longer than"),
    ] {
        for browser in [&browser, &op.visitor()] {
            let page = end_session(browser, &parameters).await.expect(400);
            assert!(page.text.contains(cause), "{cause}: {}", page.text);
        }
        assert!(is_signed_in(&browser).await);
    }

    let page = end_session(&browser, &[RETURN]).await;
    assert_eq!(confirm(&browser, &page).await, SIGNED_OUT);
    assert!(!is_signed_in(&browser).await);
}

#[tokio::test]
async fn the_answer_counts_only_from_our_own_form_and_is_checked_again() {
    let op = OpenId::new(Sqlite).await;
    let browser = op.browser("alice").await;
    let action = format!("{END_SESSION}/confirm");
    browser.post(&action).form(&[]).await.expect(403);
    assert!(is_signed_in(&browser).await);

    let fields = [("client_id", "photos"), RETURN];
    let reply = browser.submit(&action, &fields).await.expect(303);
    assert_eq!(reply.header("location"), SIGNED_OUT);
}

#[tokio::test]
async fn a_form_from_the_clients_site_signs_out_too() {
    let op = OpenId::new(Sqlite).await;
    let browser = op.browser("alice").await;
    let tokens = op.wiki().sign_in(&browser, &[]).await;
    let without_cookies = op.visitor().with("sec-fetch-site", "cross-site");
    let fields = [hint(&tokens), RETURN, ("state", "s")];
    let posted = without_cookies.post(END_SESSION).form(&fields).await;
    let reply = follow(&browser, posted.expect(303)).await;
    assert_eq!(reply.header("location"), format!("{BYE}?state=s"));
    assert!(!is_signed_in(&browser).await);
}

#[tokio::test]
async fn the_state_joins_a_query_that_the_registered_address_has() {
    let uri = "https://shop.test/?page=bye";
    let shop = OpenId::declaration("shop", "Shop").replace("https://shop.test/bye", uri);
    let op = OpenId::with(Sqlite, &shop).await;
    let parameters = [
        ("client_id", "shop"),
        ("post_logout_redirect_uri", uri),
        ("state", "s"),
    ];
    let reply = end_session(&op.visitor(), &parameters).await.expect(303);
    assert_eq!(reply.header("location"), format!("{uri}&state=s"));
}

async fn the_account_page_lists_grants_and_ends_each_alone(engine: Engine) {
    let op = OpenId::with(engine, &OpenId::declaration("shop", "<i>Shop")).await;
    let shop = op.client("shop");
    let browser = op.browser("alice").await;
    let page = browser.open(SESSIONS).await.expect(200).text;
    assert!(!page.contains("Connected apps"));

    let at_wiki = op.wiki().sign_in(&browser, &[OFFLINE]).await;
    let at_shop = shop.sign_in(&browser, &[("scope", "openid email")]).await;
    let page = browser.open(SESSIONS).await.expect(200).text;
    for text in ["Wiki", "&#60;i&#62;Shop", "openid email"] {
        assert!(page.contains(text), "{text}: {page}");
    }
    assert_eq!(page.matches("Stays after sign-out").count(), 1);
    assert!(!page.contains(shop.secret.as_ref().unwrap()));

    let id = grant_id(&op.api("alice").await, "shop").await;
    assert_eq!(page.matches(&id).count(), 1);
    let asked = browser.submit(SESSIONS, &[("id", &id)]).await;
    assert!(asked.text.contains("Shop will lose"), "{}", asked.text);
    shop.userinfo(&at_shop).await.expect(200);
    let fields = [("id", id.as_str()), ("sure", "1")];
    browser.submit(SESSIONS, &fields).await.expect(303);

    shop.userinfo(&at_shop).await.expect(401);
    assert_eq!(oauth_error(&shop.refresh(&at_shop).await), "invalid_grant");
    op.wiki().userinfo(&at_wiki).await.expect(200);
    let page = browser.open(SESSIONS).await.expect(200).text;
    assert!(!page.contains("Shop"));
}

async fn the_api_lists_grants_and_ends_each_alone(engine: Engine) {
    let op = OpenId::new(engine).await;
    op.rig.add("bob", Role::Viewer).await;
    let browser = op.browser("alice").await;
    let api = op.api("alice").await;
    let at_wiki = op.wiki().sign_in(&browser, &[]).await;
    let expected = json!({ "client_id": "wiki", "scopes": ["openid"], "resource": null });
    assert_eq!(grants_of(&api).await[0]["grant"], expected);
    let at_photos = op.photos().sign_in(&browser, &[]).await;

    let route = format!("DELETE /auth/sessions/{}", grant_id(&api, "wiki").await);
    let bob = op.api("bob").await;
    assert!(grants_of(&bob).await.is_empty());
    assert_eq!(bob.status(&route).await, 404);
    op.wiki().userinfo(&at_wiki).await.expect(200);

    assert_eq!(api.status(&route).await, 200);
    op.wiki().userinfo(&at_wiki).await.expect(401);
    op.photos().userinfo(&at_photos).await.expect(200);
    assert!(is_signed_in(&browser).await);
    assert_eq!(grants_of(&api).await.len(), 1);
}

async fn an_offline_grant_outlives_only_a_plain_sign_out(engine: Engine) {
    let op = OpenId::new(engine).await;
    let wiki = op.wiki();
    let browser = op.browser("alice").await;
    let api = op.api("alice").await;
    let tokens = wiki.sign_in(&browser, &[OFFLINE]).await;
    op.photos().sign_in(&browser, &[]).await;
    end_session(&browser, &[hint(&tokens)]).await.expect(303);

    let tokens = wiki.refresh(&tokens).await.expect(200).json();
    let grants = grants_of(&api).await;
    assert_eq!(grants.len(), 1);
    assert_eq!(grants[0]["grant"]["client_id"], "wiki");

    assert_eq!(api.status("POST /auth/logout-all").await, 200);
    assert_eq!(oauth_error(&wiki.refresh(&tokens).await), "invalid_grant");
}
