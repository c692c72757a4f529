//! The sign-in page: names, lockouts, return addresses, forms and cookies.

use crate::tests::prelude::*;

const NO_ADDRESS_LIMIT: &str = "[limits]\nsign_ins_per_minute = 1000\n";

on_both_engines!(
    every_spelling_signs_in_and_shares_one_count,
    an_unknown_name_is_answered_like_a_real_one,
    parallel_guesses_are_counted_one_by_one,
    a_stranger_cannot_lock_out_a_known_browser,
    without_lockout_a_name_gets_twenty_guesses_in_five_minutes,
    a_username_cannot_be_another_accounts_email,
    sign_ins_and_failures_are_audited_without_what_was_typed,
);

async fn every_spelling_signs_in_and_shares_one_count(engine: Engine) {
    let rig = Rig::with(engine, NO_ADDRESS_LIMIT).await;
    let spellings = [
        "alice",
        " ALICE ",
        "Ａlice",
        "alice@example.com",
        "Alice@Example.com",
    ];
    for name in spellings {
        rig.client().sign_in(name, PASSWORD).await.expect(303);
    }
    for name in spellings {
        rig.client().sign_in(name, "wrong").await.expect(401);
    }
    // The account is locked, which is told only of a name that has five failures by itself.
    for _ in 0..2 {
        rig.client().sign_in("alice", PASSWORD).await.expect(401);
    }
    assert_eq!(
        rig.client()
            .sign_in("alice", PASSWORD)
            .await
            .expect(423)
            .header("retry-after"),
        "1800"
    );
    rig.advance(MINUTE * 30);
    rig.client().sign_in("alice", PASSWORD).await.expect(303);
}

async fn an_unknown_name_is_answered_like_a_real_one(engine: Engine) {
    let rig = Rig::with(engine, NO_ADDRESS_LIMIT).await;
    rig.add("carol", Role::Viewer).await;
    rig.disable("carol").await;
    assert!(
        rig.client()
            .sign_in("carol", PASSWORD)
            .await
            .expect(403)
            .text
            .contains("disabled")
    );
    rig.identity()
        .accounts
        .unlock(&operator(), rig.id("carol").await)
        .await
        .unwrap();
    for status in [401, 401, 401, 401, 401, 423] {
        let mut pages = Vec::new();
        for name in ["alice", "nobody", "carol"] {
            pages.push(
                rig.client()
                    .sign_in(name, "wrong")
                    .await
                    .expect(status)
                    .text
                    .replace(name, ""),
            );
        }
        assert!(pages.iter().all(|page| *page == pages[0]));
    }
    rig.client().sign_in("a\0b", "\0").await.expect(401);
    rig.identity()
        .accounts
        .unlock(&operator(), rig.id("alice").await)
        .await
        .unwrap();
    rig.browser("alice").await;
}

async fn parallel_guesses_are_counted_one_by_one(engine: Engine) {
    let rig = Rig::with(engine, NO_ADDRESS_LIMIT).await;
    let replies =
        join_all((0..40).map(|_| rig.client().sign_in("alice", "wrong").into_future())).await;
    assert_eq!(
        (Reply::count(&replies, 401), Reply::count(&replies, 423)),
        (5, 35)
    );

    let rig = Rig::new(engine).await;
    let replies = join_all((0..40).map(|n| {
        rig.client()
            .sign_in(&format!("name{n}"), "wrong")
            .into_future()
    }))
    .await;
    assert_eq!(
        (Reply::count(&replies, 401), Reply::count(&replies, 429)),
        (10, 30)
    );
    assert_eq!(
        rig.client()
            .sign_in("alice", PASSWORD)
            .await
            .expect(429)
            .header("retry-after"),
        "60"
    );
    rig.advance(MINUTE);
    rig.browser("alice").await;
}

async fn a_stranger_cannot_lock_out_a_known_browser(engine: Engine) {
    let rig = Rig::with(engine, NO_ADDRESS_LIMIT).await;
    rig.add("mallory", Role::Viewer).await;
    let owner = rig.browser("alice").await;
    let stranger = rig.browser("mallory").await;
    for status in [401, 401, 401, 401, 401, 423] {
        stranger.sign_in("alice", "wrong").await.expect(status);
    }
    owner.sign_in("alice", PASSWORD).await.expect(303);
    rig.client().sign_in("alice", PASSWORD).await.expect(423);
    for status in [401, 401, 401, 401, 401, 423] {
        owner.sign_in("alice", "wrong").await.expect(status);
    }
}

async fn without_lockout_a_name_gets_twenty_guesses_in_five_minutes(engine: Engine) {
    let rig = Rig::with(engine, &format!("{NO_ADDRESS_LIMIT}lockout = false")).await;
    for _ in 0..20 {
        rig.client().sign_in("alice", "wrong").await.expect(401);
    }
    assert_eq!(
        rig.client()
            .sign_in("alice", PASSWORD)
            .await
            .expect(429)
            .header("retry-after"),
        "300"
    );
    rig.advance(MINUTE * 5);
    rig.browser("alice").await;
}

async fn a_username_cannot_be_another_accounts_email(engine: Engine) {
    let rig = Rig::new(engine).await;
    for (username, email) in [
        ("ALICE", None),
        ("Alice@example.com", None),
        ("bob", Some("alice@EXAMPLE.com".into())),
    ] {
        let new = crate::identity::NewAccount {
            email,
            ..crate::identity::NewAccount::new(username, Some(PASSWORD.into()))
        };
        assert!(matches!(
            rig.identity().accounts.add(&operator(), new).await,
            Err(crate::identity::Error::Taken(_))
        ));
    }
}

async fn sign_ins_and_failures_are_audited_without_what_was_typed(engine: Engine) {
    let rig = Rig::new(engine).await;
    rig.client()
        .sign_in(PASSWORD, "typed into the wrong field")
        .await
        .expect(401);
    rig.browser("alice")
        .await
        .submit("/_doorward/logout", &[])
        .await
        .expect(303);
    let store = rig.store().await;
    let trail = store
        .texts("SELECT action || ' ' || COALESCE(username, '-') AS t FROM audit ORDER BY id")
        .await;
    assert_eq!(
        trail,
        [
            "account_created alice",
            "sign_in_failed -",
            "sign_in alice",
            "sign_out alice"
        ]
    );
    assert!(!store.texts("SELECT subject AS t FROM failures").await[0].contains("horse"));
}

#[tokio::test]
async fn the_address_limit_counts_clients_behind_a_trusted_proxy_and_a_whole_ipv6_network() {
    let rig = Rig::with(
        Sqlite,
        "trusted_proxies = ['127.0.0.1']\n[limits]\nsign_ins_per_minute = 1",
    )
    .await;
    let from = |address: &str| rig.client().with("x-forwarded-for", address);
    from("2001:db8::1")
        .sign_in("nobody", "wrong")
        .await
        .expect(401);
    from("192.0.2.7, 2001:db8::2")
        .sign_in("alice", PASSWORD)
        .await
        .expect(429);
    from("2001:db8:0:1::1")
        .sign_in("alice", PASSWORD)
        .await
        .expect(303);

    let rig = Rig::with(Sqlite, "[limits]\nsign_ins_per_minute = 1").await;
    rig.client()
        .with("x-forwarded-for", "192.0.2.1")
        .sign_in("nobody", "wrong")
        .await
        .expect(401);
    rig.client()
        .with("x-forwarded-for", "192.0.2.2")
        .sign_in("nobody", "wrong")
        .await
        .expect(429);
}

#[tokio::test]
async fn a_page_load_comes_back_to_its_exact_address_and_a_script_gets_401() {
    let rig = Rig::new(Sqlite).await;
    let browser = rig.client();
    let target = "/a%2Fb/c?x=1&next=%2F+y&z=a\\b";
    let login = browser
        .open(target)
        .await
        .expect(302)
        .header("location")
        .to_owned();
    let page = browser.open(&login).await.expect(200);
    assert!(
        page.header("content-security-policy")
            .starts_with("default-src 'none'")
    );
    assert_eq!(page.header("cache-control"), "no-store");
    assert_eq!(
        browser
            .submit(&login, &[("username", "alice"), ("password", PASSWORD)])
            .await
            .header("location"),
        target
    );
    assert_eq!(browser.open(target).await.json()["target"], target);

    let script = rig.client();
    for request in [
        script.get("/api"),
        script.open("/api").header("sec-fetch-mode", "cors"),
        script
            .open("/api")
            .header("x-requested-with", "XMLHttpRequest"),
        script.open("/ws").header("upgrade", "websocket"),
        script.post("/api"),
    ] {
        assert_eq!(request.await.expect(401).json()["error"]["code"], 401);
    }
}

#[tokio::test]
async fn the_return_address_stays_on_the_site() {
    let rig = Rig::new(Sqlite).await;
    let browser = rig.client().with("host", "app.lan");
    let after = async |next| {
        let fields = [
            ("username", "alice"),
            ("password", PASSWORD),
            ("next", next),
        ];
        browser
            .submit("/_doorward/login", &fields)
            .await
            .header("location")
            .to_owned()
    };
    for next in [
        "//evil.test",
        "/\\evil.test",
        "/\t/evil.test",
        "http://app.lan@evil.test",
        "http://evilapp.lan",
        "http://app.lan:81/",
        "javascript:x",
    ] {
        assert_eq!(after(next).await, "/", "{next}");
    }
    assert_eq!(after("http://APP.lan/ü?a=b#c").await, "/%C3%BC?a=b#c");
}

#[tokio::test]
async fn forms_from_elsewhere_are_refused() {
    let rig = Rig::new(Sqlite).await;
    let fields = [("username", "alice"), ("password", PASSWORD)];
    rig.client()
        .post("/_doorward/login")
        .form(&fields)
        .await
        .expect(403);
    for (name, value) in [
        ("origin", "http://127.0.0.1:1"),
        ("origin", "null"),
        ("sec-fetch-site", "same-site"),
    ] {
        rig.client()
            .with(name, value)
            .sign_in("alice", PASSWORD)
            .await
            .expect(403);
    }
    let browser = rig.browser("alice").await;
    browser
        .post("/_doorward/logout")
        .header("authorization", "Bearer junk")
        .await
        .expect(403);
    browser
        .post("/_doorward/logout")
        .form(&[("csrf", &"b".repeat(64))])
        .await
        .expect(403);
    browser.open("/_doorward/logout").await.expect(200);
    browser.get("/").await.expect(200);
}

#[tokio::test]
async fn the_cookie_is_secure_exactly_when_the_browser_came_by_https() {
    for (settings, secure) in [("", false), ("trusted_proxies = ['127.0.0.1']", true)] {
        let rig = Rig::with(Sqlite, settings).await;
        let reply = rig
            .client()
            .with("x-forwarded-proto", "https")
            .sign_in("alice", PASSWORD)
            .await;
        let line = reply.set_cookie("doorward_session");
        assert!(
            line.contains("HttpOnly") && line.contains("SameSite=Lax") && !line.contains("Domain")
        );
        assert_eq!(line.contains("Secure"), secure);
        assert!(
            !rig.client()
                .sign_in("alice", PASSWORD)
                .await
                .set_cookie("doorward_session")
                .contains("Secure")
        );
    }
}
