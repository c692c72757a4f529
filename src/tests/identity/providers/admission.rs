//! Whom a provider lets in, and which address their account has.

use crate::model::FIRST_ORGANIZATION;
use crate::tests::prelude::*;
use crate::tests::support::sso::{Sso, person};

on_both_engines!(an_address_follows_the_provider);

const GOOGLE: &str = "https://accounts.google.com";
const ENTRA: &str = "https://login.microsoftonline.com";

#[tokio::test]
async fn domains_and_groups_are_checked_at_every_sign_in() {
    let sso = Sso::new(Sqlite).await;
    assert_eq!(sso.app_status(person("ann", json!({}))).await, 200);
    let extra = json!({ "allowed_domains": ["Example.com"], "required_groups": ["a", "b"] });
    sso.set_extra(extra).await;
    for (more, status) in [
        (json!({ "groups": ["b"] }), 200),
        (json!({ "groups": ["c", "B"] }), 401),
        (json!({ "hasgroups": true }), 401),
        (json!({ "groups": "a", "email_verified": false }), 401),
        (json!({ "groups": "a", "email": "a@notexample.com" }), 401),
        (json!({ "groups": "a", "email": "a@x.example.com" }), 401),
        (
            json!({ "groups": "a", "email": "a@example.com@x.test" }),
            401,
        ),
        (
            json!({ "groups": "a", "email": "a@x.test", "hd": "example.com" }),
            401,
        ),
        (
            json!({ "groups": "a", "email_verified": null, "xms_edov": "1" }),
            200,
        ),
    ] {
        let claims = person("ann", more.clone());
        assert_eq!(sso.app_status(claims).await, status, "{more}");
    }
    for domain in ["@example.com", "*.example.com", ""] {
        let fields = json!({ "extra_settings": { "allowed_domains": [domain] } });
        let route = format!("PATCH {}", sso.path);
        sso.root.call(&route, fields).await.expect(422);
    }
}

#[tokio::test]
async fn a_stranger_from_a_public_provider_waits_for_an_admin() {
    let sso = Sso::new(Sqlite).await;
    sso.change(json!({ "default_role": "operator" })).await;
    let consumers = format!("{ENTRA}/9188040d-6c67-4c5b-b112-36a304b66dad/v2.0");
    for (name, issuer, configured) in [
        ("lab", "https://gitlab.com", "https://gitlab.com/"),
        ("live", &consumers, &format!("{ENTRA}/consumers/v2.0")),
        ("ann", GOOGLE, GOOGLE),
    ] {
        sso.pose_as(issuer, configured).await;
        for _ in 0..2 {
            assert_eq!(sso.app_status(person(name, json!({}))).await, 403);
        }
        assert_eq!(sso.account(name).await.role, Role::Viewer);
    }
    let admitted = Changes {
        organization: Some(Some(FIRST_ORGANIZATION)),
        ..Changes::default()
    };
    sso.rig.change("ann", admitted).await;
    assert_eq!(sso.app_status(person("ann", json!({}))).await, 200);

    sso.set_extra(json!({ "allowed_domains": ["example.com"] }))
        .await;
    assert_eq!(sso.app_status(person("bob", json!({}))).await, 401);
    let hosted = json!({ "hd": "example.com", "iss": "accounts.google.com" });
    assert_eq!(sso.app_status(person("bob", hosted)).await, 200);
}

#[tokio::test]
async fn any_tenant_of_entra_signs_in_but_only_a_domain_admits() {
    let sso = Sso::new(Sqlite).await;
    let issuer = format!("{ENTRA}/{{tenantid}}/v2.0");
    sso.pose_as(&issuer, &format!("{ENTRA}/common/v2.0")).await;
    let tenant = uuid::Uuid::new_v4().to_string();
    let claims = |name, tid: &str| {
        let iss = issuer.replace("{tenantid}", &tenant);
        person(name, json!({ "iss": iss, "tid": tid, "roles": ["staff"] }))
    };
    sso.set_extra(json!({ "required_groups": ["staff"] })).await;
    assert_eq!(sso.app_status(claims("ann", &tenant)).await, 403);
    sso.set_extra(json!({ "allowed_domains": ["example.com"] }))
        .await;
    assert_eq!(sso.app_status(claims("bob", &tenant)).await, 200);
    assert_eq!(sso.app_status(claims("bob", "another")).await, 401);
    let unfilled = person("bob", json!({ "tid": "{tenantid}" }));
    assert_eq!(sso.app_status(unfilled).await, 401);
}

async fn an_address_follows_the_provider(engine: Engine) {
    let sso = Sso::new(engine).await;
    let after = async |email: &str, is_verified: bool| {
        let more = json!({ "email": email, "email_verified": is_verified });
        sso.sign_in(person("ann", more)).await.expect(303);
        let account = sso.account("ann").await;
        format!("{} {}", account.email.unwrap(), account.email_verified)
    };
    assert_eq!(after("A@x.test", false).await, "a@x.test false");
    assert_eq!(after("b@x.test", false).await, "b@x.test false");
    assert_eq!(after("b@x.test", true).await, "b@x.test true");
    assert_eq!(after("c@x.test", false).await, "b@x.test true");
    assert_eq!(after("alice@example.com", true).await, "b@x.test true");
    assert_eq!(after("c@x.test", true).await, "c@x.test true");
    let by_admin = Changes {
        email: Some("own@x.test".into()),
        ..Changes::default()
    };
    sso.rig.change("ann", by_admin).await;
    assert_eq!(after("d@x.test", true).await, "own@x.test true");
}

#[tokio::test]
async fn a_trusted_address_reaches_apps_but_neither_links_nor_admits() {
    let sso = Sso::new(Sqlite).await;
    let unverified = |name| person(name, json!({ "email_verified": false }));
    sso.sign_in(unverified("ann")).await.expect(303);
    assert!(!sso.account("ann").await.email_verified);
    sso.set_extra(json!({ "trust_email": true, "link_by_email": true }))
        .await;
    sso.sign_in(unverified("ann")).await.expect(303);
    assert!(sso.account("ann").await.email_verified);
    sso.sign_in(unverified("alice")).await.expect(401);

    let mut second = sso.provider.settings("q");
    second["extra_settings"] = json!({ "link_by_email": true });
    sso.root
        .call("POST /auth/sso/providers", second)
        .await
        .expect(201);
    let browser = sso.rig.client();
    let sent = browser.submit("/_doorward/sso", &[("provider", "q")]).await;
    let back = sso
        .provider
        .authorize(sent.header("location"), person("ann", json!({})));
    browser.open(&back.target()).await.expect(401);

    let extra = json!({ "trust_email": true, "allowed_domains": ["example.com"] });
    sso.set_extra(extra).await;
    sso.sign_in(unverified("ann")).await.expect(401);
}

#[tokio::test]
async fn an_address_that_was_only_trusted_links_nobody_once_the_trust_is_gone() {
    let sso = Sso::new(Sqlite).await;
    sso.set_extra(json!({ "trust_email": true })).await;
    let claimed = json!({ "email": "vic@example.com", "email_verified": false });
    sso.sign_in(person("mal", claimed)).await.expect(303);
    sso.set_extra(json!({})).await;

    let mut second = sso.provider.settings("q");
    second["extra_settings"] = json!({ "link_by_email": true });
    sso.root
        .call("POST /auth/sso/providers", second)
        .await
        .expect(201);
    let browser = sso.rig.client();
    let sent = browser.submit("/_doorward/sso", &[("provider", "q")]).await;
    let victim = person("vic", json!({ "email": "vic@example.com" }));
    let back = sso.provider.authorize(sent.header("location"), victim);
    browser.open(&back.target()).await.expect(401);
}

#[tokio::test]
async fn someone_who_has_left_the_required_group_loses_their_sessions() {
    let sso = Sso::new(Sqlite).await;
    sso.set_extra(json!({ "required_groups": ["staff"] })).await;
    let browser = sso.rig.client();
    sso.sign_in_with(&browser, person("ann", json!({ "groups": ["staff"] })))
        .await;
    browser.get("/").await.expect(200);
    sso.sign_in(person("ann", json!({ "groups": [] })))
        .await
        .expect(401);
    browser.get("/").await.expect(401);
}

#[tokio::test]
async fn a_provider_alone_cannot_move_the_address_of_an_account_with_a_second_factor() {
    let sso = Sso::new(Sqlite).await;
    sso.set_extra(json!({ "link_by_email": true })).await;
    for name in ["ann", "bob"] {
        sso.rig.add(name, Role::Viewer).await;
        sso.sign_in(person(name, json!({}))).await.expect(303);
    }
    sso.rig.enrol("bob").await;
    let moved = |name| person(name, json!({ "email": format!("{name}@new.example") }));
    sso.sign_in(moved("ann")).await.expect(303);
    sso.sign_in(moved("bob")).await.expect(200);
    assert_eq!(sso.account("ann").await.email.unwrap(), "ann@new.example");
    assert_eq!(sso.account("bob").await.email.unwrap(), "bob@example.com");
}

#[tokio::test]
async fn only_a_super_admin_trusts_addresses() {
    let sso = Sso::with(Sqlite, "sso_allowed_networks = ['127.0.0.1']").await;
    sso.rig.add("boss", Role::OrgAdmin).await;
    let boss = sso.rig.api("boss").await;
    let route = format!("PATCH {}", sso.path);
    let trust = json!({ "extra_settings": { "trust_email": true } });
    boss.call(&route, trust.clone()).await.expect(403);
    sso.change(trust.clone()).await;
    boss.call(&route, trust.clone()).await.expect(200);
    let remapped = json!({ "attribute_mapping": { "email": "nickname" } });
    boss.call(&route, remapped).await.expect(200);
    boss.call(&route, trust).await.expect(403);
}

#[tokio::test]
async fn the_file_and_the_page_hold_who_gets_in() {
    let settings = "[[sso]]\nslug = 'f'\nprotocol = 'oidc'\n[sso.extra_settings]\n\
                    allowed_domains = ['a.test']\nrequired_groups = ['x y']\ntrust_email = true";
    let rig = Rig::with(Sqlite, settings).await;
    let browser = rig.browser("alice").await;
    let fields = [
        ("name", "G"),
        ("slug", "g"),
        ("allowed_domains", " a.test,\r\n"),
        ("required_groups", "x y\r\n"),
        ("trust_email", "on"),
        ("sure", "yes"),
        ("current_password", PASSWORD),
    ];
    let saved = browser
        .submit("/_doorward/admin/providers/oidc", &fields)
        .await
        .expect(303);
    let page = browser.open(saved.header("location")).await;
    assert!(page.text.contains(">x y</textarea>"));

    let identity = rig.identity();
    let providers = identity.providers.list(&operator()).await.unwrap();
    assert_eq!(providers.len(), 2);
    for provider in providers {
        let extra = identity.provider_lookup.extra_settings(&provider).unwrap();
        assert_eq!(extra.allowed_domains, ["a.test"]);
        assert_eq!(extra.required_groups, ["x y"]);
        assert!(extra.trust_email);
    }
}
