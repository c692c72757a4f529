//! The kinds of fault that other providers have shipped, and races between two nodes.

use super::prelude::*;
use crate::model::HOUR;

on_both_engines!(
    a_code_is_for_one_client_one_address_and_one_minute,
    every_path_asks_the_access_decision,
    a_token_is_its_clients_alone_and_its_scope_cannot_grow,
    nothing_outlives_a_sign_out_or_its_account,
    a_replayed_refresh_token_ends_its_grant_and_nothing_else,
    two_nodes_give_a_code_and_a_refresh_token_one_winner,
    an_account_keeps_only_so_many_grants_to_a_client,
);

/// Neither token works anywhere.
async fn assert_dead(client: &RelyingParty, tokens: &Value) {
    let reply = client.userinfo(tokens).await.expect(401);
    assert!(reply.header("www-authenticate").contains("invalid_token"));
    for kind in ["access_token", "refresh_token"] {
        let facts = client.introspect(&tokens[kind]).await;
        assert_eq!(facts, json!({ "active": false }), "{kind}");
    }
    assert_eq!(oauth_error(&client.refresh(tokens).await), "invalid_grant");
}

async fn a_code_is_for_one_client_one_address_and_one_minute(engine: Engine) {
    let op = OpenId::new(engine).await;
    let browser = op.browser("alice").await;
    let wiki = op.wiki();
    let code = wiki.code(&browser, &[]).await;
    let wikis_address = [("redirect_uri", wiki.redirect_uri.as_str())];
    for request in [
        op.photos().redeem(&code, &wikis_address),
        op.cli().redeem(&code, &wikis_address),
        wiki.redeem(&code, &[("redirect_uri", "https://wiki.test/bye")]),
        wiki.redeem("invented", &[]),
    ] {
        assert_eq!(oauth_error(&request.await), "invalid_grant");
    }
    let tokens = wiki.redeem(&code, &[]).await.expect(200).json();
    // Someone who has only seen the code cannot end the grant with it.
    let replay = op.photos().redeem(&code, &wikis_address).await;
    assert_eq!(oauth_error(&replay), "invalid_grant");
    wiki.userinfo(&tokens).await.expect(200);

    let code = wiki.code(&browser, &[]).await;
    op.rig.advance(MINUTE);
    assert_eq!(oauth_error(&wiki.redeem(&code, &[]).await), "invalid_grant");
}

#[tokio::test]
async fn pkce_cannot_be_skipped() {
    let op = OpenId::new(Sqlite).await;
    let browser = op.browser("alice").await;
    let cli = op.cli();
    let faulty: [Overrides<'_>; 6] = [
        &[("code_challenge", ""), ("code_challenge_method", "")],
        &[("code_challenge", "")],
        &[("code_challenge", "short")],
        &[("code_challenge_method", "")],
        &[("code_challenge_method", "plain")],
        &[("code_challenge_method", "S512")],
    ];
    for overrides in faulty {
        let reply = cli.authorize(&browser, overrides).await;
        assert_eq!(cli.callback(&reply).error(), "invalid_request");
    }

    let pkce = [
        ("code_challenge", CHALLENGE),
        ("code_challenge_method", "S256"),
    ];
    for client in [op.cli(), op.wiki()] {
        let code = client.code(&browser, &pkce).await;
        for verifier in ["", CHALLENGE, &VERIFIER.to_lowercase()] {
            let reply = client.redeem(&code, &[("code_verifier", verifier)]).await;
            assert_eq!(oauth_error(&reply), "invalid_grant");
        }
        let right = client.redeem(&code, &[("code_verifier", VERIFIER)]);
        right.await.expect(200);
    }

    let wiki = op.wiki();
    let code = wiki.code(&browser, &[]).await;
    let downgraded = wiki.redeem(&code, &[("code_verifier", VERIFIER)]).await;
    assert_eq!(oauth_error(&downgraded), "invalid_grant");
}

#[tokio::test]
async fn a_wrong_redirect_uri_gets_a_page_that_shows_it_as_text() {
    let op = OpenId::new(Sqlite).await;
    let browser = op.browser("alice").await;
    let wiki = op.wiki();
    let variants = [
        ("prompt", "none"),
        ("response_mode", "form_post"),
        ("response_type", "token"),
        ("display", "page"),
    ];
    for uri in [
        "https://wikixtest/callback",
        "https://wiki.test@evil.test/callback",
        "https://wiki.test.evil.test/callback",
        "https://wiki.test/callback/../x",
        "https://wiki.test/callback?x=1",
        "https://wiki.test:8443/callback",
        "http://wiki.test/callback",
        "https://photos.test/callback",
        "javascript:alert(1)",
    ] {
        for variant in variants {
            let overrides = [("redirect_uri", uri), variant];
            let page = wiki.authorize(&browser, &overrides).await.expect(400);
            assert_eq!(page.header("location"), "");
            assert!(page.text.contains(uri) && !page.text.contains("<form"));
        }
    }
    let markup = [("redirect_uri", "https://wiki.test/<b>")];
    let page = wiki.authorize(&browser, &markup).await.expect(400);
    assert!(!page.text.contains("<b>"));

    let twice = wiki.authorization(&[]) + "&redirect_uri=https://evil.test/";
    browser.open(&twice).await.expect(400);
    for missing in ["redirect_uri", "client_id"] {
        wiki.authorize(&browser, &[(missing, "")]).await.expect(400);
    }
}

async fn every_path_asks_the_access_decision(engine: Engine) {
    let mut op = OpenId::new(engine).await;
    op.rig.add("bob", Role::Viewer).await;
    let browser = op.browser("bob").await;
    let wiki = op.wiki();
    for condition in [
        "users = ['alice']",
        "groups = ['ops']",
        "min_role = 'operator'",
        "two_factor = true",
        "organization = 'other'",
    ] {
        op.rig.reload(&OpenId::settings("")).await;
        let plain = wiki.sign_in(&browser, &[]).await;
        let scope = [("scope", "openid offline_access")];
        let offline = wiki.sign_in(&browser, &scope).await;
        let code = wiki.code(&browser, &[]).await;
        wiki.userinfo(&plain).await.expect(200);

        op.rig.reload(&OpenId::settings(condition)).await;
        assert_dead(&wiki, &plain).await;
        assert_dead(&wiki, &offline).await;
        assert_eq!(oauth_error(&wiki.redeem(&code, &[]).await), "invalid_grant");
        for prompt in ["", "none"] {
            let reply = wiki.authorize(&browser, &[("prompt", prompt)]).await;
            let error = wiki.callback(&reply).error().to_owned();
            assert_eq!(error, "access_denied", "{condition}");
        }
    }
}

#[tokio::test]
async fn a_change_of_the_account_reaches_its_grants() {
    let op = OpenId::with(Sqlite, "groups = ['ops']").await;
    op.rig.add("bob", Role::Viewer).await;
    let in_groups = |groups: &[&str]| Changes {
        groups: Some(groups.iter().map(|group| group.to_string()).collect()),
        ..Changes::default()
    };
    op.rig.change("bob", in_groups(&["ops"])).await;
    let browser = op.browser("bob").await;
    let wiki = op.wiki();
    let tokens = wiki.sign_in(&browser, &[("scope", "openid groups")]).await;
    let claims = wiki.userinfo(&tokens).await.expect(200).json();
    assert_eq!(claims["groups"], json!(["ops"]));
    op.rig.change("bob", in_groups(&[])).await;
    assert_dead(&wiki, &tokens).await;

    let confined = Changes {
        confined_to: Some("a".into()),
        ..in_groups(&["ops"])
    };
    op.rig.change("bob", confined).await;
    let browser = op.browser("bob").await;
    let reply = wiki.authorize(&browser, &[]).await;
    assert_eq!(wiki.callback(&reply).error(), "access_denied");
}

async fn a_token_is_its_clients_alone_and_its_scope_cannot_grow(engine: Engine) {
    let op = OpenId::new(engine).await;
    let browser = op.browser("alice").await;
    let wiki = op.wiki();
    let photos = op.photos();
    let tokens = wiki.sign_in(&browser, &[("scope", "openid profile")]).await;
    for kind in ["access_token", "refresh_token"] {
        let token = &tokens[kind];
        assert_eq!(photos.introspect(token).await, json!({ "active": false }));
        let fields = [("token", token.as_str().unwrap())];
        photos.post("revoke", &fields).await.expect(200);
        let by_public_client = op.cli().post("introspect", &fields).await;
        assert_eq!(oauth_error(&by_public_client), "invalid_client");

        let facts = wiki.introspect(token).await;
        assert_eq!(facts["active"], true);
        assert_eq!(facts["client_id"], "wiki");
        assert_eq!(facts["scope"], "openid profile");
    }
    assert_eq!(oauth_error(&photos.refresh(&tokens).await), "invalid_grant");

    let refresh = |scope: &str| {
        let token = tokens["refresh_token"].as_str().unwrap();
        let fields = [
            ("grant_type", "refresh_token"),
            ("refresh_token", token),
            ("scope", scope),
        ];
        wiki.post("token", &fields)
    };
    for wider in ["openid groups", "offline_access", "app.a:read"] {
        assert_eq!(oauth_error(&refresh(wider).await), "invalid_scope");
    }
    let narrow = refresh("openid phone").await.expect(200).json();
    assert_eq!(narrow["scope"], "openid");
    let claims = wiki.userinfo(&narrow).await.expect(200).json();
    assert_eq!(claims, json!({ "sub": op.rig.id("alice").await }));
    let whole = wiki.refresh(&narrow).await.expect(200).json();
    assert_eq!(whole["scope"], "openid profile");
}

#[tokio::test]
async fn no_token_passes_for_another_or_opens_anything_else() {
    let op = OpenId::new(Sqlite).await;
    let browser = op.browser("alice").await;
    let wiki = op.wiki();
    let tokens = wiki.sign_in(&browser, &[]).await;
    wiki.userinfo(&tokens).await.expect(200);
    let access = tokens["access_token"].as_str().unwrap();
    let refresh = tokens["refresh_token"].as_str().unwrap();
    let id_token = tokens["id_token"].as_str().unwrap();
    let cookie = browser.cookie_line("/");
    let cookie = cookie.split("; ").find(|pair| pair.contains("session"));
    let (_, cookie) = cookie.unwrap().split_once('=').unwrap();

    for token in [
        refresh,
        id_token,
        cookie,
        &refresh.replacen("dwr", "dwa", 1),
    ] {
        let reply = wiki.userinfo(&json!({ "access_token": token })).await;
        reply.expect(401);
    }
    for token in [access, id_token, &access.replacen("dwa", "dwr", 1)] {
        let reply = wiki.refresh(&json!({ "refresh_token": token })).await;
        assert_eq!(oauth_error(&reply), "invalid_grant");
    }
    for token in [access, refresh, id_token] {
        let holder = op.visitor().bearer(&json!(token));
        holder.get("/_doorward/api/v1/auth/me").await.expect(401);
        let at_app = op.rig.client().with("host", "a.lan");
        at_app.bearer(&json!(token)).get("/").await.expect(401);
    }
}

async fn nothing_outlives_a_sign_out_or_its_account(engine: Engine) {
    let op = OpenId::new(engine).await;
    op.rig.add("bob", Role::Viewer).await;
    let wiki = op.wiki();
    let offline_scope = [("scope", "openid offline_access")];

    let browser = op.browser("bob").await;
    let plain = wiki.sign_in(&browser, &[]).await;
    let offline = wiki.sign_in(&browser, &offline_scope).await;
    let code = wiki.code(&browser, &offline_scope).await;
    wiki.userinfo(&plain).await.expect(200);
    browser.submit("/_doorward/logout", &[]).await.expect(303);
    assert_dead(&wiki, &plain).await;
    assert_eq!(oauth_error(&wiki.redeem(&code, &[]).await), "invalid_grant");
    let offline = wiki.refresh(&offline).await.expect(200).json();

    let browser = op.browser("bob").await;
    let code = wiki.code(&browser, &[]).await;
    op.rig.disable("bob").await;
    assert_dead(&wiki, &offline).await;
    op.rig.enable("bob").await;
    assert_dead(&wiki, &offline).await;
    assert_eq!(oauth_error(&wiki.redeem(&code, &[]).await), "invalid_grant");
}

#[tokio::test]
async fn tokens_and_grants_expire_without_a_sweeper() {
    let op = OpenId::new(Sqlite).await;
    let browser = op.browser("alice").await;
    let wiki = op.wiki();
    let plain = wiki.sign_in(&browser, &[]).await;
    let scope = [("scope", "openid offline_access")];
    let offline = wiki.sign_in(&browser, &scope).await;
    wiki.userinfo(&plain).await.expect(200);
    op.rig.advance(HOUR);
    wiki.userinfo(&plain).await.expect(401);
    let plain = wiki.refresh(&plain).await.expect(200).json();

    op.rig.advance(DAY * 29);
    assert_dead(&wiki, &plain).await;
    let offline = wiki.refresh(&offline).await.expect(200).json();
    op.rig.advance(DAY * 29);
    let offline = wiki.refresh(&offline).await.expect(200).json();
    op.rig.advance(DAY * 30);
    assert_dead(&wiki, &offline).await;
}

async fn a_replayed_refresh_token_ends_its_grant_and_nothing_else(engine: Engine) {
    let op = OpenId::new(engine).await;
    let browser = op.browser("alice").await;
    let wiki = op.wiki();
    let bystander = wiki.sign_in(&browser, &[]).await;

    let first = wiki.sign_in(&browser, &[]).await;
    let second = wiki.refresh(&first).await.expect(200).json();
    assert_eq!(oauth_error(&wiki.refresh(&first).await), "invalid_grant");
    wiki.userinfo(&second).await.expect(200);
    op.rig.advance(MINUTE);
    assert_eq!(oauth_error(&wiki.refresh(&first).await), "invalid_grant");
    assert_dead(&wiki, &second).await;

    // Once its successor has been used, it cannot have lost a race.
    let first = wiki.sign_in(&browser, &[]).await;
    let second = wiki.refresh(&first).await.expect(200).json();
    let third = wiki.refresh(&second).await.expect(200).json();
    assert_eq!(oauth_error(&wiki.refresh(&first).await), "invalid_grant");
    assert_dead(&wiki, &third).await;

    for kind in ["access_token", "refresh_token"] {
        let tokens = wiki.sign_in(&browser, &[]).await;
        let fields = [("token", tokens[kind].as_str().unwrap())];
        wiki.post("revoke", &fields).await.expect(200);
        assert_dead(&wiki, &tokens).await;
    }
    wiki.refresh(&bystander).await.expect(200);
}

#[tokio::test]
async fn a_client_needs_its_whole_secret_which_no_page_shows() {
    let op = OpenId::new(Sqlite).await;
    let browser = op.browser("alice").await;
    let wiki = op.wiki();
    let secret = wiki.secret.clone().unwrap();
    let code = wiki.code(&browser, &[]).await;
    for wrong in [
        None,
        Some(String::new()),
        Some(secret[..secret.len() - 1].to_owned()),
        Some(format!("{secret}x")),
        op.photos().secret,
    ] {
        let impostor = RelyingParty {
            secret: wrong,
            ..op.wiki()
        };
        let reply = impostor.redeem(&code, &[]).await.expect(401);
        assert_eq!(oauth_error(&reply), "invalid_client");
    }
    let mixed = wiki.redeem(&code, &[("client_id", "photos")]).await;
    assert_eq!(oauth_error(&mixed), "invalid_client");
    wiki.redeem(&code, &[]).await.expect(200);

    for path in ["/_doorward/account/sessions", "/_doorward/account/activity"] {
        let page = browser.open(path).await.expect(200);
        assert!(!page.text.contains(&secret));
    }
}

async fn two_nodes_give_a_code_and_a_refresh_token_one_winner(engine: Engine) {
    let op = OpenId::new(engine).await;
    let node = op.rig.second_node().await;
    let browser = op.browser("alice").await;
    let nodes = [op.wiki(), op.wiki().at(&node)];
    let contenders = || nodes.iter().cycle().take(8);

    let code = nodes[0].code(&browser, &[]).await;
    let requests = contenders().map(|wiki| wiki.redeem(&code, &[]).into_future());
    let replies = join_all(requests).await;
    assert_eq!(Reply::count(&replies, 200), 1);
    assert_eq!(Reply::count(&replies, 400), 7);

    let mut tokens = nodes[1].sign_in(&browser, &[]).await;
    for _ in 0..3 {
        let requests = contenders().map(|wiki| wiki.refresh(&tokens).into_future());
        let replies = join_all(requests).await;
        assert_eq!(Reply::count(&replies, 400), 7);
        let winner = replies.iter().find(|reply| reply.status == 200);
        tokens = winner.unwrap().json();
    }
    for wiki in &nodes {
        wiki.userinfo(&tokens).await.expect(200);
        wiki.id_token(&tokens).await;
    }
    let fields = [("token", tokens["refresh_token"].as_str().unwrap())];
    nodes[0].post("revoke", &fields).await.expect(200);
    eventually(async || nodes[1].userinfo(&tokens).await.status == 401).await;
}

async fn an_account_keeps_only_so_many_grants_to_a_client(engine: Engine) {
    let op = OpenId::new(engine).await;
    let browser = op.browser("alice").await;
    let wiki = op.wiki();
    let bystander = op.photos().sign_in(&browser, &[]).await;
    let oldest = wiki.sign_in(&browser, &[]).await;
    op.rig.advance(Duration::from_secs(1));
    let second = wiki.sign_in(&browser, &[]).await;
    for _ in 0..99 {
        wiki.sign_in(&browser, &[("scope", "email")]).await;
    }
    assert_dead(&wiki, &oldest).await;
    wiki.refresh(&second).await.expect(200);
    op.photos().refresh(&bystander).await.expect(200);
}
