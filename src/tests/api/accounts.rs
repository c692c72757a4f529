//! Managing accounts through the native API: resets, ranks, registration and setup.

use crate::tests::prelude::*;

on_both_engines!(
    a_reset_link_has_one_winner,
    an_org_admin_reaches_only_lower_ranks_of_their_own,
    lists_are_paged_and_filtered,
    two_admins_cannot_remove_each_other,
    a_registered_account_reaches_nothing_until_it_is_admitted
);

pub async fn reset_token(admin: &Client, user: &str) -> String {
    let link = admin
        .call(&format!("POST {user}/reset-link"), Value::Null)
        .await
        .expect(200)
        .json();
    link["reset_url"]
        .as_str()
        .unwrap()
        .split_once("token=")
        .unwrap()
        .1
        .to_owned()
}

async fn a_reset_link_has_one_winner(engine: Engine) {
    let rig = Rig::with(engine, NO_LIMIT).await;
    let root = rig.api("alice").await;
    let user = format!("/users/{}", rig.add("bob", Role::Viewer).await.id);
    let reset = |token: &str| {
        rig.client().call(
            "POST /auth/password/reset",
            json!({ "token": token, "new_password": PASSWORD }),
        )
    };
    rig.enrol("bob").await;
    let token = reset_token(&root, &user).await;
    let replies = join_all((0..50).map(|_| reset(&token).into_future())).await;
    assert_eq!(
        (Reply::count(&replies, 200), Reply::count(&replies, 400)),
        (1, 49)
    );
    assert_eq!(rig.login("bob").await["require_mfa"], true);
    for change in [
        json!({ "email": "new@example.com" }),
        json!({ "role": "operator" }),
        json!({ "is_active": false }),
    ] {
        let token = reset_token(&root, &user).await;
        root.call(&format!("PATCH {user}"), change)
            .await
            .expect(200);
        reset(&token).await.expect(400);
    }
}

#[tokio::test]
async fn a_reset_request_tells_nothing_unless_the_dangerous_setting_is_on() {
    for (settings, alike) in [("", true), ("danger_show_reset_link = true", false)] {
        let rig = Rig::with(Sqlite, settings).await;
        let ask = async |email| {
            rig.client()
                .call(
                    "POST /auth/password/reset-request",
                    json!({ "email": email }),
                )
                .await
                .expect(200)
                .text
        };
        assert_eq!(
            ask("alice@example.com").await == ask("nobody@example.com").await,
            alike
        );
    }
}

async fn an_org_admin_reaches_only_lower_ranks_of_their_own(engine: Engine) {
    let rig = Rig::new(engine).await;
    for (name, role) in [
        ("boss", Role::OrgAdmin),
        ("peer", Role::OrgAdmin),
        ("low", Role::Viewer),
        ("loose", Role::Viewer),
    ] {
        rig.add(name, role).await;
    }
    rig.change(
        "loose",
        Changes {
            organization: Some(None),
            ..Changes::default()
        },
    )
    .await;
    let boss = rig.api("boss").await;
    for (name, status) in [("alice", 403), ("peer", 403), ("loose", 403), ("low", 200)] {
        let user = format!("/users/{}", rig.id(name).await);
        for action in ["unlock", "reset-mfa", "reset-link", "logout-all"] {
            assert_eq!(
                boss.status(&format!("POST {user}/{action}")).await,
                status,
                "{action} {name}"
            );
        }
        boss.call(&format!("PATCH {user}"), json!({ "groups": ["a,b"] }))
            .await
            .expect(status);
    }
    for (name, change, status) in [
        ("low", json!({ "role": "org_admin" }), 403),
        ("low", json!({ "organization_id": null }), 403),
        ("boss", json!({ "role": "super_admin" }), 403),
        ("boss", json!({ "is_active": false }), 400),
        ("low", json!({ "username": "PEER@example.com" }), 409),
    ] {
        boss.call(&format!("PATCH /users/{}", rig.id(name).await), change)
            .await
            .expect(status);
    }
    assert_eq!(
        rig.browser("low").await.get("/").await.json()["headers"]["remote-groups"],
        "a%2Cb"
    );
    assert_eq!(
        boss.call("GET /users", Value::Null).await.json()["total"],
        4
    );
}

async fn two_admins_cannot_remove_each_other(engine: Engine) {
    let rig = Rig::new(engine).await;
    let ids = [
        rig.add("bob", Role::SuperAdmin).await.id,
        rig.id("alice").await,
    ];
    let admins = [rig.api("alice").await, rig.api("bob").await];
    let replies = join_all(admins.iter().zip(ids).map(|(admin, id)| {
        admin
            .call(&format!("DELETE /users/{id}"), Value::Null)
            .into_future()
    }))
    .await;
    assert_eq!(Reply::count(&replies, 204), 1);
    let last = replies
        .iter()
        .position(|reply| reply.status == 204)
        .unwrap();
    admins[last]
        .call(
            &format!("PATCH /users/{}", ids[1 - last]),
            json!({ "role": "viewer" }),
        )
        .await
        .expect(400);
}

async fn lists_are_paged_and_filtered(engine: Engine) {
    let rig = Rig::new(engine).await;
    for name in ["u_1", "ux1", "Ülla"] {
        rig.advance(MINUTE);
        rig.add(name, Role::Viewer).await;
    }
    let root = rig.api("alice").await;
    let get = async |target: &str| {
        root.call(&format!("GET {target}"), Value::Null)
            .await
            .expect(200)
            .json()
    };
    let page = get("/users/?per_page=3&page=2").await;
    assert_eq!(
        (
            &page["total"],
            &page["pages"],
            &page["items"][0]["username"]
        ),
        (&json!(4), &json!(2), &json!("alice"))
    );
    for (target, total) in [
        ("/users?search=U_", 1),
        ("/users?search=%C3%BCl", 1),
        ("/users?search=%25", 0),
        ("/audit-log?action=account_created", 4),
        ("/audit-log?username=ALICE&action=sign_in", 1),
        ("/audit-log?until=2020-01-01", 0),
        ("/organizations", 1),
    ] {
        assert_eq!(get(target).await["total"], total, "{target}");
    }
    let made = root
        .call("POST /organizations", json!({ "name": "B", "slug": "b" }))
        .await
        .expect(201)
        .json();
    root.call("POST /organizations", json!({ "name": "B", "slug": "b" }))
        .await
        .expect(409);
    let path = format!("/organizations/{}", made["id"].as_str().unwrap());
    assert_eq!(
        (
            root.status(&format!("DELETE {path}")).await,
            root.status(&format!("GET {path}")).await
        ),
        (204, 404)
    );
}

async fn a_registered_account_reaches_nothing_until_it_is_admitted(engine: Engine) {
    let register = |rig: &Rig, email| {
        rig.client().call(
            "POST /auth/register",
            json!({ "email": email, "password": PASSWORD }),
        )
    };
    register(&Rig::new(engine).await, "a@b.test")
        .await
        .expect(403);
    let settings = "allow_registration = true\n[[app]]\nname = 'a'\nupstream = 'UPSTREAM'\n\
        [[app.rule]]\npath = '/x'\nusers = ['Root']";
    let rig = Rig::fresh(engine, settings).await;
    register(&rig, "a@b.test").await.expect(403);
    rig.add("alice", Role::SuperAdmin).await;
    assert_eq!(
        register(&rig, "root@b.test").await.expect(201).text,
        register(&rig, "alice@example.com").await.expect(201).text
    );
    let api = rig.api("root@b.test").await;
    api.get("/").await.expect(403);
    api.call("PATCH /auth/me", json!({ "username": "other" }))
        .await
        .expect(403);
    rig.change(
        "root@b.test",
        Changes {
            organization: Some(Some(crate::model::FIRST_ORGANIZATION)),
            ..Changes::default()
        },
    )
    .await;
    let seen = rig
        .api("root@b.test")
        .await
        .get("/")
        .await
        .expect(200)
        .json()["headers"]
        .take();
    assert!(
        seen["remote-user"].as_str().unwrap().starts_with("root_")
            && seen.get("remote-email").is_none()
    );
}

#[tokio::test]
async fn nobody_renames_themselves_to_a_former_name() {
    let rig = Rig::with(Sqlite, "").await;
    rig.add("bob", Role::Viewer).await;
    rig.api("alice")
        .await
        .call("PATCH /auth/me", json!({ "username": "alicia" }))
        .await
        .expect(200);
    rig.api("bob")
        .await
        .call("PATCH /auth/me", json!({ "username": "Alice" }))
        .await
        .expect(409);
}

#[tokio::test]
async fn the_first_admin_from_elsewhere_needs_the_token() {
    let rig = Rig::fresh(Sqlite, "").await;
    let body = json!({
        "email": "a@example.com",
        "username": "admin",
        "password": PASSWORD,
        "organization_slug": "acme",
    });
    let remote = rig.client().with("host", "nas.lan");
    let token = rig.identity().setup.mint_token().await.unwrap();
    remote
        .call("POST /setup/admin", body.clone())
        .await
        .expect(403);
    let holder = remote.with("x-setup-token", token.expose());
    assert_eq!(
        holder
            .call("POST /setup/admin", body.clone())
            .await
            .expect(200)
            .json()["organization_slug"],
        "acme"
    );
    holder.call("POST /setup/admin", body).await.expect(403);
    assert_eq!(
        remote.get("/api/v1/setup/status").await.json()["is_complete"],
        true
    );
}

#[tokio::test]
async fn no_admin_route_is_a_way_around_ones_own_password_or_address() {
    let rig = Rig::with(Sqlite, "").await;
    let root = rig.api("alice").await;
    let own = format!("/users/{}", rig.id("alice").await);
    let key = rig.key(&root, &[]).await;
    for (caller, action) in [(&root, "reset-mfa"), (&key, "reset-link")] {
        assert_eq!(caller.status(&format!("POST {own}/{action}")).await, 403);
    }
    key.call(
        &format!("PATCH {own}"),
        json!({ "email": "thief@example.com" }),
    )
    .await
    .expect(403);
    root.call("PATCH /auth/me", json!({ "username": "carol@example.com" }))
        .await
        .expect(422);
    rig.client()
        .post("/api/v1/auth/sso/saml/login")
        .await
        .expect(404);
}
