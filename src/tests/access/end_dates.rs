//! Accounts that end by themselves.

use futures_util::StreamExt;
use tokio::time::timeout;

use super::*;
use crate::model::{Clock, Timestamp};
use crate::tests::gate::streams::{PATIENCE, connect};

on_both_engines!(nothing_of_an_account_outlasts_its_end_date);

fn ending(at: Option<Timestamp>) -> Changes {
    Changes {
        expires_at: Some(at),
        ..Changes::default()
    }
}

async fn nothing_of_an_account_outlasts_its_end_date(engine: Engine) {
    let rig = Rig::new(engine).await;
    let id = rig.add("bob", Role::Viewer).await.id;
    let browser = rig.browser("bob").await;
    let tokens = rig.login("bob").await;
    let api = rig.client().bearer(&tokens["access_token"]);
    let key = rig.key(&api, &[]).await;
    let end = rig.clock.now() + MINUTE;
    let alice = rig.api("alice").await;
    let route = format!("PATCH /users/{id}");
    let changed = alice.call(&route, json!({ "expires_at": end })).await;
    assert_eq!(changed.expect(200).json()["expires_at"], json!(end));
    let mut socket = connect(&browser, "/ws", None).await.unwrap();
    for client in [&browser, &api, &key] {
        client.get("/").await.expect(200);
    }

    rig.advance(MINUTE);
    for client in [&browser, &api, &key] {
        client.get("/").await.expect(401);
    }
    let next = timeout(PATIENCE, socket.next()).await.unwrap();
    assert!(!matches!(next, Some(Ok(_))));
    let refresh = json!({ "refresh_token": tokens["refresh_token"] });
    let refreshed = rig.client().call("POST /auth/refresh", refresh).await;
    refreshed.expect(401);
    let refused = rig.client().sign_in("bob", PASSWORD).await;
    assert!(refused.text.contains("disabled"), "{}", refused.text);

    let lifted = alice.call(&route, json!({ "expires_at": null })).await;
    lifted.expect(200);
    browser.get("/").await.expect(401);
    rig.browser("bob").await.get("/").await.expect(200);
}

#[tokio::test]
async fn an_invitation_carries_groups_and_an_end_date() {
    let rig = Rig::new(Sqlite).await;
    join(&rig, "alice", "family").await;
    let alice = rig.browser("alice").await;
    let target = "/_doorward/admin/users/new";
    assert!(alice.open(target).await.text.contains("value=\"family\""));
    let invite = async |date: &str| {
        let fields = [
            ("username", "gina"),
            ("role", "viewer"),
            ("group", "family"),
            ("groups", "guests"),
            ("expires_at", date),
        ];
        confirmed(&alice, target, &fields).await
    };
    assert!(invite("soon").await.text.contains("Give a date"));
    assert!(invite("2001-01-01").await.text.contains("in the future"));
    let date = (rig.clock.now() + DAY * 2).date();
    invite(&date).await.expect(200);
    let identity = rig.identity();
    let gina = identity.accounts.named("gina").await.unwrap();
    assert_eq!(gina.groups, ["family", "guests"]);
    assert_eq!(gina.expires_at, date.parse().ok());

    let link = identity.reset_links.make(&operator(), gina.id).await;
    let link = link.unwrap();
    let (_, token) = link.expose().split_once("token=").unwrap();
    assert!(identity.recovery.account_of_link(token).await.is_ok());
    rig.advance(DAY * 2);
    assert!(identity.recovery.account_of_link(token).await.is_err());
}

#[tokio::test]
async fn one_super_admin_stays_without_an_end_date() {
    let rig = Rig::new(Sqlite).await;
    let end = Some(rig.clock.now() + DAY);
    let alice = rig.id("alice").await;
    let accounts = &rig.identity().accounts;
    let refused = accounts.change(&operator(), alice, ending(end)).await;
    assert!(refused.is_err());

    let id = rig.add("temp", Role::SuperAdmin).await.id;
    rig.change("temp", ending(end)).await;
    let temp = rig.api("temp").await;
    let own = format!("PATCH /users/{id}");
    let extended = temp.call(&own, json!({ "expires_at": null })).await;
    extended.expect(400);
    assert_eq!(temp.status(&format!("DELETE /users/{alice}")).await, 400);
}
