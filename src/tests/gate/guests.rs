//! Guest links: what they open, what the app is told, and how they end.

use base64::Engine as _;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use futures_util::StreamExt;
use tokio::time::timeout;

use super::streams::{PATIENCE, connect, echo};
use crate::identity::NewGuestLink;
use crate::model::{AuditEntry, AuditFilter, HOUR, Paging, TickLevel, TickSubject};
use crate::tests::prelude::*;

const APP: &str = "[[app]]\nname = 'a'\nupstream = 'UPSTREAM'\n";
const LINKS: &str = "POST /apps/a/links/";

/// The API's answer for a new link of the app `a`, which lasts two hours.
async fn link(admin: &Client, mut fields: Value) -> Value {
    fields["label"] = json!("Gran");
    fields["hours"] = json!(2);
    admin.call(LINKS, fields).await.expect(201).json()
}

fn target(link: &Value) -> &str {
    let url = link["url"].as_str().unwrap();
    &url[url.find("/_doorward/").unwrap()..]
}

async fn guest(rig: &Rig, link: &Value) -> Client {
    let browser = rig.client();
    browser.open(target(link)).await.expect(303);
    browser
}

async fn revoke(admin: &Client, link: &Value) {
    let route = format!("DELETE /apps/a/links/{}", link["id"].as_str().unwrap());
    assert_eq!(admin.status(&route).await, 204);
}

async fn events(rig: &Rig, action: &str) -> Vec<AuditEntry> {
    let filter = AuditFilter {
        action: Some(action.into()),
        ..AuditFilter::default()
    };
    let paging = Paging { page: 1, size: 100 };
    let trail = rig
        .identity()
        .audit
        .trail(&operator(), filter, paging)
        .await;
    trail.unwrap().items
}

on_both_engines!(
    a_link_shows_the_app_a_guest_and_no_secret,
    revoking_a_link_closes_its_sockets_on_every_node,
    a_link_ends_with_its_makers_access,
    links_are_in_backups,
);

async fn a_link_shows_the_app_a_guest_and_no_secret(engine: Engine) {
    let settings = "identity_headers = { X-Jwt = 'jwt' }\nrequest_headers = { X-Token = 'own' }";
    let rig = Rig::with(engine, &format!("{APP}{settings}")).await;
    let admin = rig.api("alice").await;
    let made = link(&admin, json!({})).await;
    let own_origin = format!("http://{}/", admin.address);
    assert!(made["url"].as_str().unwrap().starts_with(&own_origin));

    // A scanner comes first.
    rig.client()
        .request("HEAD", target(&made))
        .await
        .expect(303);
    let browser = rig.client();
    let opened = browser.open(target(&made)).await.expect(303);
    assert_eq!(opened.header("location"), "/");

    let seen = browser.get("/x").await.expect(200).json();
    let headers = &seen["headers"];
    assert_eq!(headers["remote-user"], made["guest"]);
    assert_eq!(headers["remote-id"], made["guest"]);
    assert_eq!(headers["remote-role"], "guest");
    for absent in ["cookie", "x-token", "remote-groups", "remote-email"] {
        assert_eq!(headers[absent], Value::Null, "{absent}");
    }
    let payload = headers["x-jwt"]
        .as_str()
        .unwrap()
        .split('.')
        .nth(1)
        .unwrap();
    let payload = BASE64_URL_SAFE_NO_PAD.decode(payload).unwrap();
    let claims: Value = serde_json::from_slice(&payload).unwrap();
    assert_eq!(claims["sub"], made["guest"]);
    assert_eq!(claims["role"], "guest");

    assert_eq!(browser.status("GET /auth/me").await, 401);
    browser.open("/_doorward/account").await.expect(303);
    let (_, secret) = target(&made).split_once('=').unwrap();
    rig.client()
        .bearer(&json!(secret))
        .get("/x")
        .await
        .expect(401);
    let listed = admin.call("GET /apps/a/links/", Value::Null).await;
    assert!(!listed.text.contains(secret));
    assert_eq!(listed.json()[0]["made_by"], "alice");
    assert!(listed.json()[0]["last_used_at"].is_string());

    for _ in 0..10 {
        guest(&rig, &made).await;
    }
    let uses = events(&rig, "guest_link_used").await;
    assert_eq!(uses.len(), 5);
    assert_eq!(uses[0].username.as_deref(), made["guest"].as_str());
    assert_eq!(uses[0].address.as_deref(), Some("127.0.0.1"));

    rig.advance(HOUR * 2);
    browser.get("/x").await.expect(401);
    rig.client().open(target(&made)).await.expect(403);
}

async fn revoking_a_link_closes_its_sockets_on_every_node(engine: Engine) {
    let rig = Rig::with(engine, APP).await;
    let node = rig.second_node().await;
    let admin = rig.api("alice").await;
    let made = link(&admin, json!({ "write": true })).await;
    let other = link(&admin, json!({ "write": true })).await;
    let browser = guest(&rig, &made).await;
    let bystander = guest(&rig, &other).await;
    let mut socket = connect(&browser.at(&node), "/ws", None).await.unwrap();
    let mut kept = connect(&bystander, "/ws", None).await.unwrap();
    assert_eq!(echo(&mut socket).await, "/ws ping");

    revoke(&admin, &made).await;
    browser.get("/x").await.expect(401);
    let next = timeout(PATIENCE, socket.next()).await.unwrap();
    assert!(!matches!(next, Some(Ok(_))));
    assert_eq!(echo(&mut kept).await, "/ws ping");
    assert_eq!(events(&rig, "guest_link_revoked").await.len(), 1);
}

async fn a_link_ends_with_its_makers_access(engine: Engine) {
    let rig = Rig::with(engine, &format!("{NO_LIMIT}\n{APP}")).await;
    for name in ["disabled", "demoted", "deleted", "expired", "unticked"] {
        let id = rig.add(name, Role::SuperAdmin).await.id;
        let made = link(&rig.api(name).await, json!({ "write": true })).await;
        let browser = guest(&rig, &made).await;
        browser.post("/x").await.expect(200);
        let with_role = |role| Changes {
            role: Some(role),
            ..Changes::default()
        };
        let identity = rig.identity();
        match name {
            "disabled" => {
                rig.disable(name).await;
                rig.enable(name).await;
            }
            "demoted" => {
                rig.change(name, with_role(Role::OrgAdmin)).await;
                rig.change(name, with_role(Role::SuperAdmin)).await;
            }
            "deleted" => {
                identity.accounts.delete(&operator(), id).await.unwrap();
            }
            "expired" => {
                let changes = Changes {
                    expires_at: Some(Some(identity.now() + MINUTE)),
                    ..Changes::default()
                };
                rig.change(name, changes).await;
                rig.advance(MINUTE);
                browser.get("/x").await.expect(401);
                let without_end = Changes {
                    expires_at: Some(None),
                    ..Changes::default()
                };
                rig.change(name, without_end).await;
            }
            _ => {
                let app = &rig.config().apps[0];
                let tick = |level| vec![(TickSubject::Account(id), Some(level))];
                let ticks = &identity.ticks;
                ticks
                    .set(&operator(), app, tick(TickLevel::Read))
                    .await
                    .unwrap();
                browser.post("/x").await.expect(403);
                browser.get("/x").await.expect(200);
                for level in [TickLevel::Closed, TickLevel::Open] {
                    ticks.set(&operator(), app, tick(level)).await.unwrap();
                }
            }
        }
        assert_eq!(browser.get("/x").await.status, 401, "{name}");
        assert_eq!(rig.client().open(target(&made)).await.status, 403, "{name}");
    }
}

async fn links_are_in_backups(engine: Engine) {
    let mut rig = Rig::with(engine, APP).await;
    let made = link(&rig.api("alice").await, json!({ "path": "/p" })).await;
    let file = rig.folder.path().join("backup");
    crate::identity::backup::back_up(&rig.config(), &file)
        .await
        .unwrap();
    rig.restore(&file).await;
    guest(&rig, &made).await.get("/p").await.expect(200);
}

#[tokio::test]
async fn a_link_only_reads_unless_it_may_write() {
    let rig = Rig::with(Sqlite, APP).await;
    let admin = rig.api("alice").await;
    let reader = guest(&rig, &link(&admin, json!({})).await).await;
    reader.request("PROPFIND", "/x").await.expect(200);
    reader.post("/x").await.expect(403);
    reader.get("/x?_method=DELETE").await.expect(403);
    let overriding = reader.with("x-http-method-override", "DELETE");
    overriding.get("/x").await.expect(403);
    assert_eq!(connect(&reader, "/ws", None).await.err(), Some(403));

    let writer = guest(&rig, &link(&admin, json!({ "write": true })).await).await;
    writer.post("/x").await.expect(200);
    let elsewhere = "http://other.test";
    writer
        .with("origin", elsewhere)
        .post("/x")
        .await
        .expect(403);
    let socket = connect(&writer, "/ws", Some(elsewhere)).await;
    assert_eq!(socket.err(), Some(403));
}

#[tokio::test]
async fn a_path_holds_under_every_reading() {
    let rig = Rig::with(Sqlite, APP).await;
    let admin = rig.api("alice").await;
    let made = link(&admin, json!({ "path": "/my pics/*", "write": true })).await;
    let browser = rig.client();
    let opened = browser.open(target(&made)).await;
    assert_eq!(opened.header("location"), "/my%20pics/");
    for inside in ["", "/", "/a/b.png?c=../d", "/%C3%BC"] {
        browser
            .get(&format!("/my%20pics{inside}"))
            .await
            .expect(200);
    }
    for outside in [
        "2",
        "/../x",
        "/%2e%2e/x",
        "/..%2fx",
        "/..;/x",
        "/..\\x",
        "/%252e%252e/x",
    ] {
        let reply = browser.get(&format!("/my%20pics{outside}")).await;
        assert_eq!(reply.status, 403, "{outside}");
    }
    browser.request("MOVE", "/my%20pics/a").await.expect(403);
    let page = browser.open("/").await.expect(302);
    assert_eq!(page.header("location"), "/_doorward/login");
}

#[tokio::test]
async fn a_link_stands_in_for_the_general_permission_only() {
    let rules = "rule = [
        { path = '/nobody', allow = 'nobody' },
        { path = '/far', networks = ['10.0.0.0/8'] },
        { path = '/near', networks = ['127.0.0.0/8'] },
        { path = '/role', min_role = 'viewer' },
        { path = '/factor', two_factor = true },
        { path = '/users', users = ['alice'] },
        { path = '/groups', groups = ['family'] },
        { path = '/permission', permission = 'site:read' },
        { path = '/*', groups = ['family'] },
    ]";
    let rig = Rig::with(Sqlite, &format!("{APP}{rules}")).await;
    let in_groups = |groups: &[&str]| Changes {
        groups: Some(groups.iter().map(|name| name.to_string()).collect()),
        ..Changes::default()
    };
    rig.change("alice", in_groups(&["family"])).await;
    let admin = rig.api("alice").await;
    let made = link(&admin, json!({})).await;
    assert_eq!(made["warning"], Value::Null);
    let browser = guest(&rig, &made).await;
    browser.get("/").await.expect(200);
    browser.get("/near").await.expect(200);
    for path in "/nobody /far /role /factor /users /groups /permission /USERS/".split(' ') {
        assert_eq!(browser.get(path).await.status, 403, "{path}");
    }
    let useless = link(&admin, json!({ "path": "/role" })).await;
    assert!(useless["warning"].as_str().unwrap().contains("/role"));

    let explain = async |path: &str| {
        let url = format!("http://{}{path}", browser.address);
        let name = made["guest"].as_str();
        let address = browser.address.ip();
        let explained = rig
            .gate()
            .explain(&operator(), &url, "GET", name, address)
            .await;
        explained.unwrap().allowed
    };
    assert!(explain("/").await && !explain("/role").await);

    rig.change("alice", in_groups(&[])).await;
    assert_ne!(browser.get("/").await.status, 200);
}

#[tokio::test]
async fn a_browser_holds_several_links_and_a_session_comes_first() {
    let rig = Rig::with(Sqlite, APP).await;
    let admin = rig.api("alice").await;
    let browser = rig.client();
    let mut links = Vec::new();
    for number in 0..20 {
        let made = link(&admin, json!({ "path": format!("/{number}") })).await;
        browser.open(target(&made)).await.expect(303);
        browser.get(&format!("/{number}")).await.expect(200);
        links.push(made);
    }
    assert_eq!(
        browser.cookie_line("/").matches("doorward_guest_").count(),
        16
    );

    let two = guest(&rig, &links[0]).await;
    two.open(target(&links[1])).await.expect(303);
    let user_at = async |path| two.get(path).await.json()["headers"]["remote-user"].clone();
    assert_eq!(user_at("/0").await, links[0]["guest"]);
    assert_eq!(user_at("/1").await, links[1]["guest"]);
    revoke(&admin, &links[0]).await;
    two.open(target(&links[1])).await.expect(303);
    assert_eq!(two.cookie_line("/").matches("doorward_guest_").count(), 1);
    two.sign_in("alice", PASSWORD).await.expect(303);
    assert_eq!(user_at("/1").await, "alice");
}

#[tokio::test]
async fn a_warm_check_and_an_invented_cookie_ask_the_store_nothing() {
    let rig = Rig::with(Sqlite, APP).await;
    let made = link(&rig.api("alice").await, json!({})).await;
    let browser = guest(&rig, &made).await;
    let line = browser.cookie_line("/");
    let (name, value) = line.split_once('=').unwrap();
    let stranger = rig.client();
    stranger.set_cookie(name, &"a".repeat(64));
    stranger.set_cookie(&format!("doorward_guest_{}", "b".repeat(32)), value);
    eventually(async || {
        let before = rig.identity().metrics().lookups.get();
        browser.get("/x").await.expect(200);
        stranger.get("/x").await.expect(401);
        rig.identity().metrics().lookups.get() == before
    })
    .await;
}

#[tokio::test]
async fn a_link_holds_at_one_host_of_one_app_behind_every_proxy() {
    let settings = "public_url = 'https://auth.test'\ntrusted_proxies = ['127.0.0.1']
        [[app]]\nname = 'a'\nhost = '*.a.test'\n[[app]]\nname = 'b'\nhost = 'b.a.test'";
    let rig = Rig::with(Sqlite, settings).await;
    let gate = rig.gate();
    let app = gate.app_to_share(&operator(), "a").unwrap();
    let add = async |host: Option<&str>| {
        let new = NewGuestLink {
            label: "Gran".into(),
            hours: 0.5,
            path: None,
            write: false,
            host: host.map(String::from),
        };
        gate.add_guest_link(&operator(), &app, new, None).await
    };
    for wrong in [None, Some("b.a.test"), Some("c.test"), Some("*.a.test")] {
        assert!(add(wrong).await.is_err(), "{wrong:?}");
    }
    let made = add(Some("one.a.test")).await.unwrap();
    let target = made
        .url
        .expose()
        .strip_prefix("https://one.a.test")
        .unwrap();
    let browser = rig.client();
    for (host, status) in [("two.a.test", 403), ("b.a.test", 403), ("one.a.test", 303)] {
        browser.with("host", host).open(target).await.expect(status);
    }
    for proxy in ["nginx", "caddy", "traefik", "envoy/x"] {
        let ask = |host: &str| {
            let request = browser.get(&format!("/_doorward/verify/{proxy}"));
            request
                .header("host", host)
                .header("x-original-url", &format!("https://{host}/x"))
                .header("x-original-method", "GET")
                .header("x-forwarded-proto", "https")
                .header("x-forwarded-method", "GET")
                .header("x-forwarded-host", host)
                .header("x-forwarded-uri", "/x")
        };
        let allowed = ask("one.a.test").await.expect(200);
        assert_eq!(allowed.header("remote-user"), made.link.guest_name());
        assert!(!allowed.header("cookie").contains("doorward"));
        ask("one.a.test")
            .header("upgrade", "websocket")
            .await
            .expect(403);
        ask("two.a.test").await.expect(401);
        ask("b.a.test").await.expect(401);
    }
}

#[tokio::test]
async fn a_guest_gets_no_route_of_a_dialect() {
    let rig = Rig::with(Sqlite, &format!("{APP}dialect = 'codex-lb'")).await;
    let made = link(&rig.api("alice").await, json!({ "write": true })).await;
    let browser = guest(&rig, &made).await;
    browser.get("/api/accounts").await.expect(200);
    browser
        .send("PUT /api/settings", json!({}))
        .await
        .expect(401);
}

#[tokio::test]
async fn bad_input_and_lesser_admins_make_no_link() {
    let rig = Rig::with(Sqlite, APP).await;
    let admin = rig.api("alice").await;
    let paths = [
        "x",
        "//other.test",
        "/a/../b",
        "/a?b",
        "/a*",
        "/\\b",
        "/_doorward/admin",
    ];
    for path in paths {
        let fields = json!({ "label": "x", "hours": 1, "path": path });
        assert_eq!(admin.call(LINKS, fields).await.status, 422, "{path}");
    }
    for fields in [
        json!({ "label": "x", "hours": 0 }),
        json!({ "label": "x", "hours": 8761 }),
        json!({ "label": "a\nb", "hours": 1 }),
        json!({ "label": "x", "hours": 1, "paht": "/a" }),
    ] {
        admin.call(LINKS, fields).await.expect(422);
    }
    assert_eq!(admin.status("GET /apps/none/links/").await, 404);
    rig.add("bob", Role::OrgAdmin).await;
    let fields = json!({ "label": "x", "hours": 1 });
    rig.api("bob").await.call(LINKS, fields).await.expect(403);

    let namesake = crate::identity::NewAccount::new("Guest:1", None);
    let added = rig.identity().accounts.add(&operator(), namesake).await;
    assert!(added.is_err());
}

#[tokio::test]
async fn the_page_makes_lists_and_revokes_a_link() {
    const PAGE: &str = "/_doorward/admin/apps/a/links";
    let rig = Rig::with(Sqlite, APP).await;
    let admin = rig.browser("alice").await;
    let confirmed = [("sure", "1"), ("current_password", PASSWORD)];
    let fields = [("label", "<Gran>"), ("hours", "24"), ("path", "/p")];
    let asked = admin.submit(PAGE, &fields).await.expect(200);
    assert!(!asked.text.contains("token="));
    let made = admin
        .submit(PAGE, &[&fields[..], &confirmed].concat())
        .await
        .expect(200);
    let start = made.text.find("/_doorward/guest?").unwrap();
    let target = made.text[start..].split('<').next().unwrap();
    let browser = rig.client();
    browser.open(target).await.expect(303);
    browser.get("/p").await.expect(200);

    let listed = admin.open(PAGE).await.expect(200).text;
    assert!(listed.contains("for 24 h") && listed.contains("last opened just now"));
    assert!(!listed.contains("<Gran>") && !listed.contains(target));
    let links = rig
        .identity()
        .guest_links
        .list(&operator(), "a")
        .await
        .unwrap();
    let id = links[0].link.id.to_string();
    let revocation = [&[("id", id.as_str())][..], &confirmed].concat();
    admin.submit(PAGE, &revocation).await.expect(303);
    browser.get("/p").await.expect(401);
}

#[tokio::test]
async fn a_rule_for_some_methods_is_not_the_apps_general_permission() {
    let rule = "rule = [{ methods = ['DELETE'], users = ['alice'] }]";
    let rig = Rig::with(Sqlite, &format!("{APP}{rule}")).await;
    let made = link(&rig.api("alice").await, json!({ "write": true })).await;
    let browser = guest(&rig, &made).await;
    browser.post("/x").await.expect(200);
    browser.request("DELETE", "/x").await.expect(403);
}
