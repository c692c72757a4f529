//! Managing providers through the native API.

use std::sync::atomic::Ordering::SeqCst;

use crate::tests::prelude::*;

on_both_engines!(providers_keep_to_their_tenant_and_their_secrets_to_themselves);

fn provider(slug: &str, more: Value) -> Value {
    let mut body = json!({
        "name": "Acme",
        "slug": slug,
        "protocol": "oidc",
        "status": "active",
        "oidc_client_id": "c",
        "oidc_client_secret": "hunter2",
    });
    body.as_object_mut()
        .unwrap()
        .extend(more.as_object().unwrap().clone());
    body
}

async fn providers_keep_to_their_tenant_and_their_secrets_to_themselves(engine: Engine) {
    let rig = Rig::new(engine).await;
    rig.add("boss", Role::OrgAdmin).await;
    let root = rig.api("alice").await;
    let boss = rig.api("boss").await;
    let tenant = root
        .call("POST /organizations/", json!({ "name": "B", "slug": "b" }))
        .await
        .json();
    let made = root
        .call(
            "POST /auth/sso/providers",
            provider("theirs", json!({ "organization_id": tenant["id"] })),
        )
        .await
        .expect(201);
    assert!(!made.text.contains("hunter2"));
    assert!(
        !rig.store()
            .await
            .texts("SELECT settings || secrets AS t FROM providers")
            .await[0]
            .contains("hunter2")
    );
    let path = format!(
        "/auth/sso/providers/{}",
        made.json()["id"].as_str().unwrap()
    );
    for route in [
        format!("GET {path}"),
        format!("PATCH {path}"),
        format!("DELETE {path}"),
        format!("POST {path}/test"),
    ] {
        assert_eq!(boss.status(&route).await, 404);
    }
    assert_eq!(
        boss.call("GET /auth/sso/providers", Value::Null)
            .await
            .json(),
        json!([])
    );
    let offered = async |query| {
        rig.client()
            .call(
                &format!("GET /auth/sso/providers/public{query}"),
                Value::Null,
            )
            .await
            .json()
            .as_array()
            .unwrap()
            .len()
    };
    assert_eq!(
        [
            offered("").await,
            offered("?organization_slug=default").await,
            offered("?organization_slug=b").await
        ],
        [0, 0, 1]
    );
    assert_eq!(
        root.call(&format!("PATCH {path}"), json!({ "status": "testing" }))
            .await
            .json()["oidc_client_id"],
        "c"
    );
    rig.client()
        .call(
            "POST /auth/sso/oidc/authorize",
            json!({ "provider_slug": "theirs" }),
        )
        .await
        .expect(403);
    assert_eq!(
        (
            root.status(&format!("DELETE {path}")).await,
            root.status(&format!("GET {path}")).await
        ),
        (204, 404)
    );

    for (fields, status) in [
        (json!({ "protocol": "saml" }), 422),
        (json!({ "oidc_issuer": "file:///etc" }), 422),
        (json!({ "role_mapping": { "viewer": ["a"] } }), 422),
        (json!({ "default_role": "super_admin" }), 400),
        (json!({ "role_mapping": { "org_admin": "a" } }), 403),
        (json!({ "oidc_issuer": "https://0x7f.1" }), 403),
        (json!({ "organization_id": tenant["id"] }), 201),
        (json!({}), 409),
    ] {
        boss.call("POST /auth/sso/providers", provider("theirs", fields))
            .await
            .expect(status);
    }
    assert_eq!(offered("?organization_slug=b").await, 0);
}

#[tokio::test]
async fn an_org_admins_provider_is_dialled_only_in_a_listed_network() {
    for (settings, connections) in [("", 0), ("sso_allowed_networks = ['127.0.0.1']", 1)] {
        let rig = Rig::with(Sqlite, settings).await;
        rig.add("boss", Role::OrgAdmin).await;
        // The resolver reads this as 127.0.0.1, though it looks like a name until then.
        let fields = json!({
            "protocol": "ldap",
            "ldap_url": format!("ldaps://127.1:{}", rig.upstream.address.port()),
        });
        let boss = rig.api("boss").await;
        let made = boss
            .call("POST /auth/sso/providers", provider("p", fields))
            .await
            .expect(201)
            .json();
        let tested = boss
            .call(
                &format!(
                    "POST /auth/sso/providers/{}/test",
                    made["id"].as_str().unwrap()
                ),
                Value::Null,
            )
            .await
            .json();
        assert_eq!(
            tested["message"].as_str().unwrap().contains("not allowed"),
            connections == 0,
            "{tested}"
        );
        assert_eq!(rig.upstream.connections.load(SeqCst), connections);
    }
}
