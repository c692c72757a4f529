//! The clients of the config file.

use crate::config::{Config, Sources};
use crate::tests::prelude::*;
use crate::tests::support::openid::OpenId;
use crate::tests::support::relying_party::oauth_error;

on_both_engines!(a_client_that_left_the_file_comes_back_without_its_grants);

fn load(text: &str) -> Result<Config, String> {
    let sources = Sources {
        text: text.into(),
        products: crate::dialects::profiles(),
        ..Sources::default()
    };
    Config::load(sources).map_err(|problems| problems.to_string())
}

#[test]
fn every_problem_of_a_client_is_reported_and_no_secret() {
    let problems = load(
        "[[client]]
        id = 'a'
        secret = \"hunter2\\u0007\"
        redirect_uris = ['https://*.example.com/']
        backchannel_logout_uri = 'app:/logout'
        group = ['ops']
        users = []
        [[client]]
        id = 'a'
        [[client]]
        id = 'https://a'
        [[client]]
        name = 'No id'",
    )
    .unwrap_err();
    for expected in [
        "public_url: a [[client]] needs it",
        "client[1].secret: The secret must be one line",
        "client[1].redirect_uris: \"https://*.example.com/\" holds a wildcard",
        "client[1].backchannel_logout_uri: \"app:/logout\" must start with",
        "client[1].group: unknown key; did you mean groups?",
        "client[1].users: an empty list",
        "client[2].id: an earlier client",
        "client[3].id: The id must be",
        "client[4].id: missing",
    ] {
        assert!(problems.contains(expected), "{expected} in {problems}");
    }
    assert!(!problems.contains("hunter2"));
}

#[test]
fn plain_http_is_warned_of_only_off_loopback() {
    let warnings = |host: &str| {
        let text = format!(
            "public_url = 'http://{host}:8000'
            [[client]]
            id = 'a'
            redirect_uris = ['http://{host}/callback', 'app:/callback']"
        );
        load(&text).unwrap().client_warnings()
    };
    assert_eq!(warnings("nas.lan").len(), 2);
    assert_eq!(warnings("127.0.0.1").len(), 0);
}

#[tokio::test]
async fn a_client_is_authenticated_by_its_own_secret_or_by_having_none() {
    let op = OpenId::new(Sqlite).await;
    let own = op.wiki().secret.unwrap();
    let other = op.photos().secret.unwrap();
    for (id, secret, is_accepted) in [
        ("wiki", Some(own.as_str()), true),
        ("wiki", Some(other.as_str()), false),
        ("wiki", Some(""), false),
        ("wiki", None, false),
        ("WIKI", Some(own.as_str()), false),
        ("cli", None, true),
        ("cli", Some(""), true),
        ("cli", Some("guess"), false),
        ("un\0known", None, false),
    ] {
        let secret = secret.map(Into::into);
        let clients = &op.rig.identity().clients;
        let found = clients.authenticate(id, secret.as_ref()).await.unwrap();
        assert_eq!(found.is_some(), is_accepted, "{id}");
    }
}

async fn a_client_that_left_the_file_comes_back_without_its_grants(engine: Engine) {
    let declaration = OpenId::declaration("notes", "Notes");
    let mut op = OpenId::with(engine, &declaration).await;
    let browser = op.browser("alice").await;
    let notes = op.client("notes");
    let ended = notes.sign_in(&browser, &[]).await;
    let kept = op.wiki().sign_in(&browser, &[]).await;

    op.rig.reload(&OpenId::settings("")).await;
    assert_eq!(oauth_error(&notes.refresh(&ended).await), "invalid_client");
    op.rig.reload(&OpenId::settings(&declaration)).await;
    assert_eq!(oauth_error(&notes.refresh(&ended).await), "invalid_grant");
    notes.userinfo(&ended).await.expect(401);
    op.wiki().userinfo(&kept).await.expect(200);
    notes.sign_in(&browser, &[]).await;
}

#[tokio::test]
async fn nobody_may_choose_a_name_that_a_client_admits() {
    let settings = OpenId::settings("users = ['Declared']");
    let settings = format!("allow_registration = true\n{settings}");
    let rig = Rig::with(Sqlite, &settings).await;
    let op = OpenId { rig };
    let body = json!({ "id": "notes", "users": ["Stored"] });
    let api = op.api("alice").await;
    api.call("POST /clients/", body).await.expect(201);

    for (name, is_given) in [("declared", false), ("stored", false), ("free", true)] {
        let email = format!("{name}@example.com");
        let body = json!({ "username": name, "email": email, "password": PASSWORD });
        op.visitor().call("POST /auth/register", body).await;
        let found = op.rig.identity().accounts.named(name).await;
        assert_eq!(found.is_ok(), is_given, "{name}");
    }
}

#[tokio::test]
async fn a_client_of_an_unknown_organization_is_warned_of() {
    let op = OpenId::with(Sqlite, "organization = 'acme'").await;
    let config = op.rig.config();
    let organizations = &op.rig.identity().organizations;
    let warnings = organizations.warn_of_unknown(&config).await.unwrap();
    assert!(warnings[0].starts_with("client \"wiki\": no organization"));
}
