//! Who may call each route of the native API, and how it refuses bad input.

use crate::tests::prelude::*;

/// What each route answers to: no credential, a pending second step, a browser's cookie, a viewer,
/// an admin of another organization, and a super_admin's scoped key. `+` is any answer but 401 and
/// 403, `-` is one of those two, and `?` is a route whose answer does not depend on the caller. Ids
/// in paths are those of the first organization's things.
const CLASSES: &str = "
    ?????? POST /auth/login, POST /auth/token, POST /auth/login/mfa, POST /auth/refresh, \
           POST /auth/register
    ?????? POST /auth/password/reset-request, POST /auth/password/reset, GET /setup/status, \
           POST /setup/admin
    ?????? GET /auth/sso/providers/public, POST /auth/sso/oidc/authorize, \
           POST /auth/sso/oidc/callback
    ?????? POST /auth/sso/ldap/authenticate, POST /auth/login/passkey/options, \
           POST /auth/login/passkey
    ---++- GET /auth/passkeys, POST /auth/passkeys/options, POST /auth/passkeys, \
           PATCH /auth/passkeys/{id}
    ---++- POST /auth/passkeys/{id}/remove, POST /auth/mfa/backup-codes
    ---++- POST /auth/sso/oidc/link, POST /auth/sso/ldap/link, GET /auth/sso/identities, \
           DELETE /auth/sso/identities/{id}
    ----+- GET /auth/sso/providers, POST /auth/sso/providers, GET /auth/sso/providers/{id}
    ----+- PATCH /auth/sso/providers/{id}, DELETE /auth/sso/providers/{id}, \
           POST /auth/sso/providers/{id}/test
    --+++- GET /auth/me, POST /auth/logout
    ---++- PATCH /auth/me, POST /auth/password, POST /auth/logout-all, GET /auth/sessions, \
           DELETE /auth/sessions/{id}
    ---++- POST /auth/mfa/setup, POST /auth/mfa/enable, POST /auth/mfa/disable, POST /api-keys/, \
           GET /organizations/
    ---++- GET /api-keys/, DELETE /api-keys/{id}
    ---+-- GET /organizations/{id}
    ----+- GET /users/, GET /audit-log/
    ------ GET /apps/, POST /apps/, GET /apps/{name}, PATCH /apps/{name}, DELETE /apps/{name}
    ------ GET /apps/{name}/links/, POST /apps/{name}/links/, GET /apps/{name}/links/{id}
    ------ DELETE /apps/{name}/links/{id}
    ------ GET /clients/, POST /clients/, GET /clients/{id}, PATCH /clients/{id}, \
           DELETE /clients/{id}
    ------ POST /users/, GET /users/{id}, PATCH /users/{id}, DELETE /users/{id}, \
           POST /users/{id}/unlock
    ------ POST /users/{id}/reset-mfa, POST /users/{id}/reset-link, POST /users/{id}/logout-all
    ------ POST /organizations/, PATCH /organizations/{id}, DELETE /organizations/{id}";

#[tokio::test]
async fn every_route_is_classified_and_admits_only_its_class() {
    let rig = Rig::with(Sqlite, NO_LIMIT).await;
    for (name, role) in [
        ("viewer", Role::Viewer),
        ("owing", Role::SuperAdmin),
        ("other", Role::OrgAdmin),
        ("target", Role::Viewer),
    ] {
        rig.add(name, role).await;
    }
    rig.enrol("owing").await;
    let root = rig.api("alice").await;
    let tenant = root
        .call("POST /organizations/", json!({ "name": "B", "slug": "b" }))
        .await
        .expect(201)
        .json();
    rig.change(
        "other",
        Changes {
            organization: Some(tenant["id"].as_str().unwrap().parse().ok()),
            ..Changes::default()
        },
    )
    .await;
    let first = crate::model::FIRST_ORGANIZATION;
    let scoped = rig.key(&root, &["device:read"]).await;
    let body = json!({
        "name": "n",
        "slug": "n",
        "email": "n@example.com",
        "username": "new",
        "password": PASSWORD,
        "organization_id": first,
    });

    let rows = CLASSES
        .lines()
        .filter_map(|line| line.trim().split_once(' '));
    let mut classes: std::collections::BTreeMap<_, _> = rows
        .flat_map(|(class, routes)| routes.split(", ").map(move |route| (route, class)))
        .collect();
    let document = rig.client().get("/_doorward/openapi.json").await.json();
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let route = format!("{} {path}", method.to_uppercase());
            let class = classes
                .remove(route.as_str())
                .unwrap_or_else(|| panic!("nobody classified {route}"));
            assert_eq!(
                class == "??????",
                operation["security"] == json!([]),
                "{route}"
            );
            let id = if path.starts_with("/organizations") {
                first
            } else {
                rig.id("target").await
            };
            let pending = rig.client().bearer(&rig.login("owing").await["mfa_token"]);
            let callers = [
                rig.client(),
                pending,
                rig.browser("alice").await,
                rig.api("viewer").await,
                rig.api("other").await,
                scoped.clone(),
            ];
            let mut seen = String::new();
            for caller in callers.iter().filter(|_| class != "??????") {
                let body = if route == "PATCH /auth/me" {
                    json!({})
                } else {
                    body.clone()
                };
                let status = caller
                    .call(&route.replace("{id}", &id.to_string()), body)
                    .await
                    .status;
                assert!(status < 500);
                seen.push(if matches!(status, 401 | 403) {
                    '-'
                } else {
                    '+'
                });
            }
            assert_eq!(seen, class.replace('?', ""), "{route}");
        }
    }
    assert!(classes.is_empty(), "{classes:?}");
}

#[tokio::test]
async fn bad_input_gets_422_and_the_name_of_its_field() {
    let rig = Rig::with(Sqlite, NO_LIMIT).await;
    let api = rig.api("alice").await;
    let login = "/api/v1/auth/login";
    for (request, field) in [
        (
            api.post(login).body("application/json", "{\"login\":"),
            "body",
        ),
        (
            api.post(login).body("application/json", "[\"a\", \"b\"]"),
            "body",
        ),
        (api.post(login).body("text/plain", "{}"), "body"),
        (
            api.call("POST /auth/login", json!({ "login": "a" })),
            "body.password",
        ),
        (
            api.call("POST /auth/login", json!({ "login": 1, "password": "a" })),
            "body.login",
        ),
        (
            api.call(
                "POST /auth/login",
                json!({ "login": "a\0", "password": "a" }),
            ),
            "body.login",
        ),
        (
            api.call(
                "POST /auth/login",
                json!({ "login": "a", "password": "a".repeat(257) }),
            ),
            "body.password",
        ),
        (
            api.call("POST /api-keys", json!({ "name": "a", "scopes": ["a", 1] })),
            "body.scopes.1",
        ),
        (
            api.call(
                "POST /api-keys",
                json!({ "name": "a", "scopes": vec!["a"; 33] }),
            ),
            "body.scopes",
        ),
        (
            api.call(
                "POST /api-keys",
                json!({ "name": "a", "expires_in_days": 366 }),
            ),
            "body.expires_in_days",
        ),
        (
            api.call("PATCH /auth/me", json!({ "full_name": "a\r\nb" })),
            "body.full_name",
        ),
        (
            api.call(
                "POST /auth/password",
                json!({ "current_password": PASSWORD, "new_password": "weak but very long" }),
            ),
            "body.new_password",
        ),
        (
            api.call("GET /users?per_page=201", Value::Null),
            "query.per_page",
        ),
        (api.call("GET /users/7", Value::Null), "path.id"),
    ] {
        let error = request
            .header("x-request-id", "mine")
            .await
            .expect(422)
            .json()["error"]
            .take();
        assert_eq!(
            (&error["details"][0]["field"], &error["request_id"]),
            (&json!(field), &json!("ext-mine"))
        );
    }
}

#[tokio::test]
async fn cookies_need_their_csrf_token_whatever_else_is_sent() {
    let rig = Rig::with(Sqlite, "dialect = 'freesdn'\nupstream = 'UPSTREAM'").await;
    let browser = rig.client();
    let login = json!({ "login": "alice", "password": PASSWORD });
    browser
        .with("origin", "http://evil.test")
        .send("POST /api/v1/auth/login", login.clone())
        .await
        .expect(403);
    let reply = browser
        .send("POST /api/v1/auth/login", login)
        .await
        .expect(200);
    assert!(
        reply
            .set_cookie("freesdn_access")
            .ends_with("HttpOnly; Max-Age=1800; Path=/api/v1/; SameSite=Lax")
    );
    assert!(
        reply
            .set_cookie("freesdn_refresh")
            .contains("HttpOnly; Max-Age=604800; Path=/api/v1/auth/refresh;")
    );
    assert!(!reply.set_cookie("freesdn_csrf").contains("HttpOnly"));
    for route in ["PATCH /api/v1/auth/me", "POST /api/v1/devices/"] {
        for client in [
            browser.clone(),
            browser.bearer(&json!("junk")),
            browser.bearer(&reply.json()["access_token"]),
            browser.with("x-csrf-token", "x"),
        ] {
            client.send(route, json!({})).await.expect(403);
        }
        let seen = browser
            .with("x-csrf-token", &browser.cookie("freesdn_csrf").unwrap())
            .send(route, json!({}))
            .await
            .expect(200);
        assert!(!seen.text.contains("eyJ"));
    }
    let renewed = browser.post("/api/v1/auth/refresh").await.expect(200);
    assert_eq!(
        renewed.json(),
        json!({ "token_type": "bearer", "expires_in": 1800 })
    );
    browser.get("/api/v1/auth/me").await.expect(200);
}
