//! The native API's tokens and sessions: refresh, revocation and sign-in limits.

use crate::tests::api::accounts::reset_token;
use crate::tests::prelude::*;

on_both_engines!(
    a_refresh_token_has_one_winner_and_late_reuse_ends_the_session,
    each_event_revokes_exactly_what_it_says,
    sessions_are_listed_and_ended_one_by_one
);

fn refresh(rig: &Rig, pair: &Value) -> crate::tests::support::client::Request {
    rig.client().call(
        "POST /auth/refresh",
        json!({ "refresh_token": pair["refresh_token"] }),
    )
}

async fn a_refresh_token_has_one_winner_and_late_reuse_ends_the_session(engine: Engine) {
    let rig = Rig::with(engine, NO_LIMIT).await;
    let first = rig.login("alice").await;
    let replies = join_all((0..50).map(|_| refresh(&rig, &first).into_future())).await;
    assert_eq!(
        (Reply::count(&replies, 200), Reply::count(&replies, 401)),
        (1, 49)
    );
    let second = replies
        .iter()
        .find(|reply| reply.status == 200)
        .unwrap()
        .json();
    let third = refresh(&rig, &second).await.expect(200).json();
    refresh(&rig, &first).await.expect(401);
    let api = rig.client().bearer(&third["access_token"]);
    assert_eq!(api.status("GET /auth/me").await, 200);
    rig.advance(Duration::from_secs(31));
    refresh(&rig, &second).await.expect(401);
    assert_eq!(api.status("GET /auth/me").await, 401);
    refresh(&rig, &third).await.expect(401);
}

#[tokio::test]
async fn tokens_keep_to_their_purpose_life_and_session() {
    let rig = Rig::with(Sqlite, NO_LIMIT).await;
    let first = rig.login("alice@example.com").await;
    assert_eq!(
        rig.client()
            .bearer(&first["refresh_token"])
            .status("GET /auth/me")
            .await,
        401
    );
    refresh(&rig, &json!({ "refresh_token": first["access_token"] }))
        .await
        .expect(401);
    let old = rig.client().bearer(&first["access_token"]);
    let second = refresh(&rig, &first).await.json();
    assert_eq!(old.status("GET /auth/me").await, 200);
    assert_eq!(
        rig.client()
            .bearer(&second["access_token"])
            .status("POST /auth/logout")
            .await,
        200
    );
    assert_eq!(old.status("GET /auth/me").await, 401);

    let pair = rig.login("alice").await;
    let remembered = rig
        .client()
        .call(
            "POST /auth/login",
            json!({ "login": "alice", "password": PASSWORD, "remember_me": true }),
        )
        .await
        .json();
    let api = rig.client().bearer(&pair["access_token"]);
    assert_eq!(api.status("GET /auth/me").await, 200);
    rig.advance(MINUTE * 30);
    assert_eq!(api.status("GET /auth/me").await, 401);
    rig.advance(DAY * 7);
    refresh(&rig, &pair).await.expect(401);
    assert!(
        refresh(&rig, &remembered)
            .await
            .expect(200)
            .set_cookie("freesdn_refresh")
            .contains("Max-Age=2592000")
    );
}

async fn each_event_revokes_exactly_what_it_says(engine: Engine) {
    let rig = Rig::with(engine, NO_LIMIT).await;
    let root = rig.api("alice").await;
    // Whether another session, and a key, outlive it.
    for (event, outlives) in [
        ("logout", (200, 200)),
        ("logout-all", (401, 401)),
        ("password", (401, 401)),
        ("reset", (401, 401)),
        ("enrol", (401, 200)),
        ("unenrol", (401, 200)),
        ("role", (401, 200)),
        ("disable", (401, 401)),
        ("reenable", (401, 200)),
        ("delete", (401, 401)),
        ("rename", (200, 200)),
    ] {
        let user = format!("/users/{}", rig.add(event, Role::Viewer).await.id);
        let api = rig.api(event).await;
        let other = rig.api(event).await;
        let key = rig.key(&api, &[]).await;
        let patch = async |body| root.call(&format!("PATCH {user}"), body).await.expect(200);
        assert_eq!(
            (
                other.status("GET /api-keys").await,
                key.status("GET /api-keys").await
            ),
            (200, 200)
        );
        let passwords =
            json!({ "password": PASSWORD, "current_password": PASSWORD, "new_password": PASSWORD });
        match event {
            "logout" | "logout-all" | "password" => drop(
                api.call(&format!("POST /auth/{event}"), passwords)
                    .await
                    .expect(200),
            ),
            "reset" => {
                let token = reset_token(&root, &user).await;
                let body = json!({ "token": token, "new_password": PASSWORD });
                rig.client()
                    .call("POST /auth/password/reset", body)
                    .await
                    .expect(200);
            }
            "enrol" => drop(rig.enrol(event).await),
            "unenrol" => drop(
                api.call("POST /auth/mfa/disable", passwords)
                    .await
                    .expect(200),
            ),
            "role" => drop(patch(json!({ "role": "operator" })).await),
            "disable" => drop(patch(json!({ "is_active": false })).await),
            "reenable" => drop((
                patch(json!({ "is_active": false })).await,
                patch(json!({ "is_active": true })).await,
            )),
            "delete" => assert_eq!(root.status(&format!("DELETE {user}")).await, 204),
            _ => drop(patch(json!({ "username": "renamed" })).await),
        }
        assert_eq!(
            (
                other.status("GET /api-keys").await,
                key.status("GET /api-keys").await
            ),
            outlives,
            "{event}"
        );
    }
}

async fn sessions_are_listed_and_ended_one_by_one(engine: Engine) {
    let rig = Rig::new(engine).await;
    rig.add("bob", Role::Viewer).await;
    let browser = rig.browser("alice").await;
    let api = rig.api("alice").await;
    let bob = rig.api("bob").await;
    let sessions = api.call("GET /auth/sessions", Value::Null).await.json()["sessions"].take();
    let of_browser = sessions
        .as_array()
        .unwrap()
        .iter()
        .find(|it| it["kind"] == "browser")
        .unwrap();
    let route = format!(
        "DELETE /auth/sessions/{}",
        of_browser["id"].as_str().unwrap()
    );
    assert_eq!(
        (bob.status(&route).await, browser.get("/").await.status),
        (404, 200)
    );
    assert_eq!(
        (
            api.status(&route).await,
            api.status(&route).await,
            browser.get("/").await.status
        ),
        (200, 200, 401)
    );
}

#[tokio::test]
async fn five_attempts_a_minute_and_five_failures_lock() {
    let rig = Rig::with(Sqlite, "").await;
    let login = |name, password| {
        rig.client().call(
            "POST /auth/login",
            json!({ "login": name, "password": password }),
        )
    };
    for name in ["alice", "nobody"] {
        for _ in 0..5 {
            login(name, "wrong").await.expect(401);
        }
        assert_eq!(
            login(name, PASSWORD)
                .await
                .expect(429)
                .header("retry-after"),
            "60"
        );
        rig.advance(MINUTE);
        login(name, PASSWORD).await.expect(423);
        rig.advance(MINUTE * 29);
    }
    let api = rig.api("alice").await;
    for _ in 0..4 {
        rig.client()
            .post("/api/v1/auth/token")
            .form(&[("username", "alice"), ("password", PASSWORD)])
            .await
            .expect(200);
    }
    login("alice", PASSWORD).await.expect(429);
    assert_eq!(api.status("GET /auth/me").await, 200);
}
