//! The page that asks whether a client that registered itself may act for a person.

use super::*;

#[tokio::test]
async fn the_page_names_the_app_and_where_the_answer_goes_and_comes_every_time() {
    let op = with_apps(Sqlite).await;
    let agent = agent(&op).await;
    let browser = op.visitor();
    let login = ask(&agent, &browser, &[]).await;
    let page = sign_in_on(&browser, &login, "alice").await.expect(200);
    for text in ["http://tools.lan", "http://127.0.0.1:4000", "this device"] {
        assert!(page.text.contains(text), "{text}");
    }
    assert!(page.text.contains("Helpful &#60;b&#62;agent"));

    let allowed = agent.callback(&press(&browser, &page, "allow").await);
    assert_eq!(allowed.get("state"), Some(STATE));
    agent.redeem(allowed.code(), &[]).await.expect(200);

    let page = ask(&agent, &browser, &[]).await.expect(200);
    let denied = agent.callback(&press(&browser, &page, "deny").await);
    assert_eq!(denied.error(), "access_denied");
}

#[tokio::test]
async fn no_error_is_a_redirect_before_consent_except_under_prompt_none() {
    let op = with_apps(Sqlite).await;
    let agent = agent(&op).await;
    let browser = op.browser("alice").await;
    for fault in [
        ("response_type", "token"),
        ("code_challenge", ""),
        ("resource", ""),
        ("resource", "http://a.lan"),
        ("request", "a.b.c"),
    ] {
        let reply = ask(&agent, &browser, &[fault]).await;
        assert_eq!(reply.status, 400, "{fault:?}");
    }
    let silently = [("prompt", "none")];
    let reply = ask(&agent, &browser, &silently).await;
    assert_eq!(agent.callback(&reply).error(), "consent_required");
    let reply = ask(&agent, &op.visitor(), &silently).await;
    assert_eq!(agent.callback(&reply).error(), "login_required");
}

#[tokio::test]
async fn a_client_that_registered_itself_gets_no_silent_redirect_to_a_server() {
    let op = with_apps(Sqlite).await;
    let elsewhere = "https://elsewhere.example/callback";
    let metadata = json!({ "redirect_uris": [elsewhere], "token_endpoint_auth_method": "none" });
    let registered = register(&op, metadata).await.expect(201).json();
    let agent = RelyingParty {
        redirect_uri: elsewhere.into(),
        ..public_client(&op, registered["client_id"].as_str().unwrap())
    };
    let signed_in = op.browser("alice").await;
    for browser in [op.visitor(), signed_in] {
        let reply = ask(&agent, &browser, &[("prompt", "none")]).await;
        assert_eq!(reply.status, 400);
    }
}

#[tokio::test]
async fn an_answer_counts_only_for_the_request_and_the_session_that_were_shown_the_page() {
    let op = with_apps(Sqlite).await;
    op.rig.add("bob", Role::Viewer).await;
    let agent = agent(&op).await;
    let browser = op.browser("alice").await;
    let page = ask(&agent, &browser, &[("scope", "app.tools:read")]).await;
    let action = action_of(&page);
    let allow = [("answer", "allow")];

    // Each of these gets the question, and no code.
    browser.submit(&action, &allow).await.expect(200);
    let wider = action.replace("%3Aread", "%3Awrite");
    let reply = submit_page(&browser, &page, &wider, &allow).await;
    assert!(reply.expect(200).text.contains("Do all that you can do"));
    let other_site = browser.with("sec-fetch-site", "cross-site");
    press(&other_site, &page, "allow").await.expect(403);
    browser.sign_in("bob", PASSWORD).await.expect(303);
    let reply = press(&browser, &page, "allow").await.expect(200);
    assert!(reply.text.contains("<strong>bob</strong>"));
}

#[tokio::test]
async fn an_app_with_its_own_login_cannot_take_another_app_unseen() {
    let op = with_apps(Sqlite).await;
    let browser = op.browser("alice").await;
    let wiki = op.wiki();
    let silent = ask(&wiki, &browser, &[("prompt", "none")]).await;
    assert_eq!(wiki.callback(&silent).error(), "consent_required");
    let page = ask(&wiki, &browser, &[]).await.expect(200);
    assert!(page.text.contains("in another app"), "{page:?}");
}

#[tokio::test]
async fn a_confined_account_gets_into_no_client_by_naming_its_own_app() {
    let op = with_apps(Sqlite).await;
    op.rig.add("bob", Role::Viewer).await;
    let confined = Changes {
        confined_to: Some("tools".into()),
        ..Changes::default()
    };
    op.rig.change("bob", confined).await;
    let browser = op.browser("bob").await;
    let reply = ask(&op.wiki(), &browser, &[("scope", "openid")]).await;
    assert_eq!(op.wiki().callback(&reply).error(), "access_denied");
}
