//! Choosing `public_url` on the pages.

use uuid::Uuid;

use crate::identity::ClientChanges;
use crate::model::{Origin, Passkey};
use crate::tests::prelude::*;

on_both_engines!(
    the_address_changes_only_once_the_browser_has_reached_it,
    every_node_follows_a_choice_and_its_reset,
    the_warning_counts_the_passkeys_of_other_host_names,
);

const PAGE: &str = "/_doorward/admin/address";
const AUTH: &str = "http://auth.test";
const APPS: &str = "app = [{ name = 'a', host = 'a.lan', upstream = 'UPSTREAM' }, \
    { name = 'b', host = 'b.lan', upstream = 'UPSTREAM' }]";

/// A browser's view of one host, with no cookies yet.
fn at(rig: &Rig, host: &str) -> Client {
    rig.client().with("host", host)
}

async fn signed_in(rig: &Rig, host: &str, name: &str) -> Client {
    let browser = at(rig, host);
    browser.sign_in(name, PASSWORD).await.expect(303);
    browser
}

async fn follow(client: &Client, reply: &Reply) -> Reply {
    let location = reply.header("location");
    let target = Origin::split(location).map_or(location, |(_, target)| target);
    client.open(target).await
}

async fn propose(browser: &Client, url: &str) -> Reply {
    let fields = [
        ("public_url", url),
        ("sure", "yes"),
        ("current_password", PASSWORD),
    ];
    browser.submit(PAGE, &fields).await
}

/// Goes as far as the redirect to the last step.
async fn bind(old: &Client, new: &Client, url: &str) -> Reply {
    let proposed = propose(old, url).await.expect(303);
    let sent_back = follow(new, &proposed).await.expect(303);
    follow(old, &sent_back).await.expect(303)
}

async fn choose(old: &Client, new: &Client, url: &str) {
    let bound = bind(old, new, url).await;
    follow(new, &bound).await.expect(303);
}

async fn chosen(rig: &Rig) -> Option<String> {
    rig.identity().public_url.stored().await.unwrap().chosen
}

async fn sends_to_auth(visitor: &Client) -> bool {
    let reply = visitor.open("/").await;
    reply.header("location").starts_with(AUTH)
}

async fn the_address_changes_only_once_the_browser_has_reached_it(engine: Engine) {
    let rig = Rig::with(engine, APPS).await;
    let old = signed_in(&rig, "a.lan", "alice").await;
    let new = at(&rig, "auth.test");

    let bound = bind(&old, &new, AUTH).await;
    assert_eq!(chosen(&rig).await, None);
    new.open("/_doorward/login").await.expect(421);

    let arrived = follow(&new, &bound).await.expect(303);
    let page = follow(&new, &arrived).await.expect(200);
    assert!(page.text.contains("<strong>http://auth.test</strong>"));
    assert!(sends_to_auth(&at(&rig, "b.lan")).await);
    old.get("/").await.expect(200);
    follow(&new, &bound).await.expect(400);

    let b = at(&rig, "b.lan");
    let mut reply = b.open("/").await;
    for client in [&new, &b, &new, &b] {
        reply = follow(client, &reply).await;
    }
    b.get("/").await.expect(200);
    let audit = new.open("/_doorward/admin/audit").await;
    assert!(audit.text.contains("Public url chosen"));

    new.submit("/_doorward/logout", &[]).await;
    old.get("/").await.expect(401);
    b.get("/").await.expect(401);
}

async fn every_node_follows_a_choice_and_its_reset(engine: Engine) {
    let mut rig = Rig::with(engine, APPS).await;
    let other_node = rig.second_node().await.with("host", "b.lan");
    let old = signed_in(&rig, "a.lan", "alice").await;
    choose(&old, &at(&rig, "auth.test"), AUTH).await;
    eventually(async || sends_to_auth(&other_node).await).await;

    rig.reload(APPS).await;
    assert!(sends_to_auth(&at(&rig, "b.lan")).await);
    rig.stop().await;
    rig.start().await;
    assert!(sends_to_auth(&at(&rig, "b.lan")).await);

    let command = rig.second_identity().await;
    let forgotten = command.public_url.reset(&operator()).await.unwrap();
    assert_eq!(forgotten.as_deref(), Some(AUTH));
    eventually(async || !sends_to_auth(&other_node).await).await;
    eventually(async || !sends_to_auth(&at(&rig, "b.lan")).await).await;
    signed_in(&rig, "b.lan", "alice").await;
}

#[tokio::test]
async fn no_other_browser_can_finish_the_change() {
    let rig = Rig::with(Sqlite, APPS).await;
    let old = signed_in(&rig, "a.lan", "alice").await;
    let other_session = signed_in(&rig, "a.lan", "alice").await;
    let new = at(&rig, "auth.test");

    let proposed = propose(&old, AUTH).await;
    let sent_back = follow(&new, &proposed).await;
    follow(&other_session, &sent_back).await.expect(400);
    let bound = follow(&old, &sent_back).await.expect(303);
    follow(&old, &sent_back).await.expect(400);
    follow(&at(&rig, "auth.test"), &bound).await.expect(400);
    follow(&new.with("host", "b.lan"), &bound).await.expect(400);
    assert_eq!(chosen(&rig).await, None);
}

#[tokio::test]
async fn a_proposal_ends_with_time_and_with_its_authors_rights() {
    let rig = Rig::with(Sqlite, APPS).await;
    rig.add("bob", Role::SuperAdmin).await;
    let new = at(&rig, "auth.test");

    let old = signed_in(&rig, "a.lan", "bob").await;
    let bound = bind(&old, &new, AUTH).await;
    rig.advance(MINUTE * 6);
    follow(&new, &bound).await.expect(421);

    let bound = bind(&old, &new, AUTH).await;
    old.submit("/_doorward/logout", &[]).await;
    follow(&new, &bound).await.expect(400);

    let old = signed_in(&rig, "a.lan", "bob").await;
    let bound = bind(&old, &new, AUTH).await;
    let demotion = Changes {
        role: Some(Role::OrgAdmin),
        ..Changes::default()
    };
    rig.change("bob", demotion).await;
    follow(&new, &bound).await.expect(400);
    let old = signed_in(&rig, "a.lan", "bob").await;
    propose(&old, AUTH).await.expect(403);
    assert_eq!(chosen(&rig).await, None);
}

#[tokio::test]
async fn an_address_that_leads_to_an_apps_own_port_is_refused() {
    let settings = "app = [{ name = 'a', upstream = 'UPSTREAM' }, \
        { name = 'b', listen = '127.0.0.1:0', upstream = 'UPSTREAM' }]";
    let rig = Rig::with(Sqlite, settings).await;
    let old = signed_in(&rig, "nas.lan", "alice").await;
    let proposed = propose(&old, "http://nas.lan:81").await;
    let new = rig.client_of("b").with("host", "nas.lan:81");
    let refused = follow(&new, &proposed).await.expect(400);
    assert!(refused.text.contains("port of its own"));
    assert_eq!(chosen(&rig).await, None);
}

#[tokio::test]
async fn a_second_change_asks_for_the_password_and_names_the_stranded_clients() {
    let rig = Rig::with(Sqlite, APPS).await;
    let portal = at(&rig, "auth.test");
    choose(&signed_in(&rig, "a.lan", "alice").await, &portal, AUTH).await;
    let client = ClientChanges {
        name: Some("Photos".into()),
        redirect_uris: Some(vec!["https://photos.test/back".into()]),
        ..Default::default()
    };
    let clients = &rig.identity().client_administration;
    clients.add(&operator(), "photos", client).await.unwrap();

    let url = ("public_url", "http://id.test");
    let asked = portal.submit(PAGE, &[url]).await.expect(200);
    assert!(asked.text.contains("new issuer: Photos."));
    let unproven = portal.submit(PAGE, &[url, ("sure", "yes")]).await;
    assert!(unproven.text.contains("password is incorrect"));

    let new = at(&rig, "id.test");
    choose(&portal, &new, "http://id.test").await;
    let discovery = new.get("/.well-known/openid-configuration").await;
    assert_eq!(discovery.json()["issuer"], "http://id.test");
    assert_eq!(clients.issuer().await.unwrap(), "http://id.test");
}

#[tokio::test]
async fn bad_addresses_are_refused_with_the_cause() {
    let rig = Rig::new(Sqlite).await;
    let browser = rig.browser("alice").await;
    let too_long = format!("http://{}", "a.".repeat(300));
    for (url, cause) in [
        ("nas.lan:8000", "has no scheme"),
        ("http://nas.lan/auth", "a path or query"),
        ("http://*.lan", "is not a URL"),
        (too_long.as_str(), "too long"),
    ] {
        let refused = propose(&browser, url).await;
        assert!(refused.text.contains(cause), "{url}");
    }
}

#[tokio::test]
async fn the_setting_wins_over_a_chosen_address() {
    let mut rig = Rig::with(Sqlite, APPS).await;
    let old = signed_in(&rig, "a.lan", "alice").await;
    choose(&old, &at(&rig, "id.test"), "http://id.test").await;
    rig.stop().await;
    rig.replace_settings(&format!("public_url = '{AUTH}'\n{APPS}"));
    rig.start().await;

    assert!(sends_to_auth(&at(&rig, "b.lan")).await);
    let portal = signed_in(&rig, "auth.test", "alice").await;
    let refused = propose(&portal, "http://id.test").await.expect(400);
    assert!(refused.text.contains("The setting public_url names"));
}

async fn the_warning_counts_the_passkeys_of_other_host_names(engine: Engine) {
    let rig = Rig::with(engine, APPS).await;
    let bob = rig.add("bob", Role::SuperAdmin).await;
    let store = rig.store().await;
    let mut tx = store.write().await.unwrap();
    for host in ["a.lan", "b.lan", "auth.test"] {
        let passkey = Passkey {
            id: Uuid::new_v4(),
            account: bob.id,
            credential_id: host.into(),
            host: host.into(),
            name: "Phone".into(),
            data: "{}".into(),
            created_at: rig.identity().now(),
            last_used_at: None,
        };
        tx.save_passkey(&passkey).await.unwrap();
    }
    tx.commit().await.unwrap();

    let browser = signed_in(&rig, "a.lan", "alice").await;
    let asked = browser.submit(PAGE, &[("public_url", AUTH)]).await;
    assert!(asked.text.contains("2 passkeys are for other host names"));
}

#[tokio::test]
async fn a_stored_apps_host_can_be_chosen_on_an_install_that_began_without_apps() {
    let rig = Rig::with(Sqlite, "").await;
    let app = json!({ "name": "wiki", "host": "wiki.lan" });
    let admin = rig.api("alice").await;
    admin.call("POST /apps/", app).await.expect(201);

    let old = signed_in(&rig, "nas.lan", "alice").await;
    let new = at(&rig, "wiki.lan");
    choose(&old, &new, "http://wiki.lan").await;
    new.open(PAGE).await.expect(200);
}
