//! A running server, with direct access to its clock, store and accounts.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use crate::config::{Config, Sources};
use crate::dialects;
use crate::gate::Gate;
use crate::identity::{Admin, Changes, Identity, NewAccount, backup};
use crate::model::{Account, Clock, Role, Timestamp, is_email};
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
    /// Each app's name and listener.
    addresses: Vec<(String, SocketAddr)>,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

/// Milliseconds since the epoch. Only [`Rig::advance`] moves it.
pub struct MockClock(AtomicI64);

impl Clock for MockClock {
    fn now(&self) -> Timestamp {
        Timestamp(self.0.load(SeqCst))
    }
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
    pub async fn with_dialect(engine: Engine, dialect: &str) -> Self {
        let settings = format!("dialect = '{dialect}'\nupstream = 'UPSTREAM'");
        Self::fresh(engine, &settings).await
    }

    /// Without any account.
    pub async fn fresh(engine: Engine, settings: &str) -> Self {
        let database_url = match engine {
            Engine::Sqlite => None,
            Engine::Postgres => {
                let url = testing::empty_postgres().await;
                Some(url)
            }
        };
        let upstream = Upstream::start().await;
        let mut rig = Self {
            folder: tempfile::tempdir().unwrap(),
            clock: Arc::new(MockClock(1_800_000_000_000.into())),
            upstream,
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
        let upstream_url = format!("http://{}", self.upstream.address);
        file += &self.settings.replace("UPSTREAM", &upstream_url);
        std::fs::write(self.settings_path(), file).unwrap();
    }

    fn settings_path(&self) -> PathBuf {
        self.folder.path().join("doorward.toml")
    }

    fn running(&self) -> &Running {
        self.running.as_ref().unwrap()
    }

    pub fn config(&self) -> Config {
        let sources = Sources {
            products: dialects::profiles(),
            file: Some(self.settings_path()),
            ..Sources::default()
        };
        let mut config = Config::load(sources).unwrap();
        // Hashing at full cost would only slow the tests.
        config.passwords.memory_kib = 64;
        config
    }

    pub async fn start(&mut self) {
        self.running = Some(self.launch().await);
    }

    /// Starts another server on the same database, settings and clock, for the rest of the test.
    /// Returns a client of its first app; see [`Client::at`].
    pub async fn second_node(&self) -> Client {
        let node = self.launch().await;
        let (_, address) = node.addresses[0];
        Client::new(address)
    }

    async fn launch(&self) -> Running {
        let server = Server::bind(self.config(), self.clock.clone())
            .await
            .unwrap();
        let control = server.control.clone();
        let addresses = control
            .gate()
            .apps
            .read()
            .protected()
            .map(|app| (app.name().to_owned(), app.listener))
            .collect();
        let stop = CancellationToken::new();
        let task = tokio::spawn(server.run(stop.clone()));
        Running {
            control,
            addresses,
            stop,
            task,
        }
    }

    pub async fn stop(&mut self) {
        let running = self.running.take().unwrap();
        running.stop.cancel();
        running.task.await.unwrap();
    }

    /// For the next start.
    pub fn replace_settings(&mut self, settings: &str) {
        self.settings = settings.into();
        self.write_settings();
    }

    /// Does what SIGHUP does, with these settings in the file.
    pub async fn reload(&mut self, settings: &str) {
        self.replace_settings(settings);
        let config = self.config();
        self.running().control.reload(&config).await.unwrap();
    }

    /// Loses the database, keeps the secret key, and starts again from that backup, on another
    /// port.
    pub async fn restore(&mut self, file: &Path) {
        self.restore_with(file, backup::Credentials::Keep).await;
    }

    pub async fn restore_with(&mut self, file: &Path, credentials: backup::Credentials) {
        self.stop().await;
        let key_path = self.config().key_path();
        for entry in std::fs::read_dir(self.folder.path().join("data")).unwrap() {
            let path = entry.unwrap().path();
            if path.file_name() != key_path.file_name() {
                std::fs::remove_file(path).unwrap();
            }
        }
        if self.database_url.is_some() {
            let url = testing::empty_postgres().await;
            self.database_url = Some(url);
            self.write_settings();
        }
        backup::restore(&self.config(), file, credentials)
            .await
            .unwrap();
        self.start().await;
    }

    pub fn gate(&self) -> &Gate {
        self.running().control.gate()
    }

    pub fn identity(&self) -> &Identity {
        &self.running().control.gate().identity
    }

    /// A second `Identity` on the same database, as another process would open it.
    pub async fn second_identity(&self) -> Identity {
        Identity::open(&self.config(), self.clock.clone())
            .await
            .unwrap()
    }

    pub async fn store(&self) -> Store {
        let (store, _) = Store::connect(&self.config()).await.unwrap();
        store
    }

    pub fn advance(&self, span: Duration) {
        self.clock.0.fetch_add(span.as_millis() as i64, SeqCst);
    }

    /// The account has [`PASSWORD`], and an email address if its name makes a valid one.
    pub async fn add(&self, name: &str, role: Role) -> Account {
        let email = format!("{name}@example.com");
        let is_valid = name.is_ascii() && is_email(&email);
        let new = NewAccount {
            email: is_valid.then_some(email),
            role,
            ..NewAccount::new(name, Some(PASSWORD.into()))
        };
        let accounts = &self.identity().accounts;
        accounts.add(&operator(), new).await.unwrap()
    }

    pub async fn id(&self, name: &str) -> Uuid {
        self.identity().accounts.named(name).await.unwrap().id
    }

    pub async fn change(&self, name: &str, changes: Changes) {
        let id = self.id(name).await;
        let accounts = &self.identity().accounts;
        accounts.change(&operator(), id, changes).await.unwrap();
    }

    pub async fn disable(&self, name: &str) {
        let changes = Changes {
            disabled: Some(true),
            ..Changes::default()
        };
        self.change(name, changes).await;
    }

    pub async fn enable(&self, name: &str) {
        let changes = Changes {
            disabled: Some(false),
            ..Changes::default()
        };
        self.change(name, changes).await;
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

    /// Gives the account TOTP, and moves on to the next code. Returns the secret and the backup
    /// codes.
    pub async fn enrol(&self, name: &str) -> (String, Vec<String>) {
        let api = self.api(name).await;
        let setup = api
            .call("POST /auth/mfa/setup", json!({}))
            .await
            .expect(200)
            .json();
        let secret = setup["secret"].as_str().unwrap().to_owned();
        let confirmation = json!({ "code": self.code(&secret) });
        api.call("POST /auth/mfa/enable", confirmation)
            .await
            .expect(200);
        self.advance(Duration::from_secs(30));
        let backup_codes = serde_json::from_value(setup["backup_codes"].clone()).unwrap();
        (secret, backup_codes)
    }

    /// Signs in to the native API, and returns the reply's body.
    pub async fn login(&self, name: &str) -> Value {
        let credentials = json!({ "login": name, "password": PASSWORD });
        let reply = self.client().call("POST /auth/login", credentials).await;
        reply.expect(200).json()
    }

    /// A script that has signed in to the native API.
    pub async fn api(&self, name: &str) -> Client {
        let tokens = self.login(name).await;
        self.client().bearer(&tokens["access_token"])
    }

    /// A script with a new key of that session's account.
    pub async fn key(&self, owner: &Client, scopes: &[&str]) -> Client {
        let body = json!({ "name": "test", "scopes": scopes });
        let created = owner.call("POST /api-keys/", body).await.expect(201).json();
        let key = created["key"].as_str().unwrap();
        self.client().with("x-api-key", key)
    }

    /// A client of the first app, with no cookies yet.
    pub fn client(&self) -> Client {
        let (_, address) = self.running().addresses[0];
        Client::new(address)
    }

    /// A client whose `Host` header shows that it is not at this machine.
    pub fn remote(&self) -> Client {
        self.client().with("host", "nas.lan")
    }

    pub fn client_of(&self, app: &str) -> Client {
        let addresses = &self.running().addresses;
        let (_, address) = addresses.iter().find(|(name, _)| name == app).unwrap();
        Client::new(*address)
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

/// Waits until another task or process makes the condition true. The bound is generous: it is no
/// measure of speed.
pub async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    for _ in 0..500 {
        if holds().await {
            return;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    panic!("it never came about");
}
