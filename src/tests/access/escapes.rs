//! Nobody gets past a tick, an end date or the end of a link through a product's own routes.

use super::*;
use crate::model::{Clock, Timestamp};

const REMOVE_PASSWORD: &str = "DELETE /api/dashboard-auth/password";

/// A Codex-LB, and a browser that has set its shared password.
async fn codex_lb() -> (Rig, Client) {
    let rig = Rig::with_dialect(Sqlite, "codex-lb").await;
    let holder = rig.client();
    let body = json!({ "password": PASSWORD });
    let route = "POST /api/dashboard-auth/password/setup";
    holder.send(route, body).await.expect(200);
    (rig, holder)
}

async fn at_dumb(rig: &Rig, name: &str) -> Client {
    let credentials = json!({ "username": name, "password": PASSWORD });
    let tokens = rig.remote().send("POST /api/auth/login", credentials).await;
    rig.remote()
        .bearer(&tokens.expect(200).json()["access_token"])
}

async fn end_tomorrow(rig: &Rig, name: &str) -> Timestamp {
    let end = rig.clock.now() + DAY;
    let changes = Changes {
        expires_at: Some(Some(end)),
        ..Changes::default()
    };
    rig.change(name, changes).await;
    end
}

#[tokio::test]
async fn the_shared_password_is_managed_only_with_a_tick_to_write() {
    let (rig, holder) = codex_lb().await;
    let body = json!({
        "password": PASSWORD,
        "currentPassword": PASSWORD,
        "newPassword": "Another-horse-9",
    });
    for level in [Closed, Read] {
        tick(&rig, Everyone, Some(level)).await;
        for route in [
            REMOVE_PASSWORD,
            "POST /api/dashboard-auth/password/change",
            "POST /api/dashboard-auth/totp/setup/start",
            "POST /api/dashboard-auth/totp/setup/confirm",
            "POST /api/dashboard-auth/totp/disable",
        ] {
            let reply = holder.send(route, body.clone()).await;
            assert_eq!(reply.status, 403, "{route}");
        }
    }
    rig.remote().get("/api/accounts").await.expect(401);

    tick(&rig, Everyone, None).await;
    holder.send(REMOVE_PASSWORD, body).await.expect(200);
}

#[tokio::test]
async fn a_shared_password_with_an_end_date_is_not_removed() {
    let (rig, holder) = codex_lb().await;
    end_tomorrow(&rig, "codex-lb").await;
    let body = json!({ "password": PASSWORD });
    let refusal = holder.send(REMOVE_PASSWORD, body).await.expect(403);
    assert!(refusal.text.contains("end date"), "{refusal:?}");
}

#[tokio::test]
async fn a_user_of_dumb_leaves_no_way_in_past_their_end_date() {
    let rig = Rig::with_dialect(Sqlite, "dumb").await;
    rig.add("alice", Role::SuperAdmin).await;
    let add = async |maker: &Client, name: &str| {
        let body = json!({ "username": name, "password": PASSWORD });
        let reply = maker.send("POST /api/auth/users", body).await;
        assert!(reply.status < 300, "{reply:?}");
        let account = rig.identity().accounts.named(name).await.unwrap();
        account.expires_at
    };
    assert_eq!(add(&at_dumb(&rig, "alice").await, "bob").await, None);
    let end = end_tomorrow(&rig, "bob").await;
    let bob = at_dumb(&rig, "bob").await;
    assert_eq!(add(&bob, "carol").await, Some(end));
    bob.post("/api/auth/disable").await.expect(403);

    rig.add("dave", Role::OrgAdmin).await;
    end_tomorrow(&rig, "dave").await;
    let admin = at_dumb(&rig, "dave").await;
    admin.post("/api/auth/disable").await.expect(200);
}

#[tokio::test]
async fn a_reader_is_shown_no_credentials() {
    for (dialect, secret, harmless) in [
        ("meshdash", "/api/system/config", "/api/nodes"),
        ("dumb", "/api/integrations/authelia/status", "/api/logs"),
        ("freesdn", "/api/v1/backups/export", "/api/v1/modules/"),
    ] {
        let rig = Rig::with_dialect(Sqlite, dialect).await;
        rig.add("alice", Role::SuperAdmin).await;
        let alice = rig.api("alice").await;
        alice.get(secret).await.expect(200);
        tick(&rig, Everyone, Some(Read)).await;
        let refusal = alice.get(secret).await.expect(403);
        assert!(refusal.text.contains("credentials"), "{refusal:?}");
        alice.get(harmless).await.expect(200);
    }
}

#[tokio::test]
async fn a_guest_makes_no_key_of_codex_lb_and_a_scoped_key_does() {
    let rig = Rig::with_dialect(Sqlite, "codex-lb").await;
    rig.add("alice", Role::SuperAdmin).await;
    let admin = rig.api("alice").await;
    let link = json!({ "hours": 1, "write": true });
    let made = admin.call("POST /apps/default/links/", link).await;
    let made = made.expect(201).json();
    let guest = rig.client();
    guest.open(made["url"].as_str().unwrap()).await.expect(303);
    let key = rig.key(&admin, &["app.default:write"]).await;

    for path in ["", "/", "/7/regenerate"] {
        let target = format!("/api/api-keys{path}");
        guest.post(&target).await.expect(403);
        key.post(&target).await.expect(200);
    }
    guest.post("/api/API%2dkeys/").await.expect(403);
    guest.get("/api/api-keys/").await.expect(200);
    guest.post("/api/accounts").await.expect(200);
}
