//! A password is the same whether its accents are typed composed or decomposed.

use crate::identity::NewAccount;
use crate::tests::prelude::*;

const COMPOSED: &str = "Gr\u{fc}\u{df}e-aus-K\u{f6}ln-2026!";
const DECOMPOSED: &str = "Gru\u{308}\u{df}e-aus-Ko\u{308}ln-2026!";
const MIXED: &str = "Gr\u{fc}\u{df}e-aus-Ko\u{308}ln-2026!";

async fn add(rig: &Rig, name: &str, password: &str) -> Result<(), String> {
    let new = NewAccount::new(name, Some(password.into()));
    let added = rig.identity().accounts.add(&operator(), new).await;
    added.map(drop).map_err(|error| error.to_string())
}

async fn login(rig: &Rig, name: &str, password: &str) -> Reply {
    let body = json!({ "login": name, "password": password });
    rig.client().call("POST /auth/login", body).await
}

#[tokio::test]
async fn any_spelling_signs_in_and_confirms() {
    let rig = Rig::with(Sqlite, NO_LIMIT).await;
    for (name, set) in [("anna", COMPOSED), ("bert", DECOMPOSED), ("cleo", MIXED)] {
        add(&rig, name, set).await.unwrap();
        for typed in [COMPOSED, DECOMPOSED, MIXED] {
            rig.client().sign_in(name, typed).await.expect(303);
            login(&rig, name, typed).await.expect(200);
        }
        login(&rig, name, "Gru\u{df}e-aus-Koln-2026!")
            .await
            .expect(401);
    }

    let tokens = login(&rig, "anna", COMPOSED).await.json();
    let anna = rig.client().bearer(&tokens["access_token"]);
    let change = json!({ "current_password": DECOMPOSED, "new_password": PASSWORD });
    anna.call("POST /auth/password", change).await.expect(200);
}

#[tokio::test]
async fn the_dialects_take_either_spelling() {
    for dialect in ["dumb", "dotnify"] {
        let rig = Rig::with_dialect(Sqlite, dialect).await;
        rig.add("alice", Role::SuperAdmin).await;
        add(&rig, "anna", COMPOSED).await.unwrap();
        let body = json!({ "username": "anna", "password": DECOMPOSED });
        let reply = rig.client().send("POST /api/auth/login", body).await;
        reply.expect(200);
    }

    let rig = Rig::with_dialect(Sqlite, "codex-lb").await;
    for (route, password) in [("setup", DECOMPOSED), ("login", COMPOSED)] {
        let route = format!("POST /api/dashboard-auth/password/{route}");
        let body = json!({ "password": password });
        rig.client().send(&route, body).await.expect(200);
    }
}

#[tokio::test]
async fn one_attempt_is_one_guess() {
    let rig = Rig::with(Sqlite, NO_LIMIT).await;
    add(&rig, "anna", COMPOSED).await.unwrap();
    let wrong = format!("{MIXED}?");
    for _ in 0..4 {
        login(&rig, "anna", &wrong).await.expect(401);
    }
    login(&rig, "anna", DECOMPOSED).await.expect(200);
}

#[tokio::test]
async fn the_two_fields_of_a_new_password_may_differ_in_spelling() {
    let rig = Rig::fresh(Sqlite, "upstream = 'UPSTREAM'").await;
    for (again, status) in [("Gru\u{df}e-aus-Koln-2026!", 422), (DECOMPOSED, 303)] {
        let fields = [
            ("username", "anna"),
            ("password", COMPOSED),
            ("confirm", again),
        ];
        let reply = rig.client().submit("/_doorward/setup", &fields).await;
        reply.expect(status);
    }
}

#[tokio::test]
async fn the_rule_counts_a_letter_with_its_accent_as_one_letter() {
    let rig = Rig::with(Sqlite, NO_LIMIT).await;
    let of_length = |length: usize| format!("Aa1!{}", "u\u{308}".repeat(length - 4));
    let refusal = async |password: &str| add(&rig, "anna", password).await.unwrap_err();
    assert!(refusal(&of_length(11)).await.contains("at least 12"));
    assert!(refusal(&of_length(257)).await.contains("at most 256"));
    assert!(refusal("Ko\u{308}lnKoeln2026").await.contains("a symbol"));

    add(&rig, "anna", &of_length(256)).await.unwrap();
    login(&rig, "anna", &of_length(256)).await.expect(200);
    login(&rig, "anna", &of_length(257)).await.expect(422);
}
