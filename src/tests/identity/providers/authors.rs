//! A provider that an admin set up signs in only those whom that admin may manage, whoever edits it
//! later.

use crate::model::Provider;
use crate::tests::prelude::*;

const THEIRS: &str = "https://theirs.example.com";
const OURS: &str = "https://ours.example.com";

/// A provider, and the admins who edit it. It is never dialled.
struct Edited {
    rig: Rig,
    id: uuid::Uuid,
}

impl Edited {
    async fn made_by_boss(mut fields: Value) -> Self {
        let rig = Rig::with(
            Sqlite,
            &format!("sso_allowed_networks = ['127.0.0.0/8']\n{NO_LIMIT}"),
        )
        .await;
        rig.add("boss", Role::OrgAdmin).await;
        rig.add("peer", Role::OrgAdmin).await;
        fields["name"] = "P".into();
        fields["slug"] = "p".into();
        fields["protocol"] = "oidc".into();
        let made = rig
            .api("boss")
            .await
            .call("POST /auth/sso/providers", fields)
            .await
            .expect(201)
            .json();
        Self {
            id: made["id"].as_str().unwrap().parse().unwrap(),
            rig,
        }
    }

    /// Returns the one admin for whom it speaks afterwards, or `None` if it has no limit.
    async fn edit(&self, admin: &str, fields: Value) -> Option<uuid::Uuid> {
        let route = format!("PATCH /auth/sso/providers/{}", self.id);
        self.rig
            .api(admin)
            .await
            .call(&route, fields)
            .await
            .expect(200);
        self.rig
            .identity()
            .providers
            .get(&operator(), self.id)
            .await
            .unwrap()
            .limited_author
    }
}

#[tokio::test]
async fn a_providers_limit_stays_until_no_host_of_its_authors_is_left() {
    let provider =
        Edited::made_by_boss(json!({ "oidc_issuer": THEIRS, "oidc_discovery_url": THEIRS })).await;
    let boss = Some(provider.rig.id("boss").await);
    for fields in [
        json!({ "ldap_use_tls": false }),
        json!({ "oidc_issuer": OURS, "limited_hosts": ["other"] }),
        json!({ "oidc_discovery_url": "http://THEIRS.example.com.:8080/other" }),
        json!({ "oidc_discovery_url": null, "ldap_url": "ldap://Theirs.Example.Com" }),
        json!({ "oidc_issuer": null, "ldap_url": null }),
        json!({ "oidc_issuer": THEIRS }),
    ] {
        assert_eq!(
            provider.edit("alice", fields.clone()).await,
            boss,
            "{fields}"
        );
    }
    assert_eq!(
        provider.edit("alice", json!({ "oidc_issuer": OURS })).await,
        None
    );
    assert!(
        !provider
            .rig
            .client()
            .get("/_doorward/openapi.json")
            .await
            .text
            .contains("limited_hosts")
    );
}

#[tokio::test]
async fn an_authors_redirect_uris_go_with_the_limit() {
    let extras = json!({ "allowed_redirect_uris": [THEIRS, "http://localhost:7000/back"] });
    let provider =
        Edited::made_by_boss(json!({ "oidc_issuer": THEIRS, "extra_settings": extras })).await;
    assert_eq!(
        provider.edit("alice", json!({ "oidc_issuer": OURS })).await,
        None
    );
    let identity = provider.rig.identity();
    let stored = identity
        .providers
        .get(&operator(), provider.id)
        .await
        .unwrap();
    assert_eq!(
        identity
            .provider_lookup
            .extra_settings(&stored)
            .unwrap()
            .allowed_redirect_uris,
        ["http://localhost:7000/back"]
    );
}

#[tokio::test]
async fn on_loopback_the_port_tells_a_providers_hosts_apart() {
    let provider = Edited::made_by_boss(json!({ "oidc_issuer": "http://127.0.0.1:7001" })).await;
    let boss = Some(provider.rig.id("boss").await);
    assert_eq!(
        provider
            .edit(
                "alice",
                json!({ "oidc_issuer": "https://localhost:7001/x" })
            )
            .await,
        boss
    );
    assert_eq!(
        provider
            .edit("alice", json!({ "oidc_issuer": "http://127.0.0.1:7002" }))
            .await,
        None
    );
}

#[tokio::test]
async fn a_provider_from_before_hosts_were_recorded_counts_all_its_addresses() {
    let provider = Edited::made_by_boss(json!({})).await;
    let boss = Some(provider.rig.id("boss").await);
    let settings = concat!(
        "UPDATE providers SET settings = ",
        r#"'{"name": "P", "oidc_issuer": "https://a.example.com",
                      "oidc_discovery_url": "https://b.example.com"}'"#,
    );
    provider.rig.store().await.run(settings).await;
    assert_eq!(
        provider.edit("alice", json!({ "oidc_issuer": OURS })).await,
        boss
    );
    assert_eq!(
        provider
            .edit("alice", json!({ "oidc_discovery_url": OURS }))
            .await,
        None
    );
}

#[tokio::test]
async fn a_peers_edit_does_not_make_a_provider_speak_for_the_peer() {
    let provider =
        Edited::made_by_boss(json!({ "oidc_issuer": THEIRS, "oidc_discovery_url": THEIRS })).await;
    let boss = Some(provider.rig.id("boss").await);
    let peer = Some(provider.rig.id("peer").await);
    let nobody = Some(Provider::NO_ADMIN);
    assert_eq!(
        provider
            .edit("peer", json!({ "name": "Renamed", "oidc_issuer": THEIRS }))
            .await,
        boss
    );
    assert_eq!(
        provider.edit("peer", json!({ "oidc_issuer": OURS })).await,
        nobody
    );
    assert_eq!(
        provider
            .edit("boss", json!({ "oidc_client_id": "c" }))
            .await,
        nobody
    );
    let elsewhere =
        json!({ "oidc_issuer": "https://peers.example.com", "oidc_discovery_url": null });
    assert_eq!(provider.edit("peer", elsewhere).await, peer);
}
