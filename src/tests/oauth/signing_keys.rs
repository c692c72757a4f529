//! The life of the signing keys: made once, shared, sealed, backed up and rotated.

use base64::Engine as _;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

use super::prelude::*;
use crate::identity::{Identity, TokenKind, backup};
use crate::model::HOUR;
use crate::store::Setting;

on_both_engines!(
    nodes_that_need_the_first_key_at_once_agree_on_it,
    a_key_is_published_before_it_signs_and_after,
    keys_outlive_a_restore_and_a_new_secret_key,
    replacing_the_keys_withdraws_them_on_every_node,
);

async fn published(http: &Client) -> Value {
    http.get("/_doorward/jwks.json").await.expect(200).json()
}

fn count(key_set: &Value) -> usize {
    key_set["keys"].as_array().unwrap().len()
}

async fn signed(identity: &Identity, kind: TokenKind) -> String {
    let claims = json!({ "sub": "ann" });
    let token = identity.signing_keys.sign(kind, &claims).await.unwrap();
    token.expose().into()
}

async fn is_hint(identity: &Identity, token: &str) -> bool {
    let claims = identity.signing_keys.verify_id_token(token).await;
    claims.unwrap() == Some(json!({ "sub": "ann" }))
}

async fn stored(rig: &Rig) -> Option<String> {
    let store = rig.store().await;
    let mut conn = store.read().await.unwrap();
    conn.setting(Setting::TokenKeys).await.unwrap()
}

async fn nodes_that_need_the_first_key_at_once_agree_on_it(engine: Engine) {
    let rig = Rig::new(engine).await;
    let nodes = [rig.client(), rig.second_node().await];
    rig.identity().signing_keys.rotate_if_due().await.unwrap();
    assert!(!is_hint(rig.identity(), "a.b.c").await);
    assert_eq!(stored(&rig).await, None);

    let sets = join_all(nodes.iter().cycle().take(6).map(published)).await;
    assert!(sets.iter().all(|set| *set == sets[0]));
    assert_eq!(count(&sets[0]), 1);
    let key = sets[0]["keys"][0].as_object().unwrap();
    let mut members: Vec<_> = key.keys().map(String::as_str).collect();
    members.sort_unstable();
    assert_eq!(members, ["alg", "e", "kid", "kty", "n", "use"]);
    assert!(!stored(&rig).await.unwrap().contains("pkcs8"));
}

async fn a_key_is_published_before_it_signs_and_after(engine: Engine) {
    let rig = Rig::new(engine).await;
    let http = rig.client();
    let keys = &rig.identity().signing_keys;
    let first_set = published(&http).await;
    rig.advance(DAY * 89);
    keys.rotate_if_due().await.unwrap();
    assert_eq!(published(&http).await, first_set);

    rig.advance(DAY);
    let other_node = rig.second_identity().await;
    let rotations = [keys, &other_node.signing_keys].map(|keys| keys.rotate_if_due());
    assert!(join_all(rotations).await.iter().all(Result::is_ok));
    let successor_starts = keys.rotate().await.unwrap();
    assert_eq!(successor_starts, rig.identity().now() + DAY);
    let both = published(&http).await;
    assert_eq!(count(&both), 2);

    rig.advance(HOUR * 23);
    let old = signed(rig.identity(), TokenKind::Id).await;
    assert!(verify_with(&first_set, &old).is_some());
    rig.advance(HOUR);
    let new = signed(rig.identity(), TokenKind::Id).await;
    assert!(verify_with(&first_set, &new).is_none());
    assert!(verify_with(&both, &new).is_some());

    rig.advance(DAY);
    verify(&http, &old).await;
    rig.advance(DAY);
    let last_set = published(&http).await;
    assert!(verify_with(&last_set, &old).is_none());
    assert!(verify_with(&last_set, &new).is_some());
    assert!(is_hint(rig.identity(), &old).await);
}

async fn keys_outlive_a_restore_and_a_new_secret_key(engine: Engine) {
    let mut rig = Rig::new(engine).await;
    let key_set = published(&rig.client()).await;
    let file = rig.folder.path().join("backup");
    backup::back_up(&rig.config(), &file).await.unwrap();
    rig.restore(&file).await;
    assert_eq!(published(&rig.client()).await, key_set);

    let rotation = &rig.identity().key_rotation;
    rotation.rotate(&rig.config(), None).await.unwrap();
    rig.stop().await;
    rig.start().await;
    let token = signed(rig.identity(), TokenKind::Id).await;
    assert!(verify_with(&key_set, &token).is_some());
}

async fn replacing_the_keys_withdraws_them_on_every_node(engine: Engine) {
    let rig = Rig::new(engine).await;
    let http = rig.client();
    let leaked = signed(rig.identity(), TokenKind::Id).await;
    let command = rig.second_identity().await;
    command.signing_keys.rotate().await.unwrap();
    command.signing_keys.replace_all().await.unwrap();

    eventually(async || verify_with(&published(&http).await, &leaked).is_none()).await;
    assert_eq!(count(&published(&http).await), 1);
    assert!(!is_hint(rig.identity(), &leaked).await);
    verify(&http, &signed(rig.identity(), TokenKind::Id).await).await;
}

#[tokio::test]
async fn only_an_unchanged_id_token_is_a_hint() {
    let rig = Rig::new(Sqlite).await;
    let identity = rig.identity();
    let token = signed(identity, TokenKind::Id).await;
    assert!(is_hint(identity, &token).await);

    let (_, after_header) = token.split_once('.').unwrap();
    let (claims, _) = after_header.split_once('.').unwrap();
    let unsigned = BASE64_URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#);
    let mut others = vec![
        signed(identity, TokenKind::Logout).await,
        signed(identity, TokenKind::Statement).await,
        format!("{unsigned}.{claims}."),
        format!("{token}."),
        String::new(),
    ];
    let mut random = fastrand::Rng::with_seed(17);
    for _ in 0..300 {
        let at = random.usize(..token.len());
        let mut changed = token.clone();
        changed.replace_range(at..=at, random.choice(["A", "_", ".", "é", ""]).unwrap());
        others.push(changed);
    }
    for other in others.iter().filter(|other| **other != token) {
        let claims = identity.signing_keys.verify_id_token(other).await;
        assert_eq!(claims.unwrap(), None, "{other}");
    }
}
