//! TOTP and backup codes as a second factor.

use crate::tests::prelude::*;

on_both_engines!(a_totp_code_and_a_backup_code_each_have_one_winner);

const SETTINGS: &str = "[limits]\nsign_ins_per_minute = 10000\nlockout = false";

async fn pending(rig: &Rig) -> Value {
    rig.login("alice").await["mfa_token"].take()
}

fn answer(rig: &Rig, token: &Value, code: &str) -> crate::tests::support::client::Request {
    rig.client().call(
        "POST /auth/login/mfa",
        json!({ "mfa_token": token, "code": code }),
    )
}

async fn a_totp_code_and_a_backup_code_each_have_one_winner(engine: Engine) {
    let rig = Rig::with(engine, SETTINGS).await;
    let (secret, backups) = rig.enrol("alice").await;
    assert!(backups.len() == 10 && backups.iter().all(|code| code.len() == 8));
    for is_backup in [false, true] {
        let code = if is_backup {
            backups[3].to_lowercase()
        } else {
            rig.code(&secret)
        };
        let tokens = join_all((0..50).map(|_| pending(&rig))).await;
        let replies = join_all(
            tokens
                .iter()
                .map(|token| answer(&rig, token, &code).into_future()),
        )
        .await;
        assert_eq!(Reply::count(&replies, 200), 1);
        rig.advance(MINUTE * 5);
    }
}

#[tokio::test]
async fn codes_are_taken_as_people_type_them_and_only_once() {
    let rig = Rig::with(Sqlite, NO_LIMIT).await;
    let at_enrolment = rig.clock.clone();
    let enrolled_at = crate::model::Clock::now(&*at_enrolment).seconds();
    let (secret, _) = rig.enrol("alice").await;
    let code_at = |seconds: i64| {
        let totp = totp_rs::Builder::new()
            .with_secret(totp_rs::Secret::try_from_base32(&secret).unwrap())
            .build_noncompliant();
        totp.generate((enrolled_at + seconds) as u64).to_string()
    };
    let token = pending(&rig).await;
    let ahead = code_at(60);
    answer(&rig, &token, &code_at(0)).await.expect(401);
    answer(&rig, &token, &code_at(90)).await.expect(401);
    answer(&rig, &token, &format!("{} {}", &ahead[..3], &ahead[3..]))
        .await
        .expect(200);
    rig.advance(MINUTE);
    answer(&rig, &token, &rig.code(&secret)).await.expect(401);
}

#[tokio::test]
async fn a_pending_sign_in_dies_of_age_of_five_misses_and_of_revocation() {
    let rig = Rig::with(Sqlite, SETTINGS).await;
    let (secret, _) = rig.enrol("alice").await;
    let token = pending(&rig).await;
    rig.advance(MINUTE * 5);
    answer(&rig, &token, &rig.code(&secret)).await.expect(401);
    let token = pending(&rig).await;
    for _ in 0..5 {
        answer(&rig, &token, "WRONGONE").await.expect(401);
    }
    answer(&rig, &token, &rig.code(&secret)).await.expect(401);
    let token = pending(&rig).await;
    rig.identity()
        .accounts
        .end_sessions_of(&operator(), rig.id("alice").await)
        .await
        .unwrap();
    answer(&rig, &token, &rig.code(&secret)).await.expect(401);
    answer(&rig, &pending(&rig).await, &rig.code(&secret))
        .await
        .expect(200);
}

#[tokio::test]
async fn wrong_codes_lock_though_the_password_is_right_each_time() {
    let rig = Rig::with(Sqlite, NO_LIMIT).await;
    rig.enrol("alice").await;
    for _ in 0..5 {
        answer(&rig, &pending(&rig).await, "WRONGONE")
            .await
            .expect(401);
    }
    rig.client()
        .call(
            "POST /auth/login",
            json!({ "login": "alice", "password": PASSWORD }),
        )
        .await
        .expect(423);
}

#[tokio::test]
async fn an_abandoned_second_enrolment_replaces_nothing() {
    let rig = Rig::with(Sqlite, NO_LIMIT).await;
    let (secret, backups) = rig.enrol("alice").await;
    let api = rig
        .client()
        .bearer(&answer(&rig, &pending(&rig).await, &backups[0]).await.json()["access_token"]);
    for body in [json!({}), json!({ "password": "wrong" })] {
        api.call("POST /auth/mfa/setup", body).await.expect(403);
    }
    let new = api
        .call("POST /auth/mfa/setup", json!({ "password": PASSWORD }))
        .await
        .expect(200)
        .json();
    answer(
        &rig,
        &pending(&rig).await,
        new["backup_codes"][0].as_str().unwrap(),
    )
    .await
    .expect(401);
    answer(&rig, &pending(&rig).await, &backups[1])
        .await
        .expect(200);
    answer(&rig, &pending(&rig).await, &rig.code(&secret))
        .await
        .expect(200);
    api.call(
        "POST /auth/mfa/enable",
        json!({ "code": rig.code(new["secret"].as_str().unwrap()) }),
    )
    .await
    .expect(200);
    answer(&rig, &pending(&rig).await, &backups[2])
        .await
        .expect(401);
}

#[tokio::test]
async fn no_other_door_skips_the_second_factor() {
    let rig = Rig::with(Sqlite, &format!("upstream = 'UPSTREAM'\n{NO_LIMIT}")).await;
    let (secret, _) = rig.enrol("alice").await;
    rig.client()
        .post("/_doorward/api/v1/auth/token")
        .form(&[("username", "alice"), ("password", PASSWORD)])
        .await
        .expect(400);
    let browser = rig.client();
    let page = browser.sign_in("alice", PASSWORD).await.expect(200);
    browser.get("/").await.expect(401);
    let token = page
        .text
        .split("name=\"pending\" value=\"")
        .nth(1)
        .unwrap()
        .split('"')
        .next()
        .unwrap();
    answer(&rig, &json!(token), &rig.code(&secret))
        .await
        .expect(401);
    browser
        .submit(
            "/_doorward/login",
            &[("pending", token), ("code", "WRONGONE")],
        )
        .await
        .expect(400);
    browser
        .submit(
            "/_doorward/login",
            &[("pending", token), ("code", &rig.code(&secret))],
        )
        .await
        .expect(303);
    browser.get("/").await.expect(200);
}
