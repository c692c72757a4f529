//! One list of scenarios, against all five dialects of one server.

use crate::tests::prelude::*;

pub const DIALECTS: [&str; 5] = ["freesdn", "dumb", "dotnify", "codex-lb", "meshdash"];

on_both_engines!(a_credential_opens_its_own_app_until_the_account_is_signed_out_or_disabled);

pub async fn five(engine: Engine) -> Rig {
    let app = |name| {
        format!(
            "[[app]]\nname = '{name}'\ndialect = '{name}'\nlisten = '127.0.0.1:0'\n\
             upstream = 'UPSTREAM'\n"
        )
    };
    Rig::with(
        engine,
        &format!("{NO_LIMIT}\n{}", DIALECTS.map(app).concat()),
    )
    .await
}

/// Signs in as that product's frontend does. Codex-LB's has no names, so there it is Doorward's own
/// page.
async fn sign_in(rig: &Rig, dialect: &str, name: &str, password: &str, code: &str) -> Client {
    let client = rig.client_of(dialect);
    let joined = json!({ "username": name, "password": format!("{password}{code}") });
    let token = match dialect {
        "dumb" => client.send("POST /api/auth/login", joined).await.json()["access_token"].take(),
        "dotnify" => {
            client.send("POST /api/auth/login", joined).await.json()["data"]["token"].take()
        }
        "freesdn" => {
            let mut reply = rig
                .client_of(dialect)
                .send(
                    "POST /api/v1/auth/login",
                    json!({ "login": name, "password": password }),
                )
                .await
                .json();
            if !code.is_empty() {
                reply = rig
                    .client_of(dialect)
                    .send(
                        "POST /api/v1/auth/login/mfa",
                        json!({ "mfa_token": reply["mfa_token"], "code": code }),
                    )
                    .await
                    .json();
            }
            reply
                .get("access_token")
                .unwrap_or(&reply["mfa_token"])
                .clone()
        }
        "meshdash" => {
            let reply = client
                .post("/login")
                .form(&[("username", name), ("password", password)])
                .await;
            if !code.is_empty() {
                client
                    .post("/login/verify-totp")
                    .form(&[
                        (
                            "preauth_token",
                            reply.json()["preauth_token"].as_str().unwrap(),
                        ),
                        ("totp_code", code),
                    ])
                    .await;
            }
            Value::Null
        }
        _ => {
            let page = client.sign_in(name, password).await.text;
            if let Some(pending) = page
                .split("name=\"pending\" value=\"")
                .nth(1)
                .and_then(|rest| rest.split('"').next())
                .filter(|_| !code.is_empty())
            {
                client
                    .submit("/_doorward/login", &[("pending", pending), ("code", code)])
                    .await;
            }
            Value::Null
        }
    };
    if token.is_string() {
        client.bearer(&token)
    } else {
        client
    }
}

pub async fn is_in(client: &Client) -> bool {
    client.get("/api/v1/anything").await.status == 200
}

async fn a_credential_opens_its_own_app_until_the_account_is_signed_out_or_disabled(
    engine: Engine,
) {
    let rig = five(engine).await;
    for disable in [false, true] {
        let clients =
            join_all(DIALECTS.map(|dialect| sign_in(&rig, dialect, "alice", PASSWORD, ""))).await;
        for (own, client) in DIALECTS.iter().zip(&clients) {
            for other in DIALECTS {
                assert_eq!(
                    is_in(&client.at(&rig.client_of(other))).await,
                    other == *own,
                    "{own} at {other}"
                );
            }
        }
        if disable {
            rig.disable("alice").await;
        } else {
            assert_eq!(clients[0].status("POST /auth/logout-all").await, 200);
        }
        assert_eq!(join_all(clients.iter().map(is_in)).await, [false; 5]);
    }
    for dialect in DIALECTS {
        assert!(
            !is_in(&sign_in(&rig, dialect, "alice", PASSWORD, "").await).await,
            "{dialect}"
        );
    }
}

#[tokio::test]
async fn failures_at_any_door_lock_every_door() {
    let rig = five(Sqlite).await;
    for dialect in DIALECTS {
        assert!(!is_in(&sign_in(&rig, dialect, "alice", "wrong", "").await).await);
    }
    for is_open in [false, true] {
        for dialect in DIALECTS {
            assert_eq!(
                is_in(&sign_in(&rig, dialect, "alice", PASSWORD, "").await).await,
                is_open,
                "{dialect}"
            );
        }
        rig.advance(MINUTE * 30);
    }
}

#[tokio::test]
async fn no_door_opens_while_a_second_factor_is_owed() {
    let rig = five(Sqlite).await;
    let (secret, backups) = rig.enrol("alice").await;
    for dialect in DIALECTS {
        for (code, opens) in [
            (String::new(), false),
            (rig.code(&secret), true),
            (rig.code(&secret), false),
        ] {
            assert_eq!(
                is_in(&sign_in(&rig, dialect, "alice", PASSWORD, &code).await).await,
                opens,
                "{dialect}"
            );
        }
        rig.advance(MINUTE);
    }
    rig.client_of("dumb")
        .send(
            "POST /auth/login",
            json!({ "username": "alice", "password": PASSWORD, "code": backups[0] }),
        )
        .await
        .expect(200);
}

#[tokio::test]
async fn a_confined_account_opens_one_app() {
    let rig = five(Sqlite).await;
    rig.add("bob", Role::Viewer).await;
    rig.change(
        "bob",
        Changes {
            confined_to: Some("dotnify".into()),
            ..Changes::default()
        },
    )
    .await;
    for dialect in DIALECTS {
        assert_eq!(
            is_in(&sign_in(&rig, dialect, "bob", PASSWORD, "").await).await,
            dialect == "dotnify"
        );
    }
}

#[tokio::test]
async fn an_app_neither_sees_nor_sets_the_cookie_of_its_neighbours_dialect() {
    let rig = five(Sqlite).await;
    let neighbour = sign_in(&rig, "meshdash", "alice", PASSWORD, "")
        .await
        .at(&rig.client_of("dumb"));
    let reply = neighbour
        .get("/")
        .header("reply-set-cookie", "dashboard_session=x")
        .await
        .expect(200);
    assert!(
        reply.json()["headers"].get("cookie").is_none()
            && reply.set_cookie("dashboard_session").is_empty()
    );
}
