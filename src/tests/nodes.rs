//! When a call that takes access away returns, no node allows that access any more.

use uuid::Uuid;

use super::prelude::*;
use super::support::openid::OpenId;
use crate::identity::Door;
use crate::model::{Digest, TickLevel, TickSubject};
use crate::store::Store;

on_both_engines!(
    a_thousand_revocations_each_hold_on_the_other_node_at_once,
    each_kind_of_revocation_holds_on_the_other_node_at_once,
    a_stored_apps_rules_hold_on_the_other_node_at_once,
    a_removed_client_is_refused_on_the_other_node_at_once,
    a_silent_node_is_outwaited_once_and_not_by_sign_ins,
    a_repeated_sign_out_waits_for_the_first,
    a_node_whose_row_is_gone_gets_a_new_one_before_it_trusts,
    a_change_without_a_notice_is_acknowledged,
    only_running_servers_have_rows,
    a_stored_app_opens_nothing_while_its_rules_cannot_be_read,
);

const HOME: &str = "[[app]]\nname = 'home'\nhost = '127.0.0.1'\nupstream = 'UPSTREAM'\n";

async fn node_ids(store: &Store) -> Vec<String> {
    store.texts("SELECT id AS t FROM nodes ORDER BY id").await
}

/// Access tokens of that many sessions of alice, which are made in one write.
async fn many_sessions(rig: &Rig, count: usize) -> Vec<Value> {
    rig.login("alice").await;
    let identity = rig.identity();
    let alice = identity.accounts.named("alice").await.unwrap();
    let listed = identity.sessions.list_for(&operator(), &alice).await;
    let mut session = listed.unwrap().remove(0);
    let door = Door::api(&rig.config().apps[0]);

    let store = rig.store().await;
    let mut tx = store.write().await.unwrap();
    let mut tokens = Vec::new();
    for _ in 0..count {
        session.id = Uuid::new_v4();
        let secret = Digest::of(session.id.as_bytes());
        tx.insert_session(&session, secret).await.unwrap();
        let issued = identity.tokens.issue(door, &alice, &session);
        tokens.push(issued.access.expose().into());
    }
    tx.commit().await.unwrap();
    tokens
}

async fn add_open_wiki(rig: &Rig, api: &Client) {
    let wiki = json!({
        "name": "wiki",
        "host": "wiki.lan",
        "upstream": format!("http://{}", rig.upstream.address),
        "rules": [{ "allow": "anyone" }],
    });
    api.call("POST /apps/", wiki).await.expect(201);
}

async fn set_tick(rig: &Rig, subject: TickSubject, level: Option<TickLevel>) {
    let app = rig.gate().apps.read().named("home").unwrap().clone();
    let changes = vec![(subject, level)];
    let ticks = &rig.identity().ticks;
    ticks.set(&operator(), &app.config, changes).await.unwrap();
}

/// Ten at a time, so that writers also wait side by side.
async fn a_thousand_revocations_each_hold_on_the_other_node_at_once(engine: Engine) {
    let rig = Rig::new(engine).await;
    let other = rig.second_node().await;
    let tokens = many_sessions(&rig, 1000).await;
    let sign_out_each = async |tokens: &[Value]| {
        for token in tokens {
            let here = rig.client().bearer(token);
            let there = other.bearer(token);
            there.get("/").await.expect(200);
            assert_eq!(here.status("POST /auth/logout").await, 200);
            there.get("/").await.expect(401);
        }
    };
    join_all(tokens.chunks(100).map(sign_out_each)).await;
}

async fn each_kind_of_revocation_holds_on_the_other_node_at_once(engine: Engine) {
    let rule = "[[app.rule]]\npath = '/ops'\nmin_role = 'operator'\n";
    let rig = Rig::with(engine, &format!("{HOME}{rule}{NO_LIMIT}")).await;
    let other = rig.second_node().await;
    let admin = rig.api("alice").await;
    let kinds = [
        "sign out", "password", "disable", "delete", "demote", "untick", "command",
    ];
    for (number, kind) in kinds.into_iter().enumerate() {
        let name = format!("user{number}");
        let id = rig.add(&name, Role::Operator).await.id;
        let browser = rig.browser(&name).await;
        let there = other.with("cookie", &browser.cookie_line("/"));
        there.get("/ops").await.expect(200);

        let accounts = &rig.identity().accounts;
        match kind {
            "sign out" => drop(browser.submit("/_doorward/logout", &[]).await.expect(303)),
            "password" => {
                let new = "Another-horse-9".into();
                accounts.set_password(&operator(), id, &new).await.unwrap();
            }
            "disable" => rig.disable(&name).await,
            "delete" => assert_eq!(admin.status(&format!("DELETE /users/{id}")).await, 204),
            "demote" => {
                let changes = Changes {
                    role: Some(Role::Viewer),
                    ..Changes::default()
                };
                rig.change(&name, changes).await;
            }
            "untick" => set_tick(&rig, TickSubject::Account(id), Some(TickLevel::Closed)).await,
            _ => {
                let command = rig.second_identity().await;
                let accounts = &command.accounts;
                accounts.end_sessions_of(&operator(), id).await.unwrap();
            }
        }
        let status = there.get("/ops").await.status;
        assert!(matches!(status, 401 | 403), "{kind}: {status}");
    }

    let key = rig.key(&admin, &[]).await;
    key.at(&other).get("/").await.expect(200);
    let keys = admin.call("GET /api-keys/", Value::Null).await.json();
    let revocation = format!("DELETE /api-keys/{}", keys[0]["id"].as_str().unwrap());
    assert_eq!(admin.status(&revocation).await, 204);
    key.at(&other).get("/").await.expect(401);

    let fields = json!({ "label": "Gran", "hours": 2 });
    let made = admin.call("POST /apps/home/links/", fields).await;
    let link = made.expect(201).json();
    let url = link["url"].as_str().unwrap();
    let target = &url[url.find("/_doorward/").unwrap()..];
    other.open(target).await.expect(303);
    other.get("/").await.expect(200);
    let revocation = format!("DELETE /apps/home/links/{}", link["id"].as_str().unwrap());
    assert_eq!(admin.status(&revocation).await, 204);
    other.get("/").await.expect(401);
}

async fn a_stored_apps_rules_hold_on_the_other_node_at_once(engine: Engine) {
    let rig = Rig::with(engine, HOME).await;
    let api = rig.api("alice").await;
    let there = rig.second_node().await.with("host", "wiki.lan");
    add_open_wiki(&rig, &api).await;
    for _ in 0..10 {
        there.get("/").await.expect(200);
        let closed = json!({ "rules": null });
        api.call("PATCH /apps/wiki", closed).await.expect(200);
        there.get("/").await.expect(401);
        let open = json!({ "rules": [{ "allow": "anyone" }] });
        api.call("PATCH /apps/wiki", open).await.expect(200);
    }
}

async fn a_removed_client_is_refused_on_the_other_node_at_once(engine: Engine) {
    let op = OpenId::new(engine).await;
    let api = op.api("alice").await;
    let notes = op.client("notes");
    let body = json!({
        "id": "notes",
        "secret": notes.secret,
        "redirect_uris": [notes.redirect_uri],
    });
    api.call("POST /clients/", body).await.expect(201);
    let browser = op.browser("alice").await;
    let tokens = notes.sign_in(&browser, &[]).await;
    let other = op.rig.second_node().await;
    let there = browser.at(&other).bearer(&tokens["access_token"]);
    there.get("/_doorward/oauth/userinfo").await.expect(200);
    assert_eq!(api.status("DELETE /clients/notes").await, 204);
    there.get("/_doorward/oauth/userinfo").await.expect(401);
}

/// The second store has read the log once and never does again, like a node that is paused.
async fn a_silent_node_is_outwaited_once_and_not_by_sign_ins(engine: Engine) {
    let rig = Rig::new(engine).await;
    rig.add("bob", Role::Viewer).await;
    let silent = rig.store().await;
    let healthy = node_ids(&silent).await;
    silent.follow_changes().await.unwrap();

    // Whoever had waited for it would have removed its row.
    let browser = rig.browser("alice").await;
    browser.sign_in("bob", PASSWORD).await.expect(303);
    let tokens = rig.login("alice").await;
    let refresh = json!({ "refresh_token": tokens["refresh_token"] });
    let refreshed = rig.client().call("POST /auth/refresh", refresh).await;
    let api = rig
        .client()
        .bearer(&refreshed.expect(200).json()["access_token"]);
    assert_eq!(node_ids(&silent).await.len(), 2);

    silent.follow_changes().await.unwrap();
    api.call("POST /auth/logout", json!({})).await.expect(200);
    assert!(!silent.cache.is_trusted());
    eventually(async || node_ids(&silent).await == healthy).await;
}

async fn a_repeated_sign_out_waits_for_the_first(engine: Engine) {
    let rig = Rig::new(engine).await;
    let browser = rig.browser("alice").await;
    let alice = rig.id("alice").await;
    let silent = rig.store().await;
    silent.follow_changes().await.unwrap();

    let first = rig.store().await;
    let mut tx = first.write().await.unwrap();
    tx.revoke_sessions(alice, None).await.unwrap();
    let _still_waiting = tx.commit_and_wait_later().await.unwrap();
    eventually(async || browser.get("/").await.status == 401).await;

    browser.submit("/_doorward/logout", &[]).await.expect(303);
    assert!(!silent.cache.is_trusted());
}

async fn a_node_whose_row_is_gone_gets_a_new_one_before_it_trusts(engine: Engine) {
    let mut rig = Rig::new(engine).await;
    rig.stop().await;
    let store = rig.store().await;
    store.follow_changes().await.unwrap();
    store.run("DROP TABLE nodes").await;
    let refuses_rows = "CREATE TABLE nodes (
        id TEXT PRIMARY KEY, seen BIGINT CHECK (seen < 0), place TEXT)";
    store.run(refuses_rows).await;
    eventually(async || {
        assert!(store.follow_changes().await.is_err());
        !store.cache.is_trusted()
    })
    .await;
    assert!(!store.is_down());

    store.run("DROP TABLE nodes").await;
    let takes_rows = "CREATE TABLE nodes (id TEXT PRIMARY KEY, seen BIGINT, place TEXT)";
    store.run(takes_rows).await;
    store.follow_changes().await.unwrap();
    assert_eq!(node_ids(&store).await.len(), 1);
}

async fn a_change_without_a_notice_is_acknowledged(engine: Engine) {
    let rig = Rig::new(engine).await;
    let browser = rig.browser("alice").await;
    browser.get("/").await.expect(200);
    let store = rig.store().await;
    store.run("UPDATE sessions SET revoked = TRUE").await;
    let log = "UPDATE change_counter SET last = last + 1, awaited = last + 1";
    store.run(log).await;
    let up_to_date = "SELECT id AS t FROM nodes, change_counter WHERE seen >= awaited";
    eventually(async || store.texts(up_to_date).await.len() == 1).await;
    browser.get("/").await.expect(401);
}

async fn only_running_servers_have_rows(engine: Engine) {
    let mut rig = Rig::new(engine).await;
    let store = rig.store().await;
    let _command = rig.second_identity().await;
    assert_eq!(node_ids(&store).await.len(), 1);
    rig.stop().await;
    assert!(node_ids(&store).await.is_empty());

    // A store that is dropped without being closed is like a process that is killed.
    let killed = rig.store().await;
    killed.follow_changes().await.unwrap();
    drop(killed);
    let of_killed = node_ids(&store).await;
    rig.start().await;
    let after_restart = node_ids(&store).await;
    assert!(after_restart != of_killed);
    if cfg!(target_os = "linux") {
        assert_eq!(after_restart.len(), 1);
    }

    // One that shares the data folder of a running node takes nothing from it.
    rig.second_node().await;
    assert_eq!(node_ids(&store).await.len(), after_restart.len() + 1);
}

async fn a_stored_app_opens_nothing_while_its_rules_cannot_be_read(engine: Engine) {
    let rig = Rig::with(
        engine,
        &format!("{HOME}[[app.rule]]\npath = '/open'\nallow = 'anyone'"),
    )
    .await;
    add_open_wiki(&rig, &rig.api("alice").await).await;
    let wiki = rig.client().with("host", "wiki.lan");
    wiki.get("/open").await.expect(200);

    let store = rig.store().await;
    store.run("ALTER TABLE change_counter RENAME TO gone").await;
    eventually(async || !rig.identity().is_ready()).await;
    eventually(async || wiki.get("/open").await.status == 503).await;
    rig.client().get("/open").await.expect(200);

    store.run("ALTER TABLE gone RENAME TO change_counter").await;
    eventually(async || wiki.get("/open").await.status == 200).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_file_for_notices_comes_back() {
    let rig = Rig::new(Sqlite).await;
    let file = rig.folder.path().join("data/changes.notice");
    eventually(async || std::fs::remove_file(&file).is_ok()).await;
    let command = rig.second_identity().await;
    let alice = rig.id("alice").await;
    eventually(async || {
        let accounts = &command.accounts;
        accounts.end_sessions_of(&operator(), alice).await.unwrap();
        file.exists()
    })
    .await;
}
