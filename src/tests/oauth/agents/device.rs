//! The device grant.

use super::*;

on_both_engines!(
    a_device_polls_until_a_person_allows_it,
    of_polls_on_two_nodes_one_gets_the_tokens,
    a_new_client_cannot_redeem_the_codes_of_a_removed_namesake,
);

async fn begin(client: &RelyingParty, fields: &[(&str, &str)]) -> Value {
    client.post("device", fields).await.expect(200).json()
}

async fn poll(client: &RelyingParty, codes: &Value) -> Reply {
    let fields = [
        ("grant_type", "urn:ietf:params:oauth:grant-type:device_code"),
        ("device_code", codes["device_code"].as_str().unwrap()),
    ];
    client.post("token", &fields).await
}

async fn open_link(browser: &Client, codes: &Value) -> Reply {
    let link = codes["verification_uri_complete"].as_str().unwrap();
    let reply = browser.open(link.strip_prefix(ISSUER).unwrap()).await;
    follow(browser, reply).await
}

async fn answer(browser: &Client, codes: &Value, answer: &str) {
    let page = open_link(browser, codes).await.expect(200);
    press(browser, &page, answer).await.expect(200);
}

async fn type_code(browser: &Client, code: &str) -> Reply {
    let fields = [("user_code", code)];
    browser.submit("/_doorward/device", &fields).await
}

async fn a_device_polls_until_a_person_allows_it(engine: Engine) {
    let op = with_apps(engine).await;
    let cli = op.cli();
    let codes = begin(&cli, &[("scope", "openid email"), TOOLS]).await;
    for expected in ["authorization_pending", "slow_down"] {
        assert_eq!(oauth_error(&poll(&cli, &codes).await), expected);
    }

    let browser = op.visitor();
    let login = open_link(&browser, &codes).await;
    let page = sign_in_on(&browser, &login, "alice").await.expect(200);
    let user_code = codes["user_code"].as_str().unwrap();
    for text in [user_code, "http://tools.lan", "email address"] {
        assert!(page.text.contains(text), "{text}");
    }
    // Neither the link nor an answer that skips the page approves anything.
    let blind = [("user_code", user_code), ("answer", "allow")];
    browser.submit("/_doorward/device", &blind).await;
    op.rig.advance(MINUTE);
    let pending = poll(&cli, &codes).await;
    assert_eq!(oauth_error(&pending), "authorization_pending");

    press(&browser, &page, "allow").await.expect(200);
    press(&browser, &page, "deny").await.expect(422);
    let of_another_client = poll(&op.wiki(), &codes).await;
    assert_eq!(oauth_error(&of_another_client), "invalid_grant");
    let tokens = poll(&cli, &codes).await.expect(200).json();
    assert_eq!(cli.id_token(&tokens).await["email"], "alice@example.com");
    let holder = calling(&op, "tools.lan", &tokens);
    holder.get("/").await.expect(200);
    assert_eq!(oauth_error(&poll(&cli, &codes).await), "invalid_grant");
}

async fn of_polls_on_two_nodes_one_gets_the_tokens(engine: Engine) {
    let op = OpenId::new(engine).await;
    let node = op.rig.second_node().await;
    let clients = [op.cli(), op.cli().at(&node)];
    let codes = begin(&clients[0], &[("scope", "openid")]).await;
    answer(&op.browser("alice").await, &codes, "allow").await;
    let polls = clients.iter().cycle().take(8);
    let replies = join_all(polls.map(|client| poll(client, &codes))).await;
    assert_eq!(Reply::count(&replies, 200), 1);
    assert_eq!(Reply::count(&replies, 400), 7);
}

#[tokio::test]
async fn a_device_is_told_of_a_refusal_and_of_the_end_of_its_time() {
    let op = OpenId::new(Sqlite).await;
    let browser = op.browser("alice").await;
    let cli = op.cli();
    let denied = begin(&cli, &[("scope", "openid")]).await;
    answer(&browser, &denied, "deny").await;
    assert_eq!(oauth_error(&poll(&cli, &denied).await), "access_denied");

    let approved = begin(&cli, &[("scope", "openid")]).await;
    answer(&browser, &approved, "allow").await;
    let waiting = begin(&cli, &[("scope", "openid")]).await;
    // Whoever has seen the user code does not hold the device code.
    let (letters, _) = approved["device_code"].as_str().unwrap().split_at(8);
    let (_, secret) = waiting["device_code"].as_str().unwrap().split_at(8);
    let spliced = json!({ "device_code": format!("{letters}{secret}") });
    assert_eq!(oauth_error(&poll(&cli, &spliced).await), "invalid_grant");

    op.rig.advance(MINUTE * 10);
    assert_eq!(oauth_error(&poll(&cli, &approved).await), "expired_token");
    open_link(&browser, &waiting).await.expect(422);
}

#[tokio::test]
async fn the_clients_conditions_hold_at_approval_and_at_the_poll() {
    let mut op = OpenId::with(Sqlite, "users = ['alice']").await;
    op.rig.add("bob", Role::Viewer).await;
    let wiki = op.wiki();
    let codes = begin(&wiki, &[("scope", "openid")]).await;
    open_link(&op.browser("bob").await, &codes)
        .await
        .expect(403);

    let alice = op.browser("alice").await;
    answer(&alice, &codes, "allow").await;
    op.rig.reload(&OpenId::settings("users = ['bob']")).await;
    assert_eq!(oauth_error(&poll(&wiki, &codes).await), "invalid_grant");

    let cli = op.cli();
    let codes = begin(&cli, &[("scope", "openid")]).await;
    answer(&alice, &codes, "allow").await;
    alice.submit("/_doorward/logout", &[]).await;
    assert_eq!(oauth_error(&poll(&cli, &codes).await), "invalid_grant");
}

#[tokio::test]
async fn guesses_at_a_user_code_are_limited() {
    let op = OpenId::new(Sqlite).await;
    let browser = op.browser("alice").await;
    let codes = begin(&op.cli(), &[("scope", "openid")]).await;
    let typed = codes["user_code"].as_str().unwrap().to_lowercase();
    for _ in 0..10 {
        type_code(&browser, "BBBB-BBBB").await.expect(422);
    }
    type_code(&browser, &typed).await.expect(429);
    op.rig.advance(MINUTE);
    let page = type_code(&browser, &typed).await.expect(200);
    assert!(page.text.contains("Allow"));
}

async fn a_new_client_cannot_redeem_the_codes_of_a_removed_namesake(engine: Engine) {
    let op = with_apps(engine).await;
    let api = op.api("alice").await;
    let browser = op.browser("alice").await;
    let notes = op.client("notes");
    let body = json!({
        "id": "notes",
        "secret": notes.secret,
        "redirect_uris": [notes.redirect_uri],
    });
    api.call("POST /clients/", body.clone()).await.expect(201);
    let code = notes.code(&browser, &[]).await;
    let device = begin(&notes, &[("scope", "openid")]).await;
    answer(&browser, &device, "allow").await;
    let others_code = op.wiki().code(&browser, &[]).await;
    let others_device = begin(&op.cli(), &[("scope", "openid")]).await;

    assert_eq!(api.status("DELETE /clients/notes").await, 204);
    api.call("POST /clients/", body).await.expect(201);
    assert_eq!(
        oauth_error(&notes.redeem(&code, &[]).await),
        "invalid_grant"
    );
    assert_eq!(oauth_error(&poll(&notes, &device).await), "invalid_grant");
    op.wiki().redeem(&others_code, &[]).await.expect(200);
    let pending = poll(&op.cli(), &others_device).await;
    assert_eq!(oauth_error(&pending), "authorization_pending");
}
