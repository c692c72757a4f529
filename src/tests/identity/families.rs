//! A browser's sessions at several hosts live and end as one.

use crate::identity::{Admin, Me, NewAccount};
use crate::tests::identity::handover::{SETTINGS, hand_over};
use crate::tests::prelude::*;

on_both_engines!(
    using_one_app_keeps_the_sign_in_that_ends_it,
    a_second_sign_in_in_one_browser_takes_over_the_first
);

/// One browser, at the sign-in host and at the app `a`.
async fn browser(rig: &Rig, name: &str) -> (Client, Client) {
    let portal = rig.client().with("host", "auth.test");
    portal.sign_in(name, PASSWORD).await.expect(303);
    let app = rig.client().with("host", "a.lan");
    hand_over(&portal, &app).await;
    (portal, app)
}

async fn me(rig: &Rig, app: &str, client: &Client) -> Me {
    let cookie = client.cookie("doorward_session").unwrap();
    let credential =
        crate::identity::Credential::Handle(crate::model::SessionKind::Browser, &cookie);
    let grant = rig
        .identity()
        .credentials
        .authenticate(app, credential)
        .await
        .unwrap();
    Me::new(grant, Default::default(), Default::default())
}

async fn using_one_app_keeps_the_sign_in_that_ends_it(engine: Engine) {
    let rig = Rig::with(engine, SETTINGS).await;
    let (portal, app) = browser(&rig, "alice").await;
    for _ in 0..3 {
        rig.advance(DAY * 5);
        app.get("/").await.expect(200);
    }
    hand_over(&portal, &rig.client().with("host", "192.0.2.1:81")).await;
    portal.submit("/_doorward/logout", &[]).await.expect(303);
    app.get("/").await.expect(401);
}

async fn a_second_sign_in_in_one_browser_takes_over_the_first(engine: Engine) {
    let rig = Rig::with(engine, SETTINGS).await;
    rig.add("bob", Role::Viewer).await;
    let (portal, app) = browser(&rig, "alice").await;
    portal.sign_in("alice", PASSWORD).await.expect(303);
    app.get("/").await.expect(200);
    portal.submit("/_doorward/logout", &[]).await.expect(303);
    app.get("/").await.expect(401);

    let (portal, app) = browser(&rig, "alice").await;
    portal.sign_in("bob", PASSWORD).await.expect(303);
    app.get("/").await.expect(401);
}

#[tokio::test]
async fn a_frontends_tokens_end_when_the_browsers_session_idles_out() {
    let rig = Rig::with(Sqlite, "dialect = 'freesdn'\nupstream = 'UPSTREAM'").await;
    let browser = rig.browser("alice").await;
    rig.advance(DAY * 6);
    rig.identity().last_uses.save().await.unwrap();
    browser.open("/_doorward/handoff").await.expect(302);
    let refresh = json!({ "refresh_token": browser.cookie("freesdn_refresh") });
    rig.advance(DAY * 6);
    let pair = rig
        .client()
        .send("POST /api/v1/auth/refresh", refresh)
        .await
        .expect(200)
        .json();

    // The refresh was a use of the browser's session too.
    rig.advance(DAY * 6);
    browser.submit("/_doorward/logout", &[]).await.expect(303);
    rig.client()
        .send("POST /api/v1/auth/refresh", pair)
        .await
        .expect(401);
}

#[tokio::test]
async fn a_hand_over_is_no_fresh_sign_in_and_its_sessions_do_not_pile_up() {
    let rig = Rig::with(Sqlite, SETTINGS).await;
    let (portal, app) = browser(&rig, "alice").await;
    for _ in 0..40 {
        rig.advance(MINUTE);
        portal.set_cookie("doorward_rounds", "");
        let fresh = rig.client().with("host", "a.lan");
        hand_over(&portal, &fresh).await;
    }
    let me = me(&rig, "(sign-in)", &portal).await;
    let sessions = rig.identity().sessions.list(&me).await.unwrap();
    assert_eq!(sessions.len(), 1 + 32);
    assert!(
        sessions
            .iter()
            .all(|session| session.created_at == sessions[0].created_at)
    );
    app.get("/").await.expect(401);
}

#[tokio::test]
async fn a_password_link_ends_with_its_makers_rank() {
    let rig = Rig::new(Sqlite).await;
    rig.add("boss", Role::OrgAdmin).await;
    let admin = Admin::new(me(&rig, "default", &rig.browser("boss").await).await, None).unwrap();
    let (_, link, _) = rig
        .identity()
        .reset_links
        .invite(&admin, NewAccount::new("new", None))
        .await
        .unwrap();
    rig.client().open(link.expose()).await.expect(200);
    rig.change(
        "boss",
        Changes {
            role: Some(Role::Viewer),
            ..Changes::default()
        },
    )
    .await;
    rig.client().open(link.expose()).await.expect(400);
}
