//! Making the first admin, and who may do so.

use futures_util::StreamExt;

use crate::tests::prelude::*;

const SETUP: &str = "/_doorward/setup";

fn set_up(client: &Client, name: &str) -> crate::tests::support::client::Request {
    client.submit(
        SETUP,
        &[
            ("username", name),
            ("password", PASSWORD),
            ("confirm", PASSWORD),
        ],
    )
}

on_both_engines!(
    the_link_leads_through_setup_into_the_app,
    twenty_setups_at_once_make_one_admin,
    setup_stays_closed_when_the_admin_is_removed,
    being_local_counts_only_while_there_is_no_account,
    the_initial_admin_is_made_once,
);

async fn the_link_leads_through_setup_into_the_app(engine: Engine) {
    let rig = Rig::fresh(engine, "upstream = 'UPSTREAM'").await;
    let token = rig.identity().setup.mint_token().await.unwrap();
    let browser = rig.client().with("host", "nas.lan:8000");
    assert_eq!(
        browser.open("/_doorward/login").await.header("location"),
        SETUP
    );
    assert!(browser.open(SETUP).await.text.contains("Setup token"));
    browser
        .open(&format!("{SETUP}?token={}", "0".repeat(64)))
        .await
        .expect(403);
    set_up(&browser, "alice").await.expect(403);

    assert_eq!(
        browser
            .open(&format!("{SETUP}?token={}", token.expose()))
            .await
            .header("location"),
        SETUP
    );
    assert!(!browser.open(SETUP).await.text.contains("Setup token"));
    assert_eq!(
        set_up(&browser, "alice")
            .await
            .expect(303)
            .header("location"),
        "/"
    );
    assert_eq!(
        browser.get("/").await.json()["headers"]["remote-role"],
        "super_admin"
    );
    set_up(
        &rig.client().with("x-setup-token", token.expose()),
        "mallory",
    )
    .await
    .expect(403);
}

async fn twenty_setups_at_once_make_one_admin(engine: Engine) {
    let rig = Rig::fresh(engine, "").await;
    let replies =
        join_all((0..20).map(|n| set_up(&rig.client(), &format!("admin{n}")).into_future())).await;
    assert_eq!(Reply::count(&replies, 303), 1);
    assert_eq!(Reply::count(&replies, 403), 19);
    assert_eq!(rig.identity().accounts.all().count().await, 1);
}

async fn setup_stays_closed_when_the_admin_is_removed(engine: Engine) {
    let rig = Rig::new(engine).await;
    rig.identity()
        .accounts
        .delete(&operator(), rig.id("alice").await)
        .await
        .unwrap();
    set_up(&rig.client(), "mallory").await.expect(403);
    assert!(rig.identity().setup.is_done().await.unwrap());
}

async fn being_local_counts_only_while_there_is_no_account(engine: Engine) {
    let rig = Rig::fresh(engine, "").await;
    rig.add("bob", Role::Viewer).await;
    set_up(&rig.client(), "mallory").await.expect(403);
    let token = rig.identity().setup.mint_token().await.unwrap();
    set_up(&rig.client().with("x-setup-token", token.expose()), "alice")
        .await
        .expect(303);
}

async fn the_initial_admin_is_made_once(engine: Engine) {
    let mut rig = Rig::fresh(
        engine,
        &format!("initial_admin_username = 'root'\ninitial_admin_password = '{PASSWORD}'"),
    )
    .await;
    rig.browser("root").await;
    rig.identity()
        .accounts
        .delete(&operator(), rig.id("root").await)
        .await
        .unwrap();
    rig.stop().await;
    rig.start().await;
    assert_eq!(rig.identity().accounts.all().count().await, 0);
}

#[tokio::test]
async fn a_caller_with_any_sign_of_being_remote_needs_the_token() {
    let rig = Rig::fresh(Sqlite, "").await;
    for (name, value) in [
        ("host", "rebound.example"),
        ("x-forwarded-for", "127.0.0.1"),
        ("forwarded", "for=127.0.0.1"),
        ("x-real-ip", "127.0.0.1"),
        ("via", "1.1 proxy"),
        ("origin", "http://127.0.0.1:1"),
        ("sec-fetch-site", "cross-site"),
    ] {
        assert_eq!(
            set_up(&rig.client().with(name, value), "mallory")
                .await
                .status,
            403,
            "{name}"
        );
    }
    assert!(
        rig.client()
            .raw("GET /_doorward/setup HTTP/1.0\r\nHost: localhost\r\n\r\n")
            .await
            .contains("Setup token")
    );
    for setting in [
        "trusted_proxies = ['10.0.0.1']",
        "public_url = 'http://127.0.0.1'",
    ] {
        let rig = Rig::fresh(Sqlite, setting).await;
        set_up(&rig.client().with("host", "127.0.0.1"), "mallory")
            .await
            .expect(403);
    }
    set_up(&rig.client(), "alice").await.expect(303);
}

#[tokio::test]
async fn a_mistake_is_named_beside_its_field_and_the_input_is_kept_as_text() {
    let rig = Rig::fresh(Sqlite, "").await;
    let page = rig
        .client()
        .submit(SETUP, &[("username", "\"><script>"), ("password", "short")])
        .await
        .expect(422);
    assert!(
        page.text.contains("must be at least 12 characters")
            && page.text.contains("&#34;&#62;&#60;script&#62;")
    );
    let differ = [
        ("username", "a"),
        ("password", PASSWORD),
        ("confirm", "other"),
    ];
    assert!(
        rig.client()
            .submit(SETUP, &differ)
            .await
            .expect(422)
            .text
            .contains("differ")
    );
    for name in [
        "",
        "a\r\nRemote-Role: x",
        "a\0",
        "a\u{202E}b",
        "-",
        "__C2_bridge__",
    ] {
        set_up(&rig.client(), name).await.expect(422);
    }
}

#[tokio::test]
async fn without_an_upstream_the_home_page_says_what_to_do() {
    let rig = Rig::fresh(Sqlite, "").await;
    assert!(
        rig.client()
            .open("/")
            .await
            .expect(200)
            .text
            .contains("--upstream")
    );
}
