//! Tests of behaviour: a fresh server for each, on a real socket and a real database, with a clock that is moved by hand.

/// Runs each function on SQLite, and on PostgreSQL when ignored tests are included.
macro_rules! on_both_engines {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn sqlite() {
                super::$name(crate::tests::rig::Engine::Sqlite).await
            }

            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            #[ignore = "needs PostgreSQL; run scripts/test"]
            async fn postgres() {
                super::$name(crate::tests::rig::Engine::Postgres).await
            }
        }
    )+};
}

mod authenticator;
mod client;
mod provider;
mod rig;
mod upstream;

mod api_access;
mod api_accounts;
mod api_factors;
mod api_keys;
mod api_providers;
mod api_tokens;
mod backends;
mod codex_lb;
mod defaults;
mod dialects;
mod dotnify;
mod dumb;
mod embedded;
mod families;
mod freesdn;
mod handover;
mod limits;
mod meshdash;
mod model;
mod pages;
mod proxy;
mod rank;
mod repeated_import;
mod rules;
mod sessions;
mod setup;
mod sign_in;
mod sizes;
mod store;
mod streams;
mod throttles;
mod verify;

mod prelude {
    pub use std::time::Duration;

    pub use futures_util::future::join_all;
    pub use serde_json::{Value, json};

    pub(super) use super::client::{Client, Reply};
    pub(super) use super::rig::Engine::{self, Sqlite};
    pub(super) use super::rig::{NO_LIMIT, PASSWORD, Rig, eventually, operator};
    pub(super) use crate::identity::Changes;
    pub(super) use crate::model::{DAY, MINUTE, Role};
}
