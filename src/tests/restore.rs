//! What a restore brings back to life, with and without `--revoke-all`.

use super::prelude::*;
use crate::identity::backup::{self, Credentials};

on_both_engines!(a_restore_revives_every_credential_unless_told_to_revoke_them);

const APP: &str = "[[app]]\nname = 'a'\nupstream = 'UPSTREAM'\n";

async fn a_restore_revives_every_credential_unless_told_to_revoke_them(engine: Engine) {
    let mut rig = Rig::with(engine, &format!("{NO_LIMIT}\n{APP}")).await;
    let bob = rig.add("bob", Role::Viewer).await;
    let browser = rig.browser("alice").await;
    let tokens = rig.login("alice").await;
    let script = rig.client().bearer(&tokens["access_token"]);
    let key = rig.key(&script, &[]).await;

    let terms = json!({ "label": "Gran", "hours": 2 });
    let link = script.call("POST /apps/a/links/", terms).await;
    let link = link.expect(201).json();
    let url = link["url"].as_str().unwrap();
    let link_path = &url[url.find("/_doorward/").unwrap()..];
    let guest = rig.client();
    guest.open(link_path).await.expect(303);

    let route = format!("POST /users/{}/reset-link", bob.id);
    let reset = script.call(&route, Value::Null).await.expect(200).json();
    let (_, token) = reset["reset_url"]
        .as_str()
        .unwrap()
        .split_once('=')
        .unwrap();
    let new_password = json!({ "token": token, "new_password": "Another-horse-9" });
    let refresh = json!({ "refresh_token": tokens["refresh_token"] });

    let store = rig.store().await;
    store
        .run(
            "INSERT INTO tickets (secret_hash, purpose, data, expires_at)
             VALUES ('1', 'suspension', 'null', 9000000000000),
                    ('2', 'answered', 'null', 9000000000000)",
        )
        .await;
    store.close().await;
    let file = rig.folder.path().join("backup");
    backup::back_up(&rig.config(), &file).await.unwrap();

    for credentials in [Credentials::Keep, Credentials::RevokeAll] {
        rig.restore_with(&file, credentials).await;
        let node = rig.client();
        let mut statuses = Vec::new();
        for holder in [&browser, &script, &key, &guest] {
            statuses.push(holder.at(&node).get("/").await.status);
        }
        statuses.push(rig.client().open(link_path).await.status);
        for (route, body) in [
            ("POST /auth/refresh", &refresh),
            ("POST /auth/password/reset", &new_password),
        ] {
            statuses.push(node.call(route, body.clone()).await.status);
        }
        let expected = match credentials {
            Credentials::Keep => [200, 200, 200, 200, 303, 200, 200],
            Credentials::RevokeAll => [401, 401, 401, 401, 403, 401, 400],
        };
        assert_eq!(statuses, expected);
    }

    let store = rig.store().await;
    let sql = "SELECT purpose AS t FROM tickets ORDER BY t";
    assert_eq!(store.texts(sql).await, ["answered", "suspension"]);
    let admin = rig.api("alice").await;
    let route = "GET /audit-log/?action=all_credentials_revoked";
    assert_eq!(admin.call(route, Value::Null).await.json()["total"], 1);
    rig.browser("bob").await.get("/").await.expect(200);
}
