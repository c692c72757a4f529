//! The apps that admins make.

use std::net::{SocketAddr, TcpListener, TcpStream};

use crate::config::AppSettings;
use crate::identity::{NewAccount, NewKey, backup, inspect_stored};
use crate::model::{Icon, TickLevel, TickSubject};
use crate::tests::prelude::*;

on_both_engines!(
    an_app_is_added_changed_and_removed_with_its_port,
    every_node_follows_a_change,
    secrets_are_sealed_and_outlast_a_change_a_new_key_and_a_backup,
    a_namesake_inherits_nothing,
    a_new_app_closes_the_ways_into_a_former_app_of_the_file,
    an_app_that_takes_the_placeholders_name_keeps_its_author_signed_in,
    removal_clears_ticks_links_and_the_icon,
);

const HOME: &str = "[[app]]\nname = 'home'\nhost = '127.0.0.1'\nupstream = 'UPSTREAM'\n";

/// Adds the app `wiki` in front of the test upstream, with these settings.
async fn add_wiki(rig: &Rig, api: &Client, mut body: Value) -> Reply {
    body["name"] = "wiki".into();
    body["upstream"] = format!("http://{}", rig.upstream.address).into();
    api.call("POST /apps/", body).await
}

fn listener_of(rig: &Rig, app: &str) -> SocketAddr {
    rig.gate().apps.read().named(app).unwrap().listener
}

async fn key_for_all_apps(rig: &Rig, scopes: &[&str]) -> Client {
    let new = NewKey {
        name: "test".into(),
        description: None,
        scopes: scopes.iter().map(ToString::to_string).collect(),
        days: None,
        app: None,
    };
    let owner = rig.id("alice").await;
    let keys = &rig.identity().api_keys;
    let (_, text) = keys.add_for(&operator(), owner, new).await.unwrap();
    rig.client().with("x-api-key", text.expose())
}

async fn names(api: &Client) -> Vec<Value> {
    let listed = api.call("GET /apps/", Value::Null).await.expect(200).json();
    let apps = listed.as_array().unwrap().iter();
    apps.map(|app| app["name"].clone()).collect()
}

async fn an_app_is_added_changed_and_removed_with_its_port(engine: Engine) {
    let rig = Rig::new(engine).await;
    let browser = rig.browser("alice").await;
    let api = rig.api("alice").await;

    let body = json!({ "listen": "127.0.0.2:0" });
    add_wiki(&rig, &api, body).await.expect(201);
    assert_eq!(names(&api).await, ["default", "wiki"]);
    let address = listener_of(&rig, "wiki");
    let stranger = Client::new(address);
    stranger.get("/news").await.expect(401);

    let at_wiki = browser.at(&stranger);
    at_wiki.get("/").await.expect(401);
    at_wiki.sign_in("alice", PASSWORD).await.expect(303);
    at_wiki.get("/").await.expect(200);
    browser.get("/").await.expect(200);

    let rules = json!({ "rules": [{ "path": "/news", "allow": "anyone" }] });
    api.call("PATCH /apps/wiki", rules).await.expect(200);
    stranger.get("/news").await.expect(200);
    let no_rules = json!({ "rules": null });
    api.call("PATCH /apps/wiki", no_rules).await.expect(200);
    stranger.get("/news").await.expect(401);

    assert_eq!(api.status("DELETE /apps/wiki").await, 204);
    assert_eq!(api.status("GET /apps/wiki").await, 404);
    eventually(async || TcpStream::connect(address).is_err()).await;
    browser.get("/").await.expect(200);
    let sql = "SELECT action AS t FROM audit WHERE detail = 'wiki' AND actor = 'alice'";
    assert_eq!(rig.store().await.texts(sql).await.len(), 4);
}

async fn every_node_follows_a_change(engine: Engine) {
    let rig = Rig::with(engine, HOME).await;
    let api = rig.api("alice").await;
    let other_node = rig.second_node().await.with("host", "wiki.lan");
    other_node.get("/").await.expect(421);

    let body = json!({ "host": "wiki.lan", "rules": [{ "allow": "anyone" }] });
    add_wiki(&rig, &api, body).await.expect(201);
    other_node.get("/").await.expect(200);
    assert_eq!(api.status("DELETE /apps/wiki").await, 204);
    other_node.get("/").await.expect(421);
}

async fn secrets_are_sealed_and_outlast_a_change_a_new_key_and_a_backup(engine: Engine) {
    let mut rig = Rig::with(engine, HOME).await;
    let api = rig.api("alice").await;
    let body = json!({ "host": "wiki.lan", "request_headers": { "X-Key": "s3cret" } });
    let made = add_wiki(&rig, &api, body).await.expect(201);
    assert_eq!(made.json()["request_headers"], json!({ "X-Key": null }));
    let sql = "SELECT settings || secrets AS t FROM apps";
    assert!(!rig.store().await.texts(sql).await[0].contains("s3cret"));

    api.call("PATCH /apps/wiki", made.json()).await.expect(200);
    let title = json!({ "title": "Wiki" });
    api.call("PATCH /apps/wiki", title).await.expect(200);
    let config = rig.config();
    let rotation = &rig.identity().key_rotation;
    rotation.rotate(&config, None).await.unwrap();
    let file = rig.folder.path().join("backup");
    backup::back_up(&config, &file).await.unwrap();
    rig.restore(&file).await;

    let browser = rig.client().with("host", "wiki.lan");
    browser.sign_in("alice", PASSWORD).await.expect(303);
    let seen = browser.get("/").await.expect(200).json();
    assert_eq!(seen["headers"]["x-key"], "s3cret");
    let stored = inspect_stored(&rig.config()).await.unwrap();
    assert_eq!(stored.apps[0]["request_headers"]["X-Key"], "s3cret");
}

async fn a_namesake_inherits_nothing(engine: Engine) {
    let rig = Rig::with(engine, &format!("{HOME}{NO_LIMIT}")).await;
    let api = rig.api("alice").await;
    let body = json!({ "host": "wiki.lan" });
    add_wiki(&rig, &api, body.clone()).await.expect(201);
    rig.add("bob", Role::Viewer).await;
    let confined = Changes {
        confined_to: Some("wiki".into()),
        ..Changes::default()
    };
    rig.change("bob", confined).await;

    let at_wiki = |client: &Client| client.with("host", "wiki.lan");
    let bob = at_wiki(&rig.client());
    bob.sign_in("bob", PASSWORD).await.expect(303);
    let alice = at_wiki(&rig.client());
    alice.sign_in("alice", PASSWORD).await.expect(303);
    let narrow = key_for_all_apps(&rig, &["app.wiki:read"]).await;
    let wide = key_for_all_apps(&rig, &["app.wiki:read", "app.home:read"]).await;
    let callers = [bob.clone(), alice, at_wiki(&narrow), at_wiki(&wide)];
    for caller in &callers {
        caller.get("/").await.expect(200);
    }

    assert_eq!(api.status("DELETE /apps/wiki").await, 204);
    add_wiki(&rig, &api, body).await.expect(201);
    bob.sign_in("bob", PASSWORD).await;
    for caller in &callers {
        assert_ne!(caller.get("/").await.status, 200);
    }
    narrow.get("/").await.expect(401);
    wide.get("/").await.expect(200);
}

#[tokio::test]
async fn a_bad_app_is_refused_with_its_field_and_nothing_changes() {
    let rig = Rig::with(Sqlite, HOME).await;
    let api = rig.api("alice").await;
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap();
    let many_rules = vec![json!({}); 201];
    for (key, value, cause) in [
        ("name", json!("a/b"), "letters"),
        ("name", json!(" wiki"), "space"),
        ("title", json!("a\nb"), "one line"),
        ("host", json!("127.0.0.1"), "overlaps the app"),
        ("listen", json!(taken), "in use"),
        ("upstream", json!("unix:/run/a.sock"), "only the config"),
        ("backend", json!("users.json"), "only the config"),
        ("upstream_ca", json!("ca.pem"), "only the config"),
        ("tls", json!({ "key": "key.pem" }), "only the config"),
        ("request_headers", json!({ "A_file": "a" }), "only the"),
        ("request_headers", json!({ "A": null }), "needs a value"),
        ("organization", json!("none"), "No organization"),
        ("oauth", json!(true), "public_url"),
        ("rules", json!([{ "group": ["a"] }]), "did you mean groups"),
        ("rules", json!([{ "users": [null] }]), "rule 1, users"),
        ("rules", json!(many_rules), "200 at most"),
    ] {
        let mut body = json!({ "name": "wiki", "host": "wiki.lan" });
        body[key] = value;
        let reply = api.call("POST /apps/", body).await.expect(422);
        assert!(reply.text.contains(&format!("body.{key}")), "{reply:?}");
        assert!(reply.text.contains(cause), "{reply:?}");
    }
    let misspelt = json!({ "host": "wiki.lan", "rule": [] });
    let reply = add_wiki(&rig, &api, misspelt).await.expect(422);
    assert!(reply.text.contains("did you mean rules"));

    let declared = json!({ "name": "home", "host": "a.lan" });
    api.call("POST /apps/", declared).await.expect(409);
    assert_eq!(api.status("PATCH /apps/home").await, 409);
    assert_eq!(api.status("DELETE /apps/home").await, 409);
    assert_eq!(names(&api).await, ["home"]);
}

#[tokio::test]
async fn a_change_that_would_lock_its_author_out_is_refused() {
    let rig = Rig::with(Sqlite, HOME).await;
    let api = rig.api("alice").await;
    let tenant = json!({ "name": "B", "slug": "b" });
    api.call("POST /organizations/", tenant).await.expect(201);
    let body = json!({ "host": "wiki.lan" });
    add_wiki(&rig, &api, body).await.expect(201);

    let script = rig.client().with("host", "wiki.lan");
    let credentials = json!({ "login": "alice", "password": PASSWORD });
    let tokens = script.call("POST /auth/login", credentials).await.json();
    let at_wiki = rig.client().with("host", "wiki.lan");
    let at_wiki = at_wiki.bearer(&tokens["access_token"]);
    for change in [
        json!({ "host": "other.lan" }),
        json!({ "listen": "127.0.0.2:0" }),
        json!({ "organization": "b" }),
    ] {
        let reply = at_wiki.call("PATCH /apps/wiki", change).await.expect(409);
        assert!(reply.text.contains("lock you out"));
    }
    assert_eq!(at_wiki.status("DELETE /apps/wiki").await, 409);
    let title = json!({ "title": "Wiki" });
    at_wiki.call("PATCH /apps/wiki", title).await.expect(200);
    assert_eq!(api.status("DELETE /apps/wiki").await, 204);
}

#[tokio::test]
async fn an_app_that_no_longer_fits_is_left_out_and_its_host_leads_nowhere() {
    let mut rig = Rig::with(Sqlite, HOME).await;
    let api = rig.api("alice").await;
    let body = json!({ "host": "wiki.home.lan", "rules": [{ "allow": "nobody" }] });
    add_wiki(&rig, &api, body).await.expect(201);
    let stranger = rig.client().with("host", "wiki.home.lan");
    let open = "upstream = 'UPSTREAM'\n[[app.rule]]\nallow = 'anyone'";

    rig.reload(&format!("[[app]]\nname = 'home'\n{open}")).await;
    rig.remote().get("/").await.expect(200);
    stranger.get("/").await.expect(421);
    let shown = api.call("GET /apps/wiki", Value::Null).await.json();
    assert!(shown["problem"].as_str().unwrap().contains("overlaps"));

    let namesake = format!("{HOME}[[app]]\nname = 'wiki'\nhost = '*.home.lan'\n{open}");
    rig.reload(&namesake).await;
    stranger.get("/").await.expect(421);
    let shown = api.call("GET /apps/wiki", Value::Null).await.json();
    assert_eq!(shown["kind"], "declared");

    rig.reload(HOME).await;
    stranger.get("/").await.expect(403);

    rig.reload(&namesake).await;
    assert_eq!(api.status("DELETE /apps/wiki").await, 409);
    let admin = operator();
    rig.gate().remove_app(&admin, None, "wiki").await.unwrap();
    stranger.get("/").await.expect(200);
}

#[tokio::test]
async fn a_taken_port_does_not_stop_the_start() {
    let mut rig = Rig::new(Sqlite).await;
    let api = rig.api("alice").await;
    let body = json!({ "listen": "127.0.0.2:0" });
    add_wiki(&rig, &api, body).await.expect(201);
    rig.stop().await;

    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let identity = rig.second_identity().await;
    let admin = operator();
    let edit = identity.stored_apps.edit(&admin).await.unwrap();
    let moved = json!({ "name": "wiki", "listen": taken.local_addr().unwrap() });
    let moved = moved.as_object().unwrap();
    let saved = edit.change(moved).await.unwrap();
    identity.stored_apps.wait_for_nodes(saved).await;

    rig.start().await;
    let entry = rig.gate().app_entry(&admin, "wiki").await.unwrap();
    assert!(entry.problem.unwrap().contains("cannot listen"));
}

#[tokio::test]
async fn the_placeholder_makes_room_for_the_first_app() {
    let rig = Rig::with(Sqlite, "").await;
    let api = rig.api("alice").await;
    let body = json!({ "host": "wiki.lan", "rules": [{ "allow": "anyone" }] });
    add_wiki(&rig, &api, body).await.expect(201);
    assert_eq!(names(&api).await, ["wiki"]);
    let stranger = rig.client().with("host", "wiki.lan");
    stranger.get("/").await.expect(200);

    let any_host = json!({ "host": null });
    api.call("PATCH /apps/wiki", any_host).await.expect(200);
    rig.client().get("/page").await.expect(200);
    assert_eq!(names(&rig.api("alice").await).await, ["wiki"]);
}

#[tokio::test]
async fn a_stored_app_counts_for_the_password_rule() {
    let rig = Rig::with(Sqlite, &format!("{HOME}dialect = 'dumb'")).await;
    let api = rig.api("alice").await;
    let add_user = |name: &str| {
        let new = NewAccount::new(name, Some("ten-chars!".into()));
        async { rig.identity().accounts.add(&operator(), new).await }
    };
    assert!(add_user("bob").await.is_ok());
    let body = json!({ "host": "wiki.lan" });
    add_wiki(&rig, &api, body).await.expect(201);
    assert!(add_user("carol").await.is_err());
}

#[tokio::test]
async fn settings_that_are_accepted_read_back_the_same() {
    let rig = Rig::new(Sqlite).await;
    let config = rig.config();
    let keys = "title host listen upstream preserve_host identity_headers allowed_origins rules";
    let keys: Vec<_> = keys.split(' ').collect();
    let values = json!([
        null, true, 7, -1.5, "", "a.lan", "http://a.lan:1", "127.0.0.1:9", [], [null],
        ["https://a.lan"], {}, { "X-A": "user" }, [{}], [{ "path": "/a/*", "methods": ["get"] }],
        [{ "users": ["Bob"], "networks": ["10.0.0.0/8"], "min_role": "operator" }],
    ]);
    let mut rng = fastrand::Rng::with_seed(18);
    let mut accepted = 0;
    for _ in 0..3000 {
        let mut settings = AppSettings::from_iter([("name".to_owned(), json!("a"))]);
        for _ in 0..rng.usize(1..4) {
            let key = rng.choice(&keys).unwrap();
            let value = rng.choice(values.as_array().unwrap()).unwrap();
            settings.insert(key.to_string(), value.clone());
        }
        if let Ok(app) = config.read_stored_app(&settings) {
            let again = config.read_stored_app(&app.settings()).unwrap();
            assert_eq!(again.settings(), app.settings());
            accepted += 1;
        }
    }
    assert!(accepted > 100);
}

#[tokio::test]
async fn a_port_that_was_taken_at_the_start_is_opened_once_it_is_free() {
    let mut rig = Rig::with(Sqlite, HOME).await;
    let free = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = free.local_addr().unwrap();
    drop(free);
    let api = rig.api("alice").await;
    add_wiki(&rig, &api, json!({ "listen": address }))
        .await
        .expect(201);

    rig.stop().await;
    let taken = std::net::TcpListener::bind(address).unwrap();
    rig.start().await;
    assert!(rig.gate().apps.read().named("wiki").is_none());
    drop(taken);
    eventually(async || rig.gate().apps.read().named("wiki").is_some()).await;
    Client::new(address).get("/").await.expect(401);
}

async fn removal_clears_ticks_links_and_the_icon(engine: Engine) {
    let rig = Rig::with(engine, HOME).await;
    let api = rig.api("alice").await;
    let body = json!({ "host": "wiki.lan" });
    add_wiki(&rig, &api, body).await.expect(201);
    let admin = operator();
    let icon = Icon::new("<svg xmlns='http://www.w3.org/2000/svg'></svg>".into()).unwrap();
    for name in ["home", "wiki"] {
        let app = rig.gate().apps.read().named(name).unwrap().clone();
        let tick = (TickSubject::Group("ops".into()), Some(TickLevel::Read));
        let ticks = &rig.identity().ticks;
        ticks.set(&admin, &app.config, vec![tick]).await.unwrap();
        let icons = &rig.identity().app_icons;
        icons.set(&admin, name, Some(&icon)).await.unwrap();
        let route = format!("POST /apps/{name}/links/");
        api.call(&route, json!({ "hours": 1 })).await.expect(201);
    }

    assert_eq!(api.status("DELETE /apps/wiki").await, 204);
    let store = rig.store().await;
    for table in ["ticks", "guest_links", "app_icons"] {
        let sql = format!("SELECT app AS t FROM {table}");
        assert_eq!(store.texts(sql.leak()).await, ["home"], "{table}");
    }
}

#[tokio::test]
async fn a_sealed_header_does_not_follow_the_app_to_another_upstream() {
    let rig = Rig::with(Sqlite, HOME).await;
    let api = rig.api("alice").await;
    let body = json!({ "host": "wiki.lan", "request_headers": { "X-Key": "s3cret" } });
    add_wiki(&rig, &api, body).await.expect(201);
    let other = TcpListener::bind("127.0.0.1:0").unwrap();
    let elsewhere = format!("http://{}", other.local_addr().unwrap());

    for change in [
        json!({ "upstream": elsewhere }),
        json!({ "upstream": elsewhere, "request_headers": { "x-key": null, "X-B": "b" } }),
        json!({ "upstream": format!("https://{}", rig.upstream.address) }),
        json!({ "upstream": null }),
    ] {
        let reply = api.call("PATCH /apps/wiki", change).await.expect(422);
        assert!(reply.text.contains("request_headers again"), "{reply:?}");
    }
    for change in [
        json!({ "upstream": format!("http://{}/", rig.upstream.address) }),
        json!({ "upstream": elsewhere, "request_headers": { "X-Key": "new" } }),
        json!({ "upstream": null, "request_headers": null }),
    ] {
        api.call("PATCH /apps/wiki", change).await.expect(200);
    }
}

#[tokio::test]
async fn an_upstream_that_is_another_listener_of_ours_is_refused() {
    let rig = Rig::with(Sqlite, HOME).await;
    let api = rig.api("alice").await;
    let body = json!({ "listen": "127.0.0.2:0" });
    add_wiki(&rig, &api, body).await.expect(201);
    for app in ["home", "wiki"] {
        let upstream = format!("http://{}", listener_of(&rig, app));
        let new = json!({ "name": "b", "listen": "127.0.0.3:0", "upstream": upstream });
        let change = json!({ "upstream": upstream });
        for (route, body) in [("POST /apps/", new), ("PATCH /apps/wiki", change)] {
            let reply = api.call(route, body).await.expect(422);
            assert!(reply.text.contains("in a loop"), "{reply:?}");
        }
    }

    let upstream = rig.upstream.address;
    let body = json!({ "name": "b", "listen": upstream });
    let reply = api.call("POST /apps/", body).await.expect(422);
    assert!(reply.text.contains("in a loop"), "{reply:?}");
    assert_eq!(names(&api).await, ["home", "wiki"]);
}

#[tokio::test]
async fn the_port_that_the_system_chose_is_shown() {
    let rig = Rig::with(Sqlite, HOME).await;
    let api = rig.api("alice").await;
    let body = json!({ "listen": "127.0.0.2:0" });
    let made = add_wiki(&rig, &api, body).await.expect(201).json();
    let address = listener_of(&rig, "wiki");
    assert_eq!(made["listen"], "127.0.0.2:0");
    assert_eq!(made["listening_on"], address.to_string());
    Client::new(address).get("/").await.expect(401);
    let saved = api.call("PATCH /apps/wiki", made.clone()).await;
    assert_eq!(saved.expect(200).json(), made);

    let browser = rig.browser("alice").await;
    let page = browser.open("/_doorward/admin/apps/wiki").await.expect(200);
    assert!(page.text.contains(&format!("listens for it on {address}")));
}

async fn a_new_app_closes_the_ways_into_a_former_app_of_the_file(engine: Engine) {
    let wiki = "[[app]]\nname = 'wiki'\nhost = 'wiki.lan'\nupstream = 'UPSTREAM'\ndialect = 'dumb'";
    let mut rig = Rig::with(engine, &format!("{HOME}{wiki}")).await;
    let api = rig.api("alice").await;
    let at_wiki = |rig: &Rig| rig.client().with("host", "wiki.lan");
    let link = json!({ "hours": 1 });
    let made = api.call("POST /apps/wiki/links/", link).await;
    let made = made.expect(201).json();
    let url = made["url"].as_str().unwrap();
    let guest = at_wiki(&rig);
    let target = &url[url.find("/_doorward/").unwrap()..];
    guest.open(target).await.expect(303);
    let login = json!({ "username": "alice", "password": PASSWORD });
    let tokens = at_wiki(&rig).send("POST /api/auth/login", login).await;
    let user = at_wiki(&rig).bearer(&tokens.expect(200).json()["access_token"]);
    guest.get("/api/logs").await.expect(200);
    user.post("/api/auth/disable").await.expect(200);
    let ticks = vec![(TickSubject::Everyone, Some(TickLevel::Read))];
    let app = rig.config().apps.remove(1);
    let set = rig.identity().ticks.set(&operator(), &app, ticks).await;
    set.unwrap();

    rig.reload(HOME).await;
    let body = json!({ "host": "wiki.lan", "dialect": "dumb" });
    add_wiki(&rig, &api, body).await.expect(201);
    for caller in [at_wiki(&rig), guest, user] {
        caller.get("/api/logs").await.expect(401);
    }

    let key = key_for_all_apps(&rig, &[]).await;
    let reader = key.with("host", "wiki.lan");
    reader.get("/api/logs").await.expect(200);
    reader.post("/api/logs").await.expect(403);
}

async fn an_app_that_takes_the_placeholders_name_keeps_its_author_signed_in(engine: Engine) {
    let rig = Rig::with(engine, "").await;
    let author = rig.api("alice").await;
    let other = rig.browser("alice").await;
    let upstream = format!("http://{}", rig.upstream.address);
    let body = json!({ "name": "default", "upstream": upstream });
    author.call("POST /apps/", body).await.expect(201);
    assert_eq!(names(&author).await, ["default"]);
    other.get("/page").await.expect(401);
}
