//! The clients that admins make, by the API and on the pages.

use crate::identity::{ClientChanges, backup};
use crate::tests::prelude::*;
use crate::tests::support::openid::{ISSUER, OpenId};
use crate::tests::support::relying_party::{RelyingParty, oauth_error};

on_both_engines!(
    a_client_is_made_changed_and_removed_by_the_api,
    a_secret_outlasts_a_backup_and_a_new_secret_key,
    a_server_follows_what_another_process_does_to_a_client,
);

/// Makes the client for which `op.client("notes")` acts.
async fn add_notes(op: &OpenId, api: &Client) -> Value {
    let notes = op.client("notes");
    let body = json!({
        "id": "notes",
        "secret": notes.secret,
        "redirect_uris": [notes.redirect_uri],
    });
    api.call("POST /clients/", body).await.expect(201).json()
}

async fn a_client_is_made_changed_and_removed_by_the_api(engine: Engine) {
    let op = OpenId::new(engine).await;
    let api = op.api("alice").await;
    let browser = op.browser("alice").await;
    let notes = op.client("notes");
    let secret = notes.secret.as_deref().unwrap();
    let made = add_notes(&op, &api).await;
    assert_eq!(made["has_secret"], true);
    let tokens = notes.sign_in(&browser, &[]).await;

    let listed = api.call("GET /clients/", Value::Null).await.expect(200);
    assert_eq!(listed.json()[3], made);
    let store = op.rig.store().await;
    let rows = store
        .texts("SELECT settings || secret AS t FROM clients")
        .await;
    assert!(!listed.text.contains(secret) && !rows[0].contains(secret));

    let patch = async |body| api.call("PATCH /clients/notes", body).await.expect(200);
    patch(json!({ "groups": ["ops"] })).await;
    assert_ne!(notes.userinfo(&tokens).await.status, 200);
    patch(json!({ "groups": [] })).await;
    let tokens = notes.sign_in(&browser, &[]).await;

    assert_eq!(api.status("DELETE /clients/notes").await, 204);
    assert_eq!(api.status("GET /clients/notes").await, 404);
    add_notes(&op, &api).await;
    notes.userinfo(&tokens).await.expect(401);
    assert_eq!(oauth_error(&notes.refresh(&tokens).await), "invalid_grant");

    let sql = "SELECT action AS t FROM audit WHERE action LIKE 'client%' AND actor = 'alice'";
    assert_eq!(store.texts(sql).await.len(), 5);
}

#[tokio::test]
async fn bad_input_names_its_field_and_the_file_is_read_only() {
    let op = OpenId::new(Sqlite).await;
    let api = op.api("alice").await;
    for (field, value) in [
        ("id", json!("a/b")),
        ("id", json!("dyn-1")),
        ("name", json!("a\nb")),
        ("secret", json!(" ")),
        ("secret_file", json!("secret.txt")),
        ("redirect_uris", json!(["javascript:alert(1)"])),
        ("redirect_uris", json!(vec!["https://a.test/"; 51])),
        ("post_logout_redirect_uris", json!(["/bye"])),
        ("backchannel_logout_uri", json!("app:/logout")),
        ("users", json!([""])),
        ("group", json!(["ops"])),
        ("min_role", json!("boss")),
    ] {
        let mut body = json!({ "id": "notes" });
        body[field] = value;
        let reply = api.call("POST /clients/", body).await.expect(422);
        assert!(reply.text.contains(&format!("body.{field}")), "{reply:?}");
    }
    let unknown = json!({ "id": "notes", "organization": "none" });
    api.call("POST /clients/", unknown).await.expect(404);

    let taken = json!({ "id": "wiki" });
    api.call("POST /clients/", taken).await.expect(409);
    assert_eq!(api.status("PATCH /clients/wiki").await, 409);
    assert_eq!(api.status("DELETE /clients/wiki").await, 409);
}

#[tokio::test]
async fn without_public_url_no_client_can_be_made() {
    let rig = Rig::new(Sqlite).await;
    let api = rig.api("alice").await;
    let reply = api.call("POST /clients/", json!({ "id": "notes" })).await;
    assert!(reply.expect(400).text.contains("public_url"));
}

#[tokio::test]
async fn the_routes_take_no_cookie_beside_an_app_and_are_no_part_of_a_dialect() {
    let rig = Rig::with_dialect(Sqlite, "freesdn").await;
    rig.add("alice", Role::SuperAdmin).await;
    let browser = rig.client();
    let credentials = json!({ "login": "alice", "password": PASSWORD });
    let reply = browser.call("POST /auth/login", credentials).await;
    let script = rig.client().bearer(&reply.json()["access_token"]);
    assert_eq!(browser.status("GET /users/").await, 200);
    assert_eq!(browser.status("GET /clients/").await, 403);
    assert_eq!(script.status("GET /clients/").await, 200);
    let echoed = script.get("/api/v1/clients/").await.expect(200).json();
    assert_eq!(echoed["target"], "/api/v1/clients/");
}

#[tokio::test]
async fn the_file_wins_over_a_stored_client_and_inherits_no_grant() {
    let mut op = OpenId::new(Sqlite).await;
    let api = op.api("alice").await;
    add_notes(&op, &api).await;
    let browser = op.browser("alice").await;
    let tokens = op.client("notes").sign_in(&browser, &[]).await;

    let declaration = OpenId::declaration("notes", "From the file");
    op.rig.reload(&OpenId::settings(&declaration)).await;
    let shown = api.call("GET /clients/notes", Value::Null).await.json();
    assert_eq!(shown["name"], "From the file");
    op.client("notes").userinfo(&tokens).await.expect(401);
}

async fn a_secret_outlasts_a_backup_and_a_new_secret_key(engine: Engine) {
    let mut op = OpenId::new(engine).await;
    let api = op.api("alice").await;
    add_notes(&op, &api).await;

    let config = op.rig.config();
    let rotation = &op.rig.identity().key_rotation;
    rotation.rotate(&config, None).await.unwrap();
    let file = op.rig.folder.path().join("backup");
    backup::back_up(&config, &file).await.unwrap();
    op.rig.restore(&file).await;

    let browser = op.browser("alice").await;
    op.client("notes").sign_in(&browser, &[]).await;
}

async fn a_server_follows_what_another_process_does_to_a_client(engine: Engine) {
    let op = OpenId::new(engine).await;
    let command = op.rig.second_identity().await;
    let admin = operator();
    let clients = &op.rig.identity().clients;
    let accepts = async |secret: &str| {
        let secret = secret.into();
        let found = clients.authenticate("notes", Some(&secret)).await;
        found.unwrap().is_some()
    };
    let with_secret = |secret: &str| ClientChanges {
        secret: Some(Some(secret.into())),
        ..ClientChanges::default()
    };

    assert!(!accepts("old").await);
    let administration = &command.client_administration;
    let added = administration.add(&admin, "notes", with_secret("old"));
    added.await.unwrap();
    assert!(accepts("old").await);
    let changed = administration.change(&admin, "notes", with_secret("new"));
    changed.await.unwrap();
    eventually(async || !accepts("old").await).await;
    assert!(accepts("new").await);
}

fn shown_secret(page: &Reply) -> Option<String> {
    let (_, rest) = page.text.split_once("<code id=\"secret\">")?;
    rest.split('<').next().map(str::to_owned)
}

#[tokio::test]
async fn the_page_shows_a_secret_once_beside_what_the_app_asks_for() {
    const PAGE: &str = "/_doorward/admin/clients/notes";
    let op = OpenId::new(Sqlite).await;
    let browser = op.browser("alice").await;
    let create = |uris| {
        let fields = [
            ("id", "notes"),
            ("name", "<b>Notes"),
            ("redirect_uris", uris),
        ];
        browser.submit("/_doorward/admin/clients/-", &fields)
    };
    let refused = create("notes.test").await.expect(422);
    assert!(refused.text.contains("is not a whole address"));
    let made = create("https://notes.test/callback\r\n").await.expect(200);
    let token_url = format!("{ISSUER}/_doorward/oauth/token");
    assert!(made.text.contains(&token_url) && !made.text.contains("<b>Notes"));
    let first = RelyingParty {
        secret: shown_secret(&made),
        ..op.client("notes")
    };
    let tokens = first.sign_in(&browser, &[]).await;
    let again = browser.open(PAGE).await.expect(200);
    assert!(!again.text.contains(first.secret.as_deref().unwrap()));

    let fields = [("do", "secret"), ("sure", "yes")];
    let replaced = browser.submit(PAGE, &fields).await.expect(200);
    let second = RelyingParty {
        secret: shown_secret(&replaced),
        ..first.clone()
    };
    assert_eq!(oauth_error(&first.refresh(&tokens).await), "invalid_client");
    second.refresh(&tokens).await.expect(200);

    let fields = [("two_factor", "on")];
    browser.submit(PAGE, &fields).await.expect(303);
    assert_ne!(second.userinfo(&tokens).await.status, 200);

    let fields = [("id", "notes"), ("sure", "yes")];
    let removed = browser.submit("/_doorward/admin/clients", &fields).await;
    removed.expect(303);
    browser.open(PAGE).await.expect(404);
}

#[tokio::test]
async fn an_org_admin_gets_none_of_the_pages() {
    let op = OpenId::new(Sqlite).await;
    op.rig.add("bob", Role::OrgAdmin).await;
    let browser = op.browser("bob").await;
    for path in ["", "/-", "/wiki"] {
        let path = format!("/_doorward/admin/clients{path}");
        browser.open(&path).await.expect(403);
        let fields = [("id", "notes"), ("sure", "yes")];
        browser.submit(&path, &fields).await.expect(403);
    }
}
