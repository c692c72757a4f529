//! The server under test, its provider and the model, kept side by side.

use super::coverage::Coverage;
use super::credential::Credential;
use super::reference::{Model, Person};
use crate::identity::{Import, ImportPlan, ImportedAccount};
use crate::model::Clock;
use crate::tests::prelude::*;
use crate::tests::support::provider::Provider;

/// Each app's host is its name under `.localhost`, where passkeys need no TLS.
pub const SIGN_IN_HOST: &str = "auth";
pub const PUBLIC_URL: &str = "http://auth.localhost";
pub const FREESDN: &str = "freesdn";
pub const DUMB: &str = "dumb";
pub const DOTNIFY: &str = "dotnify";
pub const CODEX_LB: &str = "codex-lb";
pub const MESHDASH: &str = "meshdash";
/// It names no dialect.
pub const PLAIN: &str = "plain";
pub const APPS: [&str; 6] = [FREESDN, DUMB, DOTNIFY, CODEX_LB, MESHDASH, PLAIN];

/// Places among the model's people. Those before `SHARED` have names of their own.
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

pub fn settings(restricted_app: Option<&str>) -> String {
    let mut settings = format!("public_url = '{PUBLIC_URL}'\n{NO_LIMIT}\n");
    for app in APPS {
        settings +=
            &format!("[[app]]\nname = '{app}'\nhost = '{app}.localhost'\nupstream = 'UPSTREAM'\n");
        if app != PLAIN {
            settings += &format!("dialect = '{app}'\n");
        }
        if restricted_app == Some(app) {
            settings += "rule = [{ path = '/*', min_role = 'operator' }]\n";
        }
    }
    settings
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
        };
        for person in &model.people[..IMPORTED] {
            rig.add(person.name, person.role).await;
        }
        let mut world = Self {
            provider: Provider::start(rig.clock.clone()).await,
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

    /// Imports one person and Codex-LB's shared password, always the same. Returns how many accounts that made.
    pub async fn import(&self) -> usize {
        let hash = bcrypt::hash(PASSWORD, 4).unwrap();
        let person = ImportedAccount::new(
            "line 1".into(),
            self.model.people[IMPORTED].name,
            Some(&hash),
        );
        let shared = ImportedAccount {
            shared: true,
            ..ImportedAccount::new("row 1".into(), "the shared password", Some(&hash))
        };
        let config = self.rig.config();
        let mut taken = 0;
        for (imported, app) in [(person, PLAIN), (shared, CODEX_LB)] {
            let app = config.apps.iter().find(|it| it.name == app).unwrap();
            let plan = ImportPlan {
                dry_run: false,
                skip_bad: false,
                admin: None,
                app,
                confine: imported.shared,
            };
            let mut import = Import {
                accounts: vec![imported],
                ..Import::default()
            };
            let is_stored = self
                .rig
                .identity()
                .importer
                .import(&mut import, &plan)
                .await
                .unwrap();
            assert!(is_stored, "{:?}", import.problems);
            taken += import.taken;
        }
        taken
    }

    pub fn advance(&mut self, span: Duration) {
        self.rig.advance(span);
        self.model.now = self.model.now + span;
    }

    /// A client without cookies.
    pub fn at(&self, app: &str) -> Client {
        self.rig.client().with("host", &format!("{app}.localhost"))
    }

    pub fn holder(&self, credential: &Credential) -> Client {
        credential.carried_by(self.at(credential.app))
    }

    pub async fn admin(&self) -> Client {
        let client = self.at(SIGN_IN_HOST);
        let reply = client
            .call(
                "POST /auth/login",
                json!({ "login": "alice", "password": PASSWORD }),
            )
            .await;
        self.at(SIGN_IN_HOST)
            .bearer(&reply.expect(200).json()["access_token"])
    }

    /// Keeps the lockout, which the model leaves out, from refusing a later sign-in.
    pub async fn unlock(&self, name: &str) {
        if let Ok(account) = self.rig.identity().accounts.named(name).await {
            self.rig
                .identity()
                .accounts
                .unlock(&operator(), account.id)
                .await
                .unwrap();
        }
    }
}
