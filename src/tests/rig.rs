//! A running server, and the means to look behind it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tempfile::TempDir;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::client::Client;
use super::upstream::Upstream;
use crate::config::{Config, Sources};
use crate::gate::Gate;
use crate::identity::{Identity, NewAccount};
use crate::model::{Account, Clock, Role, Timestamp};
use crate::server::Server;
use crate::store::{Store, testing};

pub const PASSWORD: &str = "Correct-horse-9";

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
    running: Option<Running>,
}

struct Running {
    gate: Arc<Gate>,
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

    /// Without any account.
    pub async fn fresh(engine: Engine, settings: &str) -> Self {
        let (folder, upstream) = (tempfile::tempdir().unwrap(), Upstream::start().await);
        let mut file = "listen = '127.0.0.1:0'\ndata_dir = 'data'\n".to_owned();
        if engine == Engine::Postgres {
            file += &format!("database_url = '{}'\n", testing::empty_postgres().await);
        }
        file += &settings.replace("UPSTREAM", &format!("http://{}", upstream.address));
        std::fs::write(folder.path().join("doorward.toml"), file).unwrap();
        let mut rig = Self { folder, clock: Arc::new(MockClock(1_800_000_000_000.into())), upstream, running: None };
        rig.start().await;
        rig
    }

    pub fn config(&self) -> Config {
        let file = Some(self.folder.path().join("doorward.toml"));
        let mut config = Config::load(Sources { file, ..Sources::default() }).unwrap();
        config.passwords.memory_kib = 64;
        config
    }

    pub async fn start(&mut self) {
        let server = Server::bind(self.config(), self.clock.clone()).await.unwrap();
        let addresses = server.apps_served().map(|(address, app)| (app.name().to_owned(), address)).collect();
        let (gate, stop) = (server.gate.clone(), CancellationToken::new());
        self.running = Some(Running { gate, addresses, task: tokio::spawn(server.run(stop.clone())), stop });
    }

    pub async fn stop(&mut self) {
        let running = self.running.take().unwrap();
        running.stop.cancel();
        running.task.await.unwrap();
    }

    pub fn identity(&self) -> &Identity {
        &self.running.as_ref().unwrap().gate.identity
    }

    /// The core as another process has it.
    pub async fn beside(&self) -> Identity {
        Identity::open(&self.config(), self.clock.clone()).await.unwrap()
    }

    pub async fn store(&self) -> Store {
        Store::connect(&self.config()).await.unwrap().0
    }

    pub fn advance(&self, span: Duration) {
        self.clock.0.fetch_add(span.as_millis() as i64, SeqCst);
    }

    pub async fn add(&self, name: &str, role: Role) -> Account {
        let email =
            name.is_ascii().then(|| format!("{name}@example.com")).filter(|email| crate::model::is_email(email));
        let new = NewAccount { username: name.into(), email, password: PASSWORD.into(), role };
        self.identity().add_account(new).await.unwrap()
    }

    /// A client of the first app, with no cookies yet.
    pub fn client(&self) -> Client {
        Client::new(self.running.as_ref().unwrap().addresses[0].1)
    }

    pub fn client_of(&self, app: &str) -> Client {
        Client::new(self.running.as_ref().unwrap().addresses.iter().find(|(name, _)| name == app).unwrap().1)
    }

    /// A browser that has signed in on the sign-in page.
    pub async fn browser(&self, name: &str) -> Client {
        let browser = self.client();
        assert_eq!(browser.sign_in(name, PASSWORD).await.status, 303);
        browser
    }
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
