//! When a browser's session ends, and what it survives.

use crate::tests::prelude::*;

on_both_engines!(
    signing_out_ends_that_session_on_the_server,
    accounts_and_sessions_survive_a_restart,
    another_process_can_end_a_cached_session,
    enabling_or_recreating_an_account_revives_nothing,
    a_session_ends_after_a_week_unused_or_after_thirty_days,
    a_session_opens_only_the_app_that_issued_it,
    a_broken_store_gives_503_and_signs_nobody_out,
    a_use_that_is_not_yet_saved_keeps_a_session_alive,
    replayed_and_invented_credentials_cost_next_to_no_queries,
);

async fn signing_out_ends_that_session_on_the_server(engine: Engine) {
    let rig = Rig::new(engine).await;
    let browser = rig.browser("alice").await;
    let other = rig.browser("alice").await;
    let thief = rig.client().with("cookie", &browser.cookie_line("/"));
    thief.get("/").await.expect(200);
    browser.submit("/_doorward/logout", &[]).await.expect(303);
    assert_eq!(browser.cookie("doorward_session"), None);
    thief.get("/").await.expect(401);
    other.get("/").await.expect(200);
}

async fn accounts_and_sessions_survive_a_restart(engine: Engine) {
    let mut rig = Rig::new(engine).await;
    let browser = rig.browser("alice").await;
    rig.stop().await;
    rig.start().await;
    browser.at(&rig.client()).get("/").await.expect(200);
    rig.browser("alice").await;
    let stored = rig
        .store()
        .await
        .texts("SELECT secret_hash AS t FROM sessions")
        .await;
    assert!(stored.len() == 2 && !stored.contains(&browser.cookie("doorward_session").unwrap()));
}

async fn another_process_can_end_a_cached_session(engine: Engine) {
    let rig = Rig::new(engine).await;
    let browser = rig.browser("alice").await;
    browser.get("/").await.expect(200);
    rig.second_identity()
        .await
        .accounts
        .set_password(
            &operator(),
            rig.id("alice").await,
            &"Another-horse-9".into(),
        )
        .await
        .unwrap();
    browser.get("/").await.expect(401);
    rig.client().sign_in("alice", PASSWORD).await.expect(401);
    rig.client()
        .sign_in("alice", "Another-horse-9")
        .await
        .expect(303);
}

async fn enabling_or_recreating_an_account_revives_nothing(engine: Engine) {
    let rig = Rig::new(engine).await;
    rig.add("bob", Role::Viewer).await;
    let browser = rig.browser("bob").await;
    browser.get("/").await.expect(200);
    rig.disable("bob").await;
    browser.get("/").await.expect(401);
    rig.enable("bob").await;
    browser.get("/").await.expect(401);
    let browser = rig.browser("bob").await;
    browser.get("/").await.expect(200);
    rig.identity()
        .accounts
        .delete(&operator(), rig.id("bob").await)
        .await
        .unwrap();
    rig.add("bob", Role::Viewer).await;
    browser.get("/").await.expect(401);
}

async fn a_session_ends_after_a_week_unused_or_after_thirty_days(engine: Engine) {
    let rig = Rig::new(engine).await;
    let used = rig.browser("alice").await;
    let unused = rig.browser("alice").await;
    unused.get("/").await.expect(200);
    for day in [6, 12, 18, 24] {
        rig.advance(DAY * 6);
        used.get("/").await.expect(200);
        rig.identity().last_uses.save().await.unwrap();
        if day == 12 {
            unused.get("/").await.expect(401);
        }
    }
    rig.advance(DAY * 6 + MINUTE);
    used.get("/").await.expect(401);
    rig.identity().upkeep.prune().await.unwrap();
    assert!(
        rig.store()
            .await
            .texts("SELECT id AS t FROM sessions")
            .await
            .is_empty()
    );
}

async fn a_use_that_is_not_yet_saved_keeps_a_session_alive(engine: Engine) {
    let rig = Rig::new(engine).await;
    let browser = rig.browser("alice").await;
    rig.advance(DAY * 7 - MINUTE);
    browser.get("/").await.expect(200);
    rig.advance(MINUTE * 2);
    browser.get("/").await.expect(200);
}

async fn replayed_and_invented_credentials_cost_next_to_no_queries(engine: Engine) {
    let rig = Rig::new(engine).await;
    rig.add("bob", Role::Viewer).await;
    let browser = rig.browser("bob").await;
    let api = rig.api("bob").await;
    let key = rig.key(&api, &[]).await;
    let secret = browser.cookie("doorward_session").unwrap();
    let queries = async |clients: Vec<&Client>| {
        let before = rig.identity().metrics().lookups.get();
        for client in clients {
            assert!(matches!(client.get("/").await.status, 401 | 403));
        }
        rig.identity().metrics().lookups.get() - before
    };
    let invented: Vec<_> = (0..20)
        .map(|n| {
            rig.client()
                .with("x-api-key", &format!("fk_{n:04}_{secret}"))
        })
        .collect();
    assert!(queries(invented.iter().collect()).await <= 1);
    rig.disable("bob").await;
    // The second is for the change log's echo of the disabling, which voids what was remembered.
    for client in [&browser, &api, &key] {
        assert!(queries(vec![client; 20]).await <= 2);
    }
}

async fn a_session_opens_only_the_app_that_issued_it(engine: Engine) {
    let app = |name, rest| {
        format!("[[app]]\nname = '{name}'\nlisten = '127.0.0.1:0'\nupstream = 'UPSTREAM'\n{rest}\n")
    };
    let rig = Rig::with(
        engine,
        &(app("a", "") + &app("b", "") + &app("c", "organization = 'other'")),
    )
    .await;
    let browser = rig.browser("alice").await;
    browser.get("/").await.expect(200);
    browser.set_cookie(
        "doorward_session_b",
        &browser.cookie("doorward_session_a").unwrap(),
    );
    browser.at(&rig.client_of("b")).get("/").await.expect(401);

    let browser = rig.client_of("c");
    browser.sign_in("alice", PASSWORD).await.expect(303);
    assert!(
        browser
            .open("/")
            .await
            .expect(403)
            .text
            .contains("may not open this app")
    );
}

async fn a_broken_store_gives_503_and_signs_nobody_out(engine: Engine) {
    let rig = Rig::new(engine).await;
    let browser = rig.browser("alice").await;
    let store = rig.store().await;
    browser.get("/").await.expect(200);
    store.run("ALTER TABLE change_counter RENAME TO gone").await;
    store.run("ALTER TABLE sessions RENAME TO gone_too").await;
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(
        browser.open("/").await.expect(503).header("retry-after"),
        "10"
    );
    browser.get("/_doorward/readyz").await.expect(503);
    browser.get("/_doorward/healthz").await.expect(200);
    rig.client().sign_in("alice", PASSWORD).await.expect(503);
    store.run("ALTER TABLE gone RENAME TO change_counter").await;
    store.run("ALTER TABLE gone_too RENAME TO sessions").await;
    eventually(async || browser.get("/_doorward/readyz").await.status == 200).await;
    browser.get("/").await.expect(200);
}

#[tokio::test]
async fn a_planted_cookie_of_the_same_name_does_not_hide_the_session() {
    let rig = Rig::new(Sqlite).await;
    rig.browser("alice")
        .await
        .get("/")
        .header("cookie", "doorward_session=junk")
        .await
        .expect(200);
}
