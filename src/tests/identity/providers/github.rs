//! A sign-in at a stand-in for GitHub, which answers as its documentation says.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, StatusCode, Uri};
use tokio_util::task::AbortOnDropHandle;

use crate::tests::prelude::*;

async fn answer(uri: Uri, headers: HeaderMap, form: String) -> Response {
    if uri.path() == "/login/oauth/access_token" {
        let body = if !form.contains("client_secret=right") {
            json!({ "error": "incorrect_client_credentials" })
        } else if form.contains("code=padded") {
            json!({ "access_token": "gho_padded" })
        } else if form.contains("code=good") {
            json!({ "access_token": "gho_1" })
        } else {
            json!({ "error": "bad_verification_code", "error_description": "It has expired." })
        };
        return Json(body).into_response();
    }
    let is_padded = headers["authorization"] == "Bearer gho_padded";
    if is_padded && uri.path().ends_with("/teams") {
        let host = headers["host"].to_str().unwrap();
        let endless = format!("<http://{host}/api/v3/user/teams>; rel=\"next\"");
        let page = json!([{ "slug": "pad", "organization": { "login": "family" } }]);
        return ([("link", endless)], Json(page)).into_response();
    }
    if !is_padded && headers["authorization"] != "Bearer gho_1" {
        return StatusCode::UNAUTHORIZED.into_response();
    }
    let team = |slug| json!([{ "slug": slug, "organization": { "login": "Acme" } }]);
    let body = match uri.path().strip_prefix("/api/v3/user").unwrap() {
        "" => json!({ "id": 583231, "login": "octo", "email": "shown@x.test" }),
        "/emails" => json!([
            { "email": "other@x.test", "primary": false, "verified": true },
            { "email": "octo@example.com", "primary": true, "verified": true },
        ]),
        "/orgs" => json!([{ "login": "Acme" }, { "login": "family" }]),
        _ if uri.query() == Some("page=2") => team("ops"),
        _ => {
            let host = headers["host"].to_str().unwrap();
            let page = format!("<http://{host}/api/v3/user/teams?page=2>");
            let link = format!("{page}; rel=\"last\", {page}; rel=\"next\"");
            return ([("link", link)], Json(team("dev"))).into_response();
        }
    };
    Json(body).into_response()
}

#[tokio::test]
async fn github_gives_an_id_a_verified_address_and_every_page_of_groups() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let site = format!("http://{}", listener.local_addr().unwrap());
    let router = axum::Router::new().fallback(answer);
    let server = tokio::spawn(async move { axum::serve(listener, router).await });
    let _server = AbortOnDropHandle::new(server);

    let rig = Rig::new(Sqlite).await;
    let root = rig.api("alice").await;
    let fields = json!({
        "name": "G", "slug": "g", "protocol": "github", "status": "active",
        "oidc_issuer": site, "oidc_client_id": "c", "oidc_client_secret": "wrong",
        "role_mapping": { "operator": "acme/ops" },
    });
    let made = root.call("POST /auth/sso/providers", fields).await.json();
    let path = format!("/auth/sso/providers/{}", made["id"].as_str().unwrap());
    let change = async |fields| {
        root.call(&format!("PATCH {path}"), fields)
            .await
            .expect(200)
    };
    let test = async || {
        root.call(&format!("POST {path}/test"), Value::Null)
            .await
            .json()
    };
    assert_eq!(test().await["success"], false);
    change(json!({ "oidc_client_secret": "right" })).await;
    assert_eq!(test().await["success"], true);
    assert!(
        rig.client()
            .open("/_doorward/login")
            .await
            .text
            .contains("Continue with G")
    );

    let sign_in = async |code: &str| {
        let browser = rig.client();
        let sent = browser.submit("/_doorward/sso", &[("provider", "g")]).await;
        let url = url::Url::parse(sent.header("location")).unwrap();
        assert_eq!(url.path(), "/login/oauth/authorize");
        let (_, state) = url.query_pairs().find(|(name, _)| name == "state").unwrap();
        let target = format!("/_doorward/sso/callback?state={state}&code={code}");
        browser.open(&target).await
    };
    let account = async || rig.identity().accounts.named("octo").await.unwrap();
    assert!(
        sign_in("old")
            .await
            .expect(401)
            .text
            .contains("It has expired.")
    );
    sign_in("good").await.expect(303);
    let stranger = account().await;
    assert_eq!(stranger.organization, None);
    assert_eq!(stranger.email.unwrap(), "octo@example.com");
    assert_eq!(stranger.groups, ["Acme", "Acme/dev", "Acme/ops", "family"]);
    let subjects = rig
        .store()
        .await
        .texts("SELECT subject AS t FROM links")
        .await;
    assert_eq!(subjects, ["583231"]);

    let route = format!("DELETE /users/{}", stranger.id);
    assert!(root.status(&route).await < 300);
    change(json!({ "extra_settings": { "required_groups": ["ops"] } })).await;
    sign_in("good").await.expect(401);
    change(json!({ "extra_settings": { "required_groups": ["acme"] } })).await;
    sign_in("good").await.expect(303);
    let member = rig
        .identity()
        .accounts
        .named("octo@example.com")
        .await
        .unwrap();
    assert_eq!(member.role, Role::Operator);
    assert_eq!(member.groups, ["Acme", "Acme/dev", "Acme/ops"]);

    // A list of teams that is too long to read keeps neither the groups nor the role from before.
    sign_in("padded").await.expect(303);
    let accounts = &rig.identity().accounts;
    let padded = accounts.named("octo@example.com").await.unwrap();
    assert_eq!(padded.role, Role::Viewer);
    assert_eq!(padded.groups, ["Acme"]);
}
