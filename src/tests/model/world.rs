//! The server under test, its provider and the model, kept side by side.

use super::apps::{CODEX_LB, PLAIN, SIGN_IN_HOST, settings};
use super::coverage::Coverage;
use super::credential::Credential;
use super::reference::{Model, Person};
use crate::identity::{Import, ImportPlan, ImportedAccount};
use crate::model::Clock;
use crate::tests::prelude::*;
use crate::tests::support::provider::Provider;

/// Indexes into the model's people. The people before `SHARED` have names of their own.
pub const IMPORTED: usize = 2;
pub const SHARED: usize = 3;

pub struct World {
    pub rig: Rig,
    pub provider: Provider,
    pub provider_id: String,
    pub model: Model,
    /// The model at the time of the latest backup.
    pub backup: Option<Model>,
    /// The app that the settings close to viewers.
    pub restricted_app: Option<&'static str>,
    pub rng: fastrand::Rng,
    pub coverage: Coverage,
}

impl World {
    pub async fn new(engine: Engine, seed: u64, coverage: Coverage) -> Self {
        let rig = Rig::with(engine, &settings(None)).await;
        let model = Model {
            now: rig.clock.now(),
            people: vec![
                Person::new("ann"),
                Person::new("bob"),
                Person::imported("ivy"),
                Person::imported(CODEX_LB),
            ],
            grants: Vec::new(),
            credentials: Vec::new(),
            provider_is_active: true,
            has_stored_app: false,
            links: Vec::new(),
        };
        for person in &model.people[..IMPORTED] {
            rig.add(person.name, person.role).await;
        }
        let provider = Provider::start(rig.clock.clone()).await;
        let mut world = Self {
            provider,
            provider_id: String::new(),
            rig,
            model,
            backup: None,
            restricted_app: None,
            rng: fastrand::Rng::with_seed(seed),
            coverage,
        };
        assert_eq!(world.import().await, 2);
        world.add_provider().await;
        world
    }

    async fn add_provider(&mut self) {
        let mut settings = self.provider.settings("company");
        settings["jit_provisioning"] = false.into();
        settings["extra_settings"] = json!({ "link_by_email": true });
        let admin = self.admin().await;
        let made = admin
            .call("POST /auth/sso/providers", settings)
            .await
            .expect(201);
        self.provider_id = made.json()["id"].as_str().unwrap().into();
    }

    /// Imports one person and Codex-LB's shared password, always the same. Returns how many
    /// accounts that made.
    pub async fn import(&self) -> usize {
        let hash = bcrypt::hash(PASSWORD, 4).unwrap();
        let name = self.model.people[IMPORTED].name;
        let person = ImportedAccount::new("line 1".into(), name, Some(&hash));
        let shared = ImportedAccount {
            shared: true,
            ..ImportedAccount::new("row 1".into(), "the shared password", Some(&hash))
        };
        let mut created = self.import_account(person, PLAIN).await;
        created += self.import_account(shared, CODEX_LB).await;
        created
    }

    async fn import_account(&self, account: ImportedAccount, app_name: &str) -> usize {
        let config = self.rig.config();
        let app = config.apps.iter().find(|app| app.name == app_name).unwrap();
        let plan = ImportPlan {
            dry_run: false,
            skip_bad: false,
            admin: None,
            app,
            confine: account.shared,
        };
        let mut import = Import {
            accounts: vec![account],
            ..Import::default()
        };
        let importer = &self.rig.identity().importer;
        let is_stored = importer.import(&mut import, &plan).await.unwrap();
        assert!(is_stored, "{:?}", import.problems);
        import.taken
    }

    pub fn advance(&mut self, span: Duration) {
        self.rig.advance(span);
        self.model.now = self.model.now + span;
    }

    /// A client without cookies.
    pub fn at(&self, app: &str) -> Client {
        self.rig.client().with("host", &format!("{app}.localhost"))
    }

    /// A client that carries this credential, at the credential's own app.
    pub fn holder(&self, credential: &Credential) -> Client {
        credential.carried_by(self.at(credential.app))
    }

    pub async fn admin(&self) -> Client {
        let client = self.at(SIGN_IN_HOST);
        let login = json!({ "login": "alice", "password": PASSWORD });
        let reply = client.call("POST /auth/login", login).await;
        let tokens = reply.expect(200).json();
        self.at(SIGN_IN_HOST).bearer(&tokens["access_token"])
    }

    /// Keeps the lockout, which the model leaves out, from refusing a later sign-in.
    pub async fn unlock(&self, name: &str) {
        let accounts = &self.rig.identity().accounts;
        if let Ok(account) = accounts.named(name).await {
            accounts.unlock(&operator(), account.id).await.unwrap();
        }
    }
}
