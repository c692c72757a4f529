//! What counts of failures tell, what resets them, and what buys a new one.

use crate::tests::identity::handover::{SETTINGS as TWO_APPS, hand_over};
use crate::tests::prelude::*;

on_both_engines!(
    a_locked_name_does_not_tell_which_email_is_its_owners,
    a_reset_link_buys_no_guesses_at_the_code
);

const NEW_PASSWORD: &str = "Another-horse-10";

async fn lock(rig: &Rig, name: &str) {
    for status in [401, 401, 401, 401, 401, 423] {
        rig.client().sign_in(name, "wrong").await.expect(status);
    }
}

async fn reset_password(rig: &Rig, browser: &Client, password: &str) {
    let link = rig
        .identity()
        .reset_links
        .make(&operator(), rig.id("alice").await)
        .await
        .unwrap();
    browser
        .submit(link.expose(), &[("new_password", password)])
        .await
        .expect(303);
}

async fn a_locked_name_does_not_tell_which_email_is_its_owners(engine: Engine) {
    let rig = Rig::with(engine, NO_LIMIT).await;
    lock(&rig, "alice").await;
    lock(&rig, "nobody").await;
    for status in [401, 401, 401, 401, 401, 423] {
        for email in ["alice@example.com", "nobody@example.com"] {
            rig.client().sign_in(email, PASSWORD).await.expect(status);
        }
    }
    rig.identity()
        .accounts
        .unlock(&operator(), rig.id("alice").await)
        .await
        .unwrap();
    for name in ["alice", "alice@example.com"] {
        rig.browser(name).await;
    }
}

async fn a_reset_link_buys_no_guesses_at_the_code(engine: Engine) {
    let rig = Rig::with(engine, NO_LIMIT).await;
    let (secret, _) = rig.enrol("alice").await;
    lock(&rig, "alice").await;
    let mailbox_holder = rig.client();
    reset_password(&rig, &mailbox_holder, PASSWORD).await;

    let wrong_code =
        json!({ "mfa_token": rig.login("alice").await["mfa_token"], "code": "WRONG234" });
    for _ in 0..5 {
        rig.client()
            .call("POST /auth/login/mfa", wrong_code.clone())
            .await
            .expect(401);
    }
    reset_password(&rig, &mailbox_holder, PASSWORD).await;
    mailbox_holder.sign_in("alice", PASSWORD).await.expect(423);

    rig.advance(MINUTE * 30);
    let right_code =
        json!({ "mfa_token": rig.login("alice").await["mfa_token"], "code": rig.code(&secret) });
    rig.client()
        .call("POST /auth/login/mfa", right_code)
        .await
        .expect(200);
    lock(&rig, "alice").await;
}

#[tokio::test]
async fn a_reset_does_not_renew_the_hourly_mails() {
    let rig = Rig::with(
        Sqlite,
        &format!("danger_show_reset_link = true\n{NO_LIMIT}"),
    )
    .await;
    let ask = async || {
        let request = rig.client().call(
            "POST /auth/password/reset-request",
            json!({ "email": "alice@example.com" }),
        );
        request.await.expect(200).json()["reset_url"].is_string()
    };
    assert_eq!(join_all([ask(), ask(), ask()]).await, [true; 3]);
    reset_password(&rig, &rig.client(), NEW_PASSWORD).await;
    assert!(!ask().await);
}

#[tokio::test]
async fn the_browser_that_changes_the_account_stays_known() {
    let rig = Rig::with(Sqlite, NO_LIMIT).await;
    let owner = rig.browser("alice").await;
    let other = rig.browser("alice").await;
    let change = [
        ("do", "password"),
        ("current_password", PASSWORD),
        ("new_password", NEW_PASSWORD),
    ];
    owner
        .submit("/_doorward/account/security", &change)
        .await
        .expect(303);
    lock(&rig, "alice").await;
    other.sign_in("alice", NEW_PASSWORD).await.expect(423);
    owner.sign_in("alice", NEW_PASSWORD).await.expect(303);

    let everywhere = [("sure", "1"), ("current_password", NEW_PASSWORD)];
    owner
        .submit("/_doorward/account/sessions", &everywhere)
        .await
        .expect(303);
    owner.sign_in("alice", NEW_PASSWORD).await.expect(303);

    reset_password(&rig, &other, PASSWORD).await;
    lock(&rig, "alice").await;
    other.sign_in("alice", PASSWORD).await.expect(303);
}

#[tokio::test]
async fn a_stolen_cookie_gets_no_mark_by_a_hand_over_or_a_hand_off() {
    let rig = Rig::with(Sqlite, TWO_APPS).await;
    let portal = rig.client().with("host", "auth.test");
    portal.sign_in("alice", PASSWORD).await.expect(303);
    let app = rig.client().with("host", "a.lan");
    hand_over(&portal, &app).await;
    assert_eq!(app.cookie("doorward_device"), None);

    let rig = Rig::with(Sqlite, "dialect = 'freesdn'\nupstream = 'UPSTREAM'").await;
    let thief = rig.client();
    thief.set_cookie(
        "doorward_session",
        &rig.browser("alice")
            .await
            .cookie("doorward_session")
            .unwrap(),
    );
    thief.open("/_doorward/handoff").await.expect(302);
    assert!(thief.cookie("freesdn_access").is_some());
    assert_eq!(thief.cookie("doorward_device"), None);
}

#[tokio::test]
async fn one_apps_shared_password_resets_no_count_of_anothers() {
    let app =
        |name| format!("[[app]]\nname = '{name}'\ndialect = 'codex-lb'\nlisten = '127.0.0.1:0'\n");
    let rig = Rig::fresh(Sqlite, &["known", "guessed"].map(app).concat()).await;
    let send = async |app, step: &str, password| {
        let route = format!("POST /api/dashboard-auth/password/{step}");
        rig.client_of(app)
            .send(&route, json!({ "password": password }))
            .await
            .status
    };
    for app in ["known", "guessed"] {
        assert_eq!(send(app, "setup", PASSWORD).await, 200);
    }
    for _ in 0..8 {
        assert_eq!(send("guessed", "login", "wrong").await, 401);
        assert_eq!(send("known", "login", PASSWORD).await, 200);
    }
    assert_eq!(send("guessed", "login", "wrong").await, 429);
}

#[tokio::test]
async fn an_app_that_a_reload_adds_brings_its_lockout_and_password_rule() {
    let dumb = "[[app]]\nname = 'dumb'\ndialect = 'dumb'\nhost = '127.0.0.1'\n";
    let mut rig = Rig::with(Sqlite, &format!("{NO_LIMIT}\n{dumb}")).await;
    let weak = "eight ok".into();
    rig.identity()
        .passwords
        .check_new("password", &weak)
        .unwrap();

    let freesdn = "[[app]]\nname = 'freesdn'\ndialect = 'freesdn'\nhost = 'sdn.test'\n";
    rig.reload(&format!("{NO_LIMIT}\n{dumb}{freesdn}")).await;
    lock(&rig, "alice").await;
    assert!(
        rig.identity()
            .passwords
            .check_new("password", &weak)
            .is_err()
    );
}
