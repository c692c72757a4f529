//! The store and its cache: opening, transactions, the change log and pruning.

use std::sync::Arc;

use super::prelude::*;
use crate::identity::{Credential, Grant, Identity};
use crate::model::{Digest, SessionKind};
use crate::store::Store;

on_both_engines!(
    a_newer_database_is_refused_untouched,
    a_missing_or_wrong_key_is_refused_by_name,
    a_dropped_transaction_leaves_nothing,
    old_rows_are_pruned,
    a_fill_that_overlapped_a_change_is_not_believed,
    a_gap_in_the_change_log_flushes_the_cache,
    processes_that_start_together_share_one_store_and_key,
);

async fn refusal(rig: &Rig) -> String {
    let inspected = Identity::inspect(&rig.config())
        .await
        .unwrap_err()
        .to_string();
    assert_eq!(
        Identity::open(&rig.config(), rig.clock.clone())
            .await
            .err()
            .unwrap()
            .to_string(),
        inspected
    );
    inspected
}

async fn a_newer_database_is_refused_untouched(engine: Engine) {
    let mut rig = Rig::new(engine).await;
    let store = rig.store().await;
    rig.stop().await;
    store
        .run("UPDATE _sqlx_migrations SET version = 99 WHERE version = 1")
        .await;
    store.close().await;
    let file = || std::fs::read(rig.folder.path().join("data/doorward.db")).ok();
    let before = file();
    assert!(
        refusal(&rig)
            .await
            .contains("newer release of Doorward (format 99")
    );
    assert!(file() == before);
}

async fn a_missing_or_wrong_key_is_refused_by_name(engine: Engine) {
    let mut rig = Rig::new(engine).await;
    rig.stop().await;
    let path = rig.folder.path().join("data/secret.key");
    #[cfg(unix)]
    assert_eq!(
        std::os::unix::fs::MetadataExt::mode(&path.metadata().unwrap()) & 0o777,
        0o600
    );
    let key = std::fs::read(&path).unwrap();
    std::fs::remove_file(&path).unwrap();
    assert!(refusal(&rig).await.contains("secret key is missing") && !path.exists());
    std::fs::write(&path, "").unwrap();
    assert!(refusal(&rig).await.contains("cannot use the secret key"));
    std::fs::write(&path, "x".repeat(64)).unwrap();
    assert!(refusal(&rig).await.contains("secret key is wrong"));
    std::fs::write(&path, key).unwrap();
    rig.start().await;
    rig.browser("alice").await;
}

async fn a_dropped_transaction_leaves_nothing(engine: Engine) {
    let rig = Rig::new(engine).await;
    let store = rig.store().await;
    let mut tx = store.write().await.unwrap();
    let alice = tx.account_named("alice").await.unwrap().unwrap();
    tx.delete_account(&alice).await.unwrap();
    drop(tx);
    assert!(store.write().await.unwrap().has_accounts().await.unwrap());
}

/// A second process's store, and a grant for its cache.
async fn follower(rig: &Rig) -> (Store, Digest, Arc<Grant>) {
    let cookie = rig
        .browser("alice")
        .await
        .cookie("doorward_session")
        .unwrap();
    let grant = rig
        .identity()
        .credentials
        .authenticate("default", Credential::Handle(SessionKind::Browser, &cookie))
        .await
        .unwrap();
    let store = rig.store().await;
    store.follow_changes().await.unwrap();
    (store, Digest::of(cookie), grant)
}

async fn a_fill_that_overlapped_a_change_is_not_believed(engine: Engine) {
    let rig = Rig::new(engine).await;
    let (store, key, grant) = follower(&rig).await;
    let before = store.cache.mark();
    rig.disable("alice").await;
    store.follow_changes().await.unwrap();
    store.cache.keep_grant(key, before, grant.clone());
    assert!(store.cache.grant(&key, rig.identity().now()).is_none());
    store.cache.keep_grant(key, store.cache.mark(), grant);
    assert!(store.cache.grant(&key, rig.identity().now()).is_some());
}

async fn a_gap_in_the_change_log_flushes_the_cache(engine: Engine) {
    let rig = Rig::new(engine).await;
    let (store, key, grant) = follower(&rig).await;
    store.cache.keep_grant(key, store.cache.mark(), grant);
    rig.disable("alice").await;
    store.run("DELETE FROM changes").await;
    store.follow_changes().await.unwrap();
    assert!(store.cache.grant(&key, rig.identity().now()).is_none());
}

async fn processes_that_start_together_share_one_store_and_key(engine: Engine) {
    let rig = Rig::fresh(Sqlite, "").await;
    let mut config = rig.config();
    config.data_dir = rig.folder.path().join("second");
    if engine == Engine::Postgres {
        config.database_url = Some(crate::store::testing::empty_postgres().await.into());
    }
    for opened in join_all((0..6).map(|_| Identity::open(&config, rig.clock.clone()))).await {
        assert!(opened.unwrap().setup.is_fresh().await.unwrap());
    }
}

async fn old_rows_are_pruned(engine: Engine) {
    let rig = Rig::with(engine, "audit_days = 60").await;
    rig.browser("alice").await;
    rig.client().sign_in("nobody", "wrong").await.expect(401);
    rig.identity().setup.mint_token().await.unwrap();
    let store = rig.store().await;
    store
        .run("UPDATE change_counter SET last = last + 1000")
        .await;
    let sql = "SELECT 'session' AS t FROM sessions UNION SELECT 'ticket' FROM tickets \
         UNION SELECT 'failure' FROM failures
               UNION SELECT 'change' FROM changes UNION SELECT action FROM audit ORDER BY t";
    for (days, left) in [
        (
            0,
            "account_created failure session sign_in sign_in_failed ticket",
        ),
        (31, "account_created sign_in"),
        (30, ""),
    ] {
        rig.advance(DAY * days);
        rig.identity().upkeep.prune().await.unwrap();
        assert_eq!(store.texts(sql).await.join(" "), left);
    }
}
