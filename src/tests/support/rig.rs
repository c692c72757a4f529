//! A running server, and the means to look behind it.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use serde_json::json;
use tempfile::TempDir;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::config::{Config, Sources};
use crate::identity::{Admin, Changes, Identity, NewAccount, backup};
use crate::model::{Account, Clock, Role, Timestamp};
use crate::server::{Control, Server};
use crate::store::{Store, testing};
use crate::tests::support::client::Client;
use crate::tests::support::upstream::Upstream;

pub const PASSWORD: &str = "Correct-horse-9";
/// For tests that are not about the limit per address.
pub const NO_LIMIT: &str = "[limits]\nsign_ins_per_minute = 10000";

#[derive(Clone, Copy, PartialEq)]
pub enum Engine {
    Sqlite,
    Postgres,
}

pub struct MockClock(AtomicI64);

impl Clock for MockClock {
    fn now(&self) -> Timestamp {
        Timestamp(self.0.load(SeqCst))
    }
}

pub struct Rig {
    pub folder: TempDir,
    pub clock: Arc<MockClock>,
    pub upstream: Upstream,
    /// `None` on SQLite.
    database_url: Option<String>,
    settings: String,
    running: Option<Running>,
}

struct Running {
    control: Arc<Control>,
    addresses: Vec<(String, SocketAddr)>,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

impl Rig {
    /// One app in front of the test upstream, with the admin `alice`.
    pub async fn new(engine: Engine) -> Self {
        Self::with(engine, "upstream = 'UPSTREAM'").await
    }

    /// `UPSTREAM` in the settings stands for the test upstream's URL.
    pub async fn with(engine: Engine, settings: &str) -> Self {
        let rig = Self::fresh(engine, settings).await;
        rig.add("alice", Role::SuperAdmin).await;
        rig
    }

    /// One app of that dialect in front of the test upstream, without any account.
    pub async fn speaking(engine: Engine, dialect: &str) -> Self {
        Self::fresh(
            engine,
            &format!("dialect = '{dialect}'\nupstream = 'UPSTREAM'"),
        )
        .await
    }

    /// A client that is not at this machine, by all signs.
    pub fn remote(&self) -> Client {
        self.client().with("host", "nas.lan")
    }

    /// Without any account.
    pub async fn fresh(engine: Engine, settings: &str) -> Self {
        let database_url = match engine {
            Engine::Sqlite => None,
            Engine::Postgres => Some(testing::empty_postgres().await),
        };
        let mut rig = Self {
            folder: tempfile::tempdir().unwrap(),
            clock: Arc::new(MockClock(1_800_000_000_000.into())),
            upstream: Upstream::start().await,
            database_url,
            settings: settings.into(),
            running: None,
        };
        rig.write_settings();
        rig.start().await;
        rig
    }

    fn write_settings(&self) {
        let mut file = "listen = '127.0.0.1:0'\ndata_dir = 'data'\n".to_owned();
        if let Some(url) = &self.database_url {
            file += &format!("database_url = '{url}'\n");
        }
        file += &self
            .settings
            .replace("UPSTREAM", &format!("http://{}", self.upstream.address));
        std::fs::write(self.folder.path().join("doorward.toml"), file).unwrap();
    }

    pub fn config(&self) -> Config {
        let file = Some(self.folder.path().join("doorward.toml"));
        let mut config = Config::load(Sources {
            products: crate::dialects::profiles(),
            file,
            ..Sources::default()
        })
        .unwrap();
        config.passwords.memory_kib = 64;
        config
    }

    pub async fn start(&mut self) {
        let server = Server::bind(self.config(), self.clock.clone())
            .await
            .unwrap();
        let addresses = server
            .control
            .gate()
            .apps
            .read()
            .protected()
            .map(|app| (app.name().to_owned(), app.listener))
            .collect();
        let control = server.control.clone();
        let stop = CancellationToken::new();
        self.running = Some(Running {
            control,
            addresses,
            task: tokio::spawn(server.run(stop.clone())),
            stop,
        });
    }

    pub async fn stop(&mut self) {
        let running = self.running.take().unwrap();
        running.stop.cancel();
        running.task.await.unwrap();
    }

    /// Does what SIGHUP does, with these settings in the file.
    pub async fn reload(&mut self, settings: &str) {
        self.settings = settings.into();
        self.write_settings();
        self.running
            .as_ref()
            .unwrap()
            .control
            .reload(&self.config())
            .await
            .unwrap();
    }

    /// Loses the database, keeps the secret key, and starts again from that backup, on another port.
    pub async fn restore(&mut self, file: &Path) {
        self.stop().await;
        let key_path = self.config().key_path();
        for entry in std::fs::read_dir(self.folder.path().join("data")).unwrap() {
            let path = entry.unwrap().path();
            if path.file_name() != key_path.file_name() {
                std::fs::remove_file(path).unwrap();
            }
        }
        if self.database_url.is_some() {
            self.database_url = Some(testing::empty_postgres().await);
            self.write_settings();
        }
        backup::restore(&self.config(), file).await.unwrap();
        self.start().await;
    }

    pub fn identity(&self) -> &Identity {
        &self.running.as_ref().unwrap().control.gate().identity
    }

    /// The core as another process has it.
    pub async fn beside(&self) -> Identity {
        Identity::open(&self.config(), self.clock.clone())
            .await
            .unwrap()
    }

    pub async fn store(&self) -> Store {
        Store::connect(&self.config()).await.unwrap().0
    }

    pub fn advance(&self, span: Duration) {
        self.clock.0.fetch_add(span.as_millis() as i64, SeqCst);
    }

    pub async fn add(&self, name: &str, role: Role) -> Account {
        let email = name
            .is_ascii()
            .then(|| format!("{name}@example.com"))
            .filter(|email| crate::model::is_email(email));
        let new = NewAccount {
            email,
            role,
            ..NewAccount::new(name, Some(PASSWORD.into()))
        };
        self.identity()
            .accounts
            .add(&operator(), new)
            .await
            .unwrap()
    }

    pub async fn id(&self, name: &str) -> uuid::Uuid {
        self.identity().accounts.named(name).await.unwrap().id
    }

    pub async fn change(&self, name: &str, changes: Changes) {
        self.identity()
            .accounts
            .change(&operator(), self.id(name).await, changes)
            .await
            .unwrap();
    }

    pub async fn set_disabled(&self, name: &str, disabled: bool) {
        self.change(
            name,
            Changes {
                disabled: Some(disabled),
                ..Changes::default()
            },
        )
        .await;
    }

    /// The code that an authenticator shows now.
    pub fn code(&self, secret: &str) -> String {
        let secret = totp_rs::Secret::try_from_base32(secret).unwrap();
        totp_rs::Builder::new()
            .with_secret(secret)
            .build_noncompliant()
            .generate(self.clock.now().seconds() as u64)
            .to_string()
    }

    /// Gives the account TOTP, and moves on to the next code. Returns the secret and the backup codes.
    pub async fn enrol(&self, name: &str) -> (String, Vec<String>) {
        let api = self.api(name).await;
        let setup = api
            .call("POST /auth/mfa/setup", json!({}))
            .await
            .expect(200)
            .json();
        let secret = setup["secret"].as_str().unwrap().to_owned();
        api.call(
            "POST /auth/mfa/enable",
            json!({ "code": self.code(&secret) }),
        )
        .await
        .expect(200);
        self.advance(Duration::from_secs(30));
        (
            secret,
            serde_json::from_value(setup["backup_codes"].clone()).unwrap(),
        )
    }

    pub async fn login(&self, name: &str) -> serde_json::Value {
        self.client()
            .call(
                "POST /auth/login",
                json!({ "login": name, "password": PASSWORD }),
            )
            .await
            .expect(200)
            .json()
    }

    /// A script that has signed in to the native API.
    pub async fn api(&self, name: &str) -> Client {
        self.client()
            .bearer(&self.login(name).await["access_token"])
    }

    /// A script with a new key of that session's account.
    pub async fn key(&self, owner: &Client, scopes: &[&str]) -> Client {
        let key = owner
            .call(
                "POST /api-keys/",
                json!({ "name": "test", "scopes": scopes }),
            )
            .await
            .expect(201)
            .json();
        self.client()
            .with("x-api-key", key["key"].as_str().unwrap())
    }

    /// A client of the first app, with no cookies yet.
    pub fn client(&self) -> Client {
        Client::new(self.running.as_ref().unwrap().addresses[0].1)
    }

    pub fn client_of(&self, app: &str) -> Client {
        Client::new(
            self.running
                .as_ref()
                .unwrap()
                .addresses
                .iter()
                .find(|(name, _)| name == app)
                .unwrap()
                .1,
        )
    }

    /// A browser that has signed in on the sign-in page.
    pub async fn browser(&self, name: &str) -> Client {
        let browser = self.client();
        assert_eq!(browser.sign_in(name, PASSWORD).await.status, 303);
        browser
    }
}

pub fn operator() -> Admin {
    Admin::operator()
}

/// Waits for what another task or process brings about. The bound is generous: it is no measure of speed.
pub async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    for _ in 0..500 {
        if holds().await {
            return;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    panic!("it never came about");
}
