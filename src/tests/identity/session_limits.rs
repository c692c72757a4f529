//! `[sessions]`: how long a browser stays signed in, and what a change does to those that are.

use super::handover::{SETTINGS, hand_over};
use crate::config::{Config, Sources};
use crate::tests::prelude::*;

on_both_engines!(
    lower_limits_hold_for_sessions_that_exist,
    higher_limits_bring_back_no_session,
    a_start_goes_through_the_sessions_only_if_their_lifetime_has_changed,
);

fn settings(sessions: &str) -> String {
    format!("upstream = 'UPSTREAM'\n[sessions]\n{sessions}")
}

async fn restart(rig: &mut Rig, sessions: &str) {
    rig.reload(&settings(sessions)).await;
    rig.stop().await;
    rig.start().await;
}

async fn status(rig: &Rig, browser: &Client) -> u16 {
    browser.at(&rig.client()).get("/").await.status
}

#[tokio::test]
async fn a_session_and_its_cookie_last_as_long_as_the_settings_say() {
    let rig = Rig::with(Sqlite, &settings("days = 90\nidle_days = 40")).await;
    let unused = rig.browser("alice").await;
    let used = rig.client();
    let reply = used.sign_in("alice", PASSWORD).await;
    let cookie = reply.set_cookie("doorward_session");
    assert!(cookie.contains("Max-Age=7776000"), "{cookie}");

    rig.advance(DAY * 39);
    assert_eq!(status(&rig, &used).await, 200);
    rig.advance(DAY);
    assert_eq!(status(&rig, &unused).await, 401);
    rig.advance(DAY * 38);
    assert_eq!(status(&rig, &used).await, 200);
    rig.advance(DAY * 12 - MINUTE);
    assert_eq!(status(&rig, &used).await, 200);
    rig.advance(MINUTE);
    assert_eq!(status(&rig, &used).await, 401);
}

#[tokio::test]
async fn a_handed_over_session_ends_with_its_source() {
    let rig = Rig::with(Sqlite, &format!("{SETTINGS}\nsessions.days = 2")).await;
    let portal = rig.client().with("host", "auth.test");
    let app = rig.client().with("host", "a.lan");
    portal.sign_in("alice", PASSWORD).await.expect(303);
    rig.advance(DAY);
    hand_over(&portal, &app).await;
    rig.advance(DAY - MINUTE);
    app.get("/").await.expect(200);
    rig.advance(MINUTE);
    app.get("/").await.expect(401);
}

async fn lower_limits_hold_for_sessions_that_exist(engine: Engine) {
    let mut rig = Rig::new(engine).await;
    let used = rig.browser("alice").await;
    let unused = rig.browser("alice").await;
    rig.advance(DAY * 2);
    assert_eq!(status(&rig, &used).await, 200);

    restart(&mut rig, "days = 3\nidle_days = 2").await;
    assert_eq!(status(&rig, &used).await, 200);
    assert_eq!(status(&rig, &unused).await, 401);
    rig.advance(DAY);
    assert_eq!(status(&rig, &used).await, 401);
}

async fn higher_limits_bring_back_no_session(engine: Engine) {
    let mut rig = Rig::with(engine, &settings("days = 6\nidle_days = 2")).await;
    let used = rig.browser("alice").await;
    let unused = rig.browser("alice").await;
    rig.advance(DAY);
    assert_eq!(status(&rig, &used).await, 200);
    rig.advance(DAY);

    restart(&mut rig, "days = 60\nidle_days = 20").await;
    assert_eq!(status(&rig, &unused).await, 401);
    rig.advance(DAY * 3);
    assert_eq!(status(&rig, &used).await, 200);
    rig.advance(DAY);
    assert_eq!(status(&rig, &used).await, 401);
}

/// A session that outlasts the limit shows whether a start has looked at it.
async fn a_start_goes_through_the_sessions_only_if_their_lifetime_has_changed(engine: Engine) {
    let mut rig = Rig::with(engine, &settings("days = 2")).await;
    let browser = rig.browser("alice").await;
    let store = rig.store().await;
    store
        .run("UPDATE sessions SET expires_at = expires_at * 2")
        .await;
    rig.advance(DAY * 4);

    restart(&mut rig, "days = 2").await;
    assert_eq!(status(&rig, &browser).await, 200);
    restart(&mut rig, "days = 3").await;
    assert_eq!(status(&rig, &browser).await, 401);
}

#[test]
fn the_limits_have_variables_and_a_range() {
    let load = |text: &str| {
        Config::load(Sources {
            text: text.into(),
            variables: [("DOORWARD_SESSIONS_IDLE_DAYS".into(), "3".into())].into(),
            ..Sources::default()
        })
    };
    assert_eq!(load("").unwrap().sessions.idle, DAY * 3);
    for days in ["0", "-1", "1.5", "3651", "'a week'"] {
        let problems = load(&format!("sessions.days = {days}")).unwrap_err();
        let expected = "sessions.days: expected a whole number from 1 to 3650";
        assert!(problems.to_string().contains(expected), "{problems}");
    }
}
