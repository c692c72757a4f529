//! Tests of behaviour: a fresh server for each, on a real socket and a real database, with a clock
//! that is moved by hand.

/// Runs each function on SQLite, and on PostgreSQL when ignored tests are included.
macro_rules! on_both_engines {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn sqlite() {
                super::$name(crate::tests::support::rig::Engine::Sqlite).await
            }

            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            #[ignore = "needs PostgreSQL; run scripts/test"]
            async fn postgres() {
                super::$name(crate::tests::support::rig::Engine::Postgres).await
            }
        }
    )+};
}

mod access;
mod api;
mod app_pages;
mod clients;
mod gate;
mod identity;
mod model;
mod nodes;
mod oauth;
mod pages;
mod products;
mod renewal;
mod restore;
mod sizes;
mod store;
mod support;

mod prelude {
    pub use std::time::Duration;

    pub use futures_util::future::join_all;
    pub use serde_json::{Value, json};

    pub(super) use super::support::client::{Client, Reply};
    pub(super) use super::support::rig::Engine::{self, Sqlite};
    pub(super) use super::support::rig::{NO_LIMIT, PASSWORD, Rig, eventually, operator};
    pub(super) use crate::identity::Changes;
    pub(super) use crate::model::{DAY, MINUTE, Role};
}
