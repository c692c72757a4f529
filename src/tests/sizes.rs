//! Input that is too long or too deep is refused, and whatever was stored can be read back.

use base64::Engine as _;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

use super::prelude::*;
use crate::identity::{Credential, Import, ImportPlan, OrganizationChanges};
use crate::model::{FIRST_ORGANIZATION, Organization, Timestamp};

on_both_engines!(
    settings_have_a_size_and_a_depth,
    settings_of_an_earlier_release_never_stop_the_server,
    an_import_leaves_out_settings_over_the_limits_and_says_so,
);

const RESERVED_KEY: &str = "$serde_json::private::RawValue";

fn nested(levels: usize, inside: &str) -> String {
    format!("{}{inside}{}", "[".repeat(levels), "]".repeat(levels))
}

/// Each round wraps the text in a string, which serde_json would parse with a new count of depth.
fn wrapped(rounds: usize) -> String {
    (0..rounds).fold("1".to_owned(), |inner, _| {
        let escaped = inner.replace('\\', r"\u005c").replace('"', r"\u0022");
        nested(100, &format!(r#"{{"{RESERVED_KEY}":"{escaped}"}}"#))
    })
}

async fn save_settings(api: &Client, settings: &str) -> Reply {
    let request = api.call(
        &format!("PATCH /organizations/{FIRST_ORGANIZATION}"),
        Value::Null,
    );
    request
        .body("application/json", format!(r#"{{"settings":{settings}}}"#))
        .await
}

async fn settings_have_a_size_and_a_depth(engine: Engine) {
    let rig = Rig::new(engine).await;
    let api = rig.api("alice").await;
    let deep = |levels: usize| format!(r#"{{"a":{}}}"#, nested(levels - 1, ""));
    let long = |bytes: usize| json!({ "a": "x".repeat(bytes - 8) }).to_string();
    for settings in [deep(64), long(65_536)] {
        assert_eq!(
            save_settings(&api, &settings).await.expect(200).json()["settings"].to_string(),
            settings
        );
    }
    let refusals = [
        (deep(65), "64 levels"),
        (long(65_537), "64 KiB"),
        (format!(r#"{{"a":{}}}"#, wrapped(2)), "is reserved"),
        (format!(r#"{{"a":1,"{RESERVED_KEY}":"1"}}"#), "is reserved"),
    ];
    for (settings, cause) in refusals {
        let reply = save_settings(&api, &settings).await.expect(422);
        assert!(reply.text.contains(cause), "{}", reply.text);
    }
    let listed = api
        .call("GET /organizations/", Value::Null)
        .await
        .expect(200)
        .json();
    assert_eq!(listed["items"][0]["settings"].to_string(), long(65_536));
}

async fn settings_of_an_earlier_release_never_stop_the_server(engine: Engine) {
    let mut rig = Rig::new(engine).await;
    let readable = format!(
        r#"{{"{RESERVED_KEY}":"x","a":{},"b":"{}"}}"#,
        nested(100, ""),
        "x".repeat(100_000)
    );
    let unreadable = format!(r#"{{"a":{}}}"#, nested(200, ""));
    for (stored, shown) in [(&readable, readable.as_str()), (&unreadable, "{}")] {
        rig.stop().await;
        rig.store()
            .await
            .run(format!("UPDATE organizations SET settings = '{stored}'").leak())
            .await;
        rig.start().await;
        let api = rig.api("alice").await;
        let renamed = api
            .call(
                &format!("PATCH /organizations/{FIRST_ORGANIZATION}"),
                json!({ "name": "New" }),
            )
            .await;
        assert!(
            renamed
                .expect(200)
                .text
                .contains(&format!(r#""settings":{shown}"#))
        );
    }
}

async fn an_import_leaves_out_settings_over_the_limits_and_says_so(engine: Engine) {
    let rig = Rig::new(engine).await;
    let mut theirs = Organization::new("theirs", "Theirs", Timestamp(0));
    theirs
        .settings
        .insert("a".into(), "x".repeat(70_000).into());
    theirs.description = Some("x".repeat(2001));
    let mut import = Import {
        organizations: vec![theirs],
        ..Import::default()
    };
    let config = rig.config();
    let plan = ImportPlan {
        dry_run: false,
        skip_bad: false,
        admin: None,
        app: &config.apps[0],
        confine: false,
    };
    assert!(
        rig.identity()
            .importer
            .import(&mut import, &plan)
            .await
            .unwrap()
    );
    assert_eq!(
        import
            .notes
            .iter()
            .filter(|note| note.contains("left out"))
            .count(),
        2,
        "{:?}",
        import.notes
    );
    let stored = rig
        .store()
        .await
        .texts("SELECT settings || COALESCE(description, '') AS t FROM organizations")
        .await;
    assert_eq!(stored, ["{}"]);
}

#[tokio::test]
async fn a_description_has_a_size_at_every_door() {
    let rig = Rig::new(Sqlite).await;
    for (length, fits) in [(2000, true), (2001, false)] {
        let changes = OrganizationChanges {
            description: Some("ü".repeat(length)),
            ..Default::default()
        };
        let changed = rig
            .identity()
            .organizations
            .change(&operator(), FIRST_ORGANIZATION, changes)
            .await;
        assert_eq!(changed.is_ok(), fits);
    }
}

#[tokio::test]
async fn a_cached_credential_holds_no_settings_and_no_description() {
    let rig = Rig::new(Sqlite).await;
    let api = rig.api("alice").await;
    let changes = json!({ "description": "bulky", "settings": { "a": "bulky" } });
    api.call(
        &format!("PATCH /organizations/{FIRST_ORGANIZATION}"),
        changes,
    )
    .await
    .expect(200);
    let key = api
        .call(
            "POST /api-keys/",
            json!({ "name": "k", "description": "bulky" }),
        )
        .await
        .expect(201)
        .json();
    let grant = rig
        .identity()
        .credentials
        .authenticate("default", Credential::Key(key["key"].as_str().unwrap()))
        .await
        .unwrap();
    assert!(grant.caller.belongs_to("default", None));
    assert!(!format!("{grant:?}").contains("bulky"));
}

#[tokio::test]
async fn wrapped_json_is_refused_in_bodies_tokens_and_passkey_fields() {
    let rig = Rig::with(
        Sqlite,
        &format!("dialect = 'dumb'\nupstream = 'UPSTREAM'\n{NO_LIMIT}"),
    )
    .await;
    let stranger = rig.client().with("host", "localhost");
    let deep = wrapped(100);

    for route in ["POST /_doorward/api/v1/auth/login", "POST /auth/login"] {
        let request = stranger.send(route, Value::Null);
        request
            .body("application/json", format!(r#"{{"a":{deep}}}"#))
            .await
            .expect(422);
    }

    let header = BASE64_URL_SAFE_NO_PAD.encode(format!(r#"{{"alg":"HS256","a":{deep}}}"#));
    stranger
        .send(
            "POST /auth/refresh",
            json!({ "refresh_token": format!("{header}.e30.AA") }),
        )
        .await
        .expect(401);

    let reply = stranger
        .submit(
            "/_doorward/login",
            &[("ticket", "x"), ("credential", &deep)],
        )
        .await;
    assert!((400..500).contains(&reply.status), "{}", reply.status);
    rig.browser("alice").await;
}

#[tokio::test]
async fn a_return_address_over_8_kib_leads_to_the_front_page() {
    let rig = Rig::new(Sqlite).await;
    let longest = format!("/{}", "a".repeat(8191));
    let cases = [
        (longest.clone(), longest.as_str()),
        (format!("{longest}a"), "/"),
        (format!("/{}", "ü".repeat(1400)), "/"),
    ];
    for (next, location) in cases {
        let fields = [
            ("username", "alice"),
            ("password", PASSWORD),
            ("next", &next),
        ];
        assert_eq!(
            rig.client()
                .submit("/_doorward/login", &fields)
                .await
                .expect(303)
                .header("location"),
            location
        );
    }
    assert_eq!(
        rig.client()
            .open(&format!("{longest}a"))
            .await
            .header("location"),
        "/_doorward/login"
    );
}

#[tokio::test]
async fn an_overlong_name_is_not_folded_and_names_nobody() {
    let rig = Rig::new(Sqlite).await;
    let padded = |bytes: usize| format!("ALICE{}", " ".repeat(bytes - 5));
    rig.client()
        .sign_in(&padded(4096), PASSWORD)
        .await
        .expect(303);
    rig.client()
        .sign_in(&padded(4097), PASSWORD)
        .await
        .expect(401);
}

#[tokio::test]
async fn wrapped_json_is_refused_inside_a_passkeys_client_data() {
    let rig = Rig::new(Sqlite).await;
    let api = rig.api("alice").await.with("host", "localhost");
    let challenge = api
        .call(
            "POST /auth/passkeys/options",
            json!({ "password": PASSWORD }),
        )
        .await
        .expect(200)
        .json();
    let client_data = format!(
        r#"{{"type":"webauthn.create","challenge":"AA","origin":"http://localhost","a":{}}}"#,
        wrapped(32)
    );
    let response = json!({
        "attestationObject": "AA",
        "clientDataJSON": BASE64_URL_SAFE_NO_PAD.encode(client_data),
    });
    let credential =
        json!({ "id": "AA", "rawId": "AA", "type": "public-key", "response": response });
    let body = json!({ "name": "k", "ticket": challenge["ticket"], "credential": credential });
    assert!(
        body.to_string().len() < 32 << 10,
        "it must not be refused for its size"
    );
    let reply = api.call("POST /auth/passkeys", body).await;
    assert!(reply.text.contains("not accepted"), "{}", reply.text);
}
