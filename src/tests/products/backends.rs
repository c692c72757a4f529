//! What holds for every backend, shown on MeshDash's, whose store is a folder.

use std::path::PathBuf;

use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, ConnectOptions, SqliteConnection};
use tempfile::TempDir;

use crate::dialects::sources::Format;
use crate::identity::{ImportPlan, backup};
use crate::tests::prelude::*;

on_both_engines!(
    each_change_of_an_account_reaches_its_row,
    a_namesake_is_refused_until_an_admin_links_it,
    an_imported_row_keeps_its_role_until_that_is_changed_here,
    only_a_proxy_with_the_secret_is_told_the_credential,
);

const ADMIN: i64 = 0;
const OPERATOR: i64 = 1;
const SPECTATOR: i64 = 2;

struct Mesh(TempDir);

impl Mesh {
    /// With one admin of its own, `root`.
    async fn new() -> Self {
        let mesh = Self(tempfile::tempdir().unwrap());
        std::fs::write(
            mesh.0.path().join(".mesh-dash_config"),
            format!("AUTH_SECRET_KEY={}\n", "k".repeat(64)),
        )
        .unwrap();
        mesh.run(
            "CREATE TABLE users (id INTEGER PRIMARY KEY, username TEXT UNIQUE, hashed_password TEXT,
                                 disabled BOOLEAN DEFAULT FALSE, role INTEGER DEFAULT 1)",
        )
        .await;
        let hash = bcrypt::hash(PASSWORD, 4).unwrap();
        mesh.run(&format!(
            "INSERT INTO users (username, hashed_password, role) VALUES ('root', '{hash}', 0)"
        ))
        .await;
        mesh
    }

    fn database(&self) -> PathBuf {
        self.0.path().join("meshtastic_data.db")
    }

    fn settings(&self) -> String {
        format!(
            "dialect = 'meshdash'\nupstream = 'UPSTREAM'\nbackend = '{}'\n",
            self.0.path().display()
        )
    }

    async fn connect(&self) -> SqliteConnection {
        SqliteConnectOptions::new()
            .filename(self.database())
            .create_if_missing(true)
            .connect()
            .await
            .unwrap()
    }

    async fn run(&self, sql: &str) {
        let mut conn = self.connect().await;
        sqlx::query(AssertSqlSafe(sql))
            .execute(&mut conn)
            .await
            .unwrap();
    }

    /// Its role, and whether it is disabled.
    async fn user(&self, name: &str) -> Option<(i64, bool)> {
        let mut conn = self.connect().await;
        let query =
            sqlx::query_as("SELECT role, disabled FROM users WHERE username = $1").bind(name);
        query.fetch_optional(&mut conn).await.unwrap()
    }

    async fn import_into(&self, rig: &Rig) {
        let mut import = "meshdash"
            .parse::<Format>()
            .unwrap()
            .read(self.0.path().to_str().unwrap(), &Default::default())
            .await
            .unwrap();
        let config = rig.config();
        let plan = ImportPlan {
            dry_run: false,
            skip_bad: false,
            admin: None,
            app: &config.apps[0],
            confine: false,
        };
        assert!(
            rig.identity()
                .importer
                .import(&mut import, &plan)
                .await
                .unwrap()
        );
    }
}

/// The cookies that reach the app.
async fn cookies_at_app(client: &Client) -> String {
    let seen = client.get("/api/nodes").await.expect(200).json();
    seen["headers"]["cookie"]
        .as_str()
        .unwrap_or_default()
        .to_owned()
}

fn with_role(role: Role) -> Changes {
    Changes {
        role: Some(role),
        ..Changes::default()
    }
}

async fn each_change_of_an_account_reaches_its_row(engine: Engine) {
    let mesh = Mesh::new().await;
    let rig = Rig::with(engine, &mesh.settings()).await;
    let bob = rig.add("bob", Role::Viewer).await.id;
    assert_eq!(mesh.user("bob").await, None);

    let browser = rig.browser("bob").await;
    let first_requests = join_all((0..8).map(|_| cookies_at_app(&browser))).await;
    assert!(
        first_requests
            .iter()
            .all(|cookies| cookies.starts_with("access_token=\"Bearer "))
    );
    assert_eq!(mesh.user("bob").await, Some((SPECTATOR, false)));

    // As a command would, and with no further request of bob's.
    let command = rig.second_identity().await;
    let disabled = |disabled| Changes {
        disabled: Some(disabled),
        ..Changes::default()
    };
    for (changes, row) in [
        (with_role(Role::Operator), (OPERATOR, false)),
        (disabled(true), (OPERATOR, true)),
        (disabled(false), (OPERATOR, false)),
    ] {
        command
            .accounts
            .change(&operator(), bob, changes)
            .await
            .unwrap();
        eventually(async || mesh.user("bob").await == Some(row)).await;
    }
    command.accounts.delete(&operator(), bob).await.unwrap();
    eventually(async || mesh.user("bob").await == Some((OPERATOR, true))).await;
    assert_eq!(mesh.user("root").await, Some((ADMIN, false)));

    rig.add("bob", Role::Viewer).await;
    rig.browser("bob").await.get("/api/nodes").await.expect(403);
}

async fn a_namesake_is_refused_until_an_admin_links_it(engine: Engine) {
    let mesh = Mesh::new().await;
    let rig = Rig::with(engine, &mesh.settings()).await;
    let id = rig.add("ROOT", Role::Viewer).await.id;
    rig.add("boss", Role::OrgAdmin).await;
    let browser = rig.browser("ROOT").await;
    assert!(
        browser
            .get("/api/nodes")
            .await
            .expect(403)
            .text
            .contains("doorward user link")
    );

    let page = format!("/_doorward/admin/users/{id}");
    let link = [
        ("do", "link-backend"),
        ("app", "default"),
        ("sure", "1"),
        ("current_password", PASSWORD),
    ];
    rig.browser("boss")
        .await
        .submit(&page, &link)
        .await
        .expect(403);
    assert_eq!(mesh.user("root").await, Some((ADMIN, false)));

    let admin = rig.browser("alice").await;
    assert!(
        admin
            .open(&page)
            .await
            .expect(200)
            .text
            .contains("Link in default")
    );
    admin.submit(&page, &link).await.expect(303);
    assert_eq!(mesh.user("root").await, Some((SPECTATOR, false)));
    assert!(cookies_at_app(&browser).await.starts_with("access_token="));
}

async fn an_imported_row_keeps_its_role_until_that_is_changed_here(engine: Engine) {
    let mesh = Mesh::new().await;
    let rig = Rig::with(engine, &mesh.settings()).await;
    mesh.import_into(&rig).await;
    mesh.run("UPDATE users SET role = 1").await;

    rig.change(
        "root",
        Changes {
            groups: Some(vec!["radio".into()]),
            ..Changes::default()
        },
    )
    .await;
    cookies_at_app(&rig.browser("root").await).await;
    assert_eq!(mesh.user("root").await, Some((OPERATOR, false)));

    rig.change("root", with_role(Role::Viewer)).await;
    eventually(async || mesh.user("root").await == Some((SPECTATOR, false))).await;
}

async fn only_a_proxy_with_the_secret_is_told_the_credential(engine: Engine) {
    let mesh = Mesh::new().await;
    let mut rig = Rig::with(
        engine,
        &format!("trusted_proxies = ['127.0.0.1']\n{}", mesh.settings()),
    )
    .await;
    let browser = rig.browser("alice").await;
    let ask = async |browser: &Client, secret: &str| {
        let question = browser
            .get("/_doorward/verify/nginx")
            .header("x-doorward-secret", secret);
        question
            .header("x-original-url", "http://app.test/api/nodes")
            .header("x-original-method", "GET")
            .await
    };
    let is_told = |reply: Reply| reply.header("cookie").contains("access_token");
    assert!(!is_told(ask(&browser, "").await));

    let secret = rig.identity().backends.proxy_secret().await.unwrap();
    assert!(!is_told(ask(&browser, &"0".repeat(64)).await));
    assert!(is_told(ask(&browser, secret.expose()).await));
    assert!(!is_told(ask(&rig.client(), secret.expose()).await));

    rig.stop().await;
    rig.second_identity()
        .await
        .key_rotation
        .rotate(&rig.config(), None)
        .await
        .unwrap();
    rig.start().await;
    assert_eq!(
        rig.identity().backends.proxy_secret().await.unwrap(),
        secret
    );
    assert!(is_told(
        ask(&browser.at(&rig.client()), secret.expose()).await
    ));
}

#[tokio::test]
async fn a_warm_request_asks_no_store_and_a_change_waits_for_one_that_is_down() {
    let mesh = Mesh::new().await;
    let rig = Rig::with(Sqlite, &mesh.settings()).await;
    rig.add("bob", Role::Operator).await;
    cookies_at_app(&rig.browser("bob").await).await;
    let browser = rig.browser("alice").await;
    let first = cookies_at_app(&browser).await;

    mesh.run("ALTER TABLE users RENAME COLUMN username TO login")
        .await;
    rig.disable("bob").await;
    assert_eq!(cookies_at_app(&browser).await, first);
    rig.advance(MINUTE * 3);
    assert!(
        browser
            .get("/api/nodes")
            .await
            .expect(503)
            .text
            .contains("shape")
    );

    mesh.run("ALTER TABLE users RENAME COLUMN login TO username")
        .await;
    assert_ne!(cookies_at_app(&browser).await, first);
    eventually(async || mesh.user("bob").await == Some((OPERATOR, true))).await;
}

#[tokio::test]
async fn doorward_takes_no_credential_that_it_made_for_a_backend() {
    let mesh = Mesh::new().await;
    let rig = Rig::with(Sqlite, &mesh.settings()).await;
    let for_backend = cookies_at_app(&rig.browser("alice").await).await;
    let app = rig.client().with("cookie", &for_backend);
    assert_eq!(app.get("/api/nodes").await.header("location"), "/login");
    assert_eq!(app.status("GET /auth/me").await, 401);
}

#[tokio::test]
async fn no_padding_gets_a_clients_own_credential_past_ours() {
    let mesh = Mesh::new().await;
    let rig = Rig::with(Sqlite, &mesh.settings()).await;
    let browser = rig.browser("alice").await;
    let ours = cookies_at_app(&browser).await;
    for name in ["access_token", "\u{A0}access_token", "access_token\u{85}"] {
        let forging = browser.with("cookie", &format!("{name}=\"Bearer forged\""));
        assert_eq!(cookies_at_app(&forging).await, ours);
    }
}

#[tokio::test]
async fn nobody_chooses_a_name_that_a_backend_has() {
    let mesh = Mesh::new().await;
    let rig = Rig::with(
        Sqlite,
        &format!("allow_registration = true\n{}", mesh.settings()),
    )
    .await;
    for (email, start) in [("root@example.com", "root_"), ("free@example.com", "free")] {
        rig.client()
            .call(
                "POST /auth/register",
                json!({ "email": email, "password": PASSWORD }),
            )
            .await
            .expect(201);
        let name = rig.identity().accounts.named(email).await.unwrap().username;
        assert_eq!(
            name.trim_end_matches(|c: char| c.is_ascii_hexdigit() && start.ends_with('_')),
            start
        );
    }
}

#[tokio::test]
async fn links_follow_a_store_that_moves_but_not_to_another_user() {
    let mesh = Mesh::new().await;
    let mut rig = Rig::with(Sqlite, &mesh.settings()).await;
    mesh.import_into(&rig).await;
    cookies_at_app(&rig.browser("alice").await).await;
    rig.stop().await;

    let moved = Mesh::new().await;
    moved
        .run("INSERT INTO users (username, role) VALUES ('carol', 2)")
        .await;
    let file = rig.folder.path().join("doorward.toml");
    let [old, new] = [&mesh, &moved].map(|mesh| mesh.0.path().to_str().unwrap());
    std::fs::write(
        &file,
        std::fs::read_to_string(&file).unwrap().replace(old, new),
    )
    .unwrap();
    rig.start().await;

    cookies_at_app(&rig.browser("root").await).await;
    // Carol has the id that alice's row had.
    cookies_at_app(&rig.browser("alice").await).await;
    assert_eq!(moved.user("carol").await, Some((SPECTATOR, false)));
    assert_eq!(moved.user("alice").await, Some((ADMIN, false)));
}

#[tokio::test]
async fn a_backend_that_cannot_work_is_refused_with_its_cause() {
    for (settings, cause) in [
        ("backend = 'data'", "needs a dialect"),
        (
            "dialect = 'meshdash'\nbackend_secret = 'x'",
            "has no backend",
        ),
        ("dialect = 'meshdash'\nbackend = ''", "it is empty"),
        (
            "[[app]]\nname = 'a'\ndialect = 'dumb'\nbackend = 'users.json'\npass_token = true",
            "take pass_token out",
        ),
    ] {
        let sources = crate::config::Sources {
            text: settings.into(),
            products: crate::dialects::profiles(),
            ..Default::default()
        };
        let report = crate::config::Config::load(sources)
            .unwrap_err()
            .to_string();
        assert!(report.contains(cause), "{report}");
    }
}

#[tokio::test]
async fn a_restore_takes_back_what_was_written_since_the_backup() {
    let mesh = Mesh::new().await;
    let mut rig = Rig::with(Sqlite, &mesh.settings()).await;
    rig.add("bob", Role::Viewer).await;
    cookies_at_app(&rig.browser("bob").await).await;
    let file = rig.folder.path().join("backup");
    backup::back_up(&rig.config(), &file).await.unwrap();
    rig.change("bob", with_role(Role::OrgAdmin)).await;
    eventually(async || mesh.user("bob").await == Some((ADMIN, false))).await;

    rig.stop().await;
    std::fs::remove_file(rig.config().data_dir.join("doorward.db")).unwrap();
    backup::restore(&rig.config(), &file, backup::Credentials::Keep)
        .await
        .unwrap();
    rig.start().await;
    eventually(async || mesh.user("bob").await == Some((SPECTATOR, false))).await;
}

#[tokio::test]
async fn a_guest_gets_no_credential() {
    let mesh = Mesh::new().await;
    let rig = Rig::with(Sqlite, &mesh.settings()).await;
    let admin = rig.api("alice").await;
    let made = admin
        .call("POST /apps/default/links/", json!({ "hours": 1 }))
        .await;
    let made = made.expect(201).json();
    let guest = rig.client();
    guest.open(made["url"].as_str().unwrap()).await.expect(303);

    let as_account = admin.get("/map").await.expect(200).json();
    assert!(as_account["headers"]["cookie"].is_string());
    // This API is closed to a caller without a credential.
    guest.get("/api/nodes").await.expect(302);
    let as_guest = guest.get("/map").await.expect(200).json();
    assert_eq!(as_guest["headers"]["remote-user"], made["guest"]);
    assert_eq!(as_guest["headers"]["cookie"], Value::Null);
    assert_eq!(as_guest["headers"]["authorization"], Value::Null);
}
