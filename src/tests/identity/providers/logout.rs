//! Logout tokens that name only a session at the provider.

use uuid::Uuid;

use crate::model::Clock;
use crate::tests::prelude::*;
use crate::tests::support::sso::{Sso, person};

async fn log_out(sso: &Sso, slug: &str, sid: Value) -> u16 {
    let claims = json!({
        "iss": sso.provider.url(), "aud": "doorward", "sid": sid,
        "iat": sso.rig.clock.now().seconds(), "jti": Uuid::new_v4(),
        "events": { "http://schemas.openid.net/event/backchannel-logout": {} },
    });
    let token = sso.provider.sign(&claims);
    let target = format!("/_doorward/sso/logout/{slug}");
    let request = sso.rig.client().post(&target);
    request.form(&[("logout_token", &token)]).await.status
}

async fn signed_in(sso: &Sso, sid: &str) -> Client {
    let browser = sso.rig.client();
    let claims = person("ann", json!({ "sid": sid }));
    sso.sign_in_with(&browser, claims).await.expect(303);
    browser
}

on_both_engines!(a_sid_ends_the_sessions_that_began_with_it);

async fn a_sid_ends_the_sessions_that_began_with_it(engine: Engine) {
    let sso = Sso::new(engine).await;
    let other = sso.provider.settings("q");
    let made = sso.root.call("POST /auth/sso/providers", other);
    made.await.expect(201);
    let first = signed_in(&sso, "desk").await;
    let second = signed_in(&sso, "desk").await;
    sso.rig.advance(MINUTE * 90);
    let phone = signed_in(&sso, "phone").await;

    for sid in [json!(null), json!(""), json!(7)] {
        assert_eq!(log_out(&sso, "p", sid).await, 400);
    }
    assert_eq!(log_out(&sso, "p", json!("unknown")).await, 200);
    assert_eq!(log_out(&sso, "q", json!("desk")).await, 200);
    first.get("/").await.expect(200);

    assert_eq!(log_out(&sso, "p", json!("desk")).await, 200);
    first.get("/").await.expect(401);
    second.get("/").await.expect(401);
    phone.get("/").await.expect(200);
}

#[tokio::test]
async fn a_sid_is_forgotten_after_its_sessions() {
    let sso = Sso::new(Sqlite).await;
    let browser = signed_in(&sso, "old").await;
    browser.submit("/_doorward/logout", &[]).await.expect(303);
    sso.rig.advance(MINUTE * 90);
    signed_in(&sso, "new").await;
    let sql = "SELECT data AS t FROM tickets WHERE purpose = 'provider_session'";
    assert_eq!(sso.rig.store().await.texts(sql).await.len(), 1);
}

#[tokio::test]
async fn a_sid_ends_a_sign_in_before_and_after_its_second_factor() {
    let sso = Sso::new(Sqlite).await;
    sso.set_extra(json!({ "link_by_email": true })).await;
    sso.rig.add("ann", Role::Viewer).await;
    let (_, codes) = sso.rig.enrol("ann").await;
    let browser = sso.rig.client();
    let first_step = async |sid: &str| {
        let claims = person("ann", json!({ "sid": sid }));
        let page = sso.sign_in_with(&browser, claims).await.expect(200);
        let (_, rest) = page.text.split_once("name=\"pending\" value=\"").unwrap();
        rest.split('"').next().unwrap().to_owned()
    };
    let second_step = async |pending: &str, code: &str| {
        let fields = [("pending", pending), ("code", code)];
        browser.submit("/_doorward/login", &fields).await;
        browser.get("/").await.status
    };

    let pending = first_step("early").await;
    assert_eq!(log_out(&sso, "p", json!("early")).await, 200);
    assert_eq!(second_step(&pending, &codes[0]).await, 401);

    let pending = first_step("late").await;
    assert_eq!(second_step(&pending, &codes[1]).await, 200);
    assert_eq!(log_out(&sso, "p", json!("late")).await, 200);
    browser.get("/").await.expect(401);
}
