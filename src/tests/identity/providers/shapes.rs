//! The errors, claims and documents of OpenID Connect providers, in the shapes that their
//! documentation gives.

use crate::tests::prelude::*;
use crate::tests::support::provider::Habits;
use crate::tests::support::sso::{Sso, person};

#[tokio::test]
async fn a_providers_error_is_shown_as_short_plain_text_to_the_browser_that_began() {
    let sso = Sso::new(Sqlite).await;
    let browser = sso.rig.client();
    let refused_in = async |client: &Client| {
        let state = sso.begin(&browser, json!({})).await.state;
        let description = format!("No%0D%0Agroups%E2%80%AE<b>{}", "x".repeat(999));
        let description = description.replace('<', "%3C").replace('>', "%3E");
        let query = format!("state={state}&error=invalid_scope&error_description={description}");
        let target = format!("/_doorward/sso/callback?{query}");
        client.open(&target).await.expect(401).text
    };
    let page = refused_in(&browser).await;
    assert!(
        page.contains("It said: invalid_scope: No groups &"),
        "{page}"
    );
    assert!(!page.contains(&"x".repeat(300)));
    assert!(
        !refused_in(&sso.rig.client())
            .await
            .contains("invalid_scope")
    );

    sso.change(json!({ "oidc_client_secret": "hunter2" })).await;
    let error = json!({ "error": "invalid_client", "error_description": "hunter2 has expired" });
    sso.provider.behave(Habits {
        token_error: Some(error),
        ..Habits::default()
    });
    let said = "invalid_client: (the secret) has expired";
    let page = sso.sign_in(person("ann", json!({}))).await.expect(401);
    assert!(page.text.contains(said));
    assert!(sso.verdict().await.contains(said));
}

#[tokio::test]
async fn the_test_notices_scopes_and_algorithms_and_follows_redirects_on_one_host() {
    let sso = Sso::new(Sqlite).await;
    sso.change(json!({ "oidc_scopes": "email groups api://x/read" }))
        .await;
    for (discovery, words) in [
        (json!({ "scopes_supported": ["email"] }), "take groups out"),
        (
            json!({ "id_token_signing_alg_values_supported": ["HS256"] }),
            "only with HS256",
        ),
        (
            json!({ "scopes_supported": ["email", "groups"] }),
            "The provider answers.",
        ),
    ] {
        sso.provider.behave(Habits {
            discovery,
            ..Habits::default()
        });
        assert!(sso.verdict().await.contains(words), "{words}");
    }
    for (path, words) in [
        ("moved", "The provider answers."),
        ("circle", "redirects too often"),
        ("away", "redirects to another server"),
    ] {
        let url = format!("{}/{path}", sso.provider.url());
        sso.change(json!({ "oidc_discovery_url": url })).await;
        assert!(sso.verdict().await.contains(words), "{words}");
    }
}

#[tokio::test]
async fn userinfo_may_be_signed_or_refused_beside_a_complete_id_token() {
    let sso = Sso::new(Sqlite).await;
    sso.change(json!({ "role_mapping": { "operator": "ops" } }))
        .await;
    let adfs = json!({ "access_token_issuer": "http://fs.test/adfs/services/trust" });
    for (discovery, userinfo_status, more, status) in [
        (json!({}), 401, json!({ "groups": ["ops"] }), 303),
        (json!({}), 500, json!({ "groups": ["ops"] }), 502),
        (json!({}), 401, json!({}), 502),
        (adfs, 401, json!({}), 303),
    ] {
        sso.provider.behave(Habits {
            discovery,
            userinfo: Some((userinfo_status, json!({}))),
            ..Habits::default()
        });
        sso.sign_in(person("ann", more)).await.expect(status);
    }
    for (userinfo, status) in [
        (json!({ "sub": "bob" }), 401),
        (json!({ "sub": "ann", "aud": "other" }), 401),
        (json!({ "sub": "ann", "iss": "https://other.test" }), 401),
        (
            json!({ "sub": "ann", "aud": "doorward", "groups": ["ops"] }),
            303,
        ),
    ] {
        sso.provider.behave(Habits {
            userinfo: Some((200, userinfo)),
            signs_userinfo: true,
            ..Habits::default()
        });
        sso.sign_in(person("ann", json!({}))).await.expect(status);
    }
    assert_eq!(sso.account("ann").await.role, Role::Operator);
}

#[tokio::test]
async fn a_group_overage_demotes_nobody() {
    let sso = Sso::new(Sqlite).await;
    sso.change(json!({ "role_mapping": { "org_admin": "admins" } }))
        .await;
    for (more, role, groups) in [
        (json!({ "groups": ["admins"] }), Role::OrgAdmin, 1),
        (
            json!({ "_claim_names": { "groups": "src1" } }),
            Role::OrgAdmin,
            1,
        ),
        (json!({ "hasgroups": true }), Role::OrgAdmin, 1),
        (json!({}), Role::Viewer, 0),
    ] {
        sso.sign_in(person("ann", more)).await.expect(303);
        let account = sso.account("ann").await;
        assert_eq!(account.role, role);
        assert_eq!(account.groups.len(), groups);
    }
}

#[tokio::test]
async fn groups_are_read_in_each_providers_shape() {
    let sso = Sso::new(Sqlite).await;
    let zitadel = json!({ "urn:zitadel:iam:org:project:roles": { "ops": { "1": "a.test" } } });
    let keycloak = json!({ "resource_access": { "app.lan": { "roles": ["ops"] } } });
    for (claim, more, groups) in [
        (None, zitadel, vec!["ops"]),
        (
            None,
            json!({ "groups_direct": ["acme/ops"] }),
            vec!["acme/ops"],
        ),
        (
            None,
            json!({ "groups": [7, "/ops", { "id": 1 }] }),
            vec!["/ops", "7"],
        ),
        (Some("resource_access.app.lan.roles"), keycloak, vec!["ops"]),
        (
            Some("https://a.test/roles"),
            json!({ "https://a.test/roles": "x" }),
            vec!["x"],
        ),
        (
            Some("https://a.test/app.roles"),
            json!({ "https://a.test/app": { "roles": "y" } }),
            vec!["y"],
        ),
    ] {
        let mapping = claim.map(|claim| json!({ "groups": claim }));
        sso.change(json!({ "attribute_mapping": mapping })).await;
        sso.sign_in(person("ann", more)).await.expect(303);
        assert_eq!(sso.account("ann").await.groups, groups);
    }
}

#[tokio::test]
async fn of_too_many_groups_those_that_a_rule_names_are_kept() {
    let groups: Vec<String> = (0..150).map(|number| format!("{number:036}")).collect();
    let settings = format!(
        "[[app]]\nname = 'a'\nupstream = 'UPSTREAM'\n[[app.rule]]\npath = '/'\ngroups = ['{}']",
        groups[149]
    );
    let sso = Sso::with(Sqlite, &settings).await;
    let claims = person("ann", json!({ "groups": groups }));
    assert_eq!(sso.app_status(claims).await, 200);
    assert!(sso.account("ann").await.groups.contains(&groups[149]));
}
