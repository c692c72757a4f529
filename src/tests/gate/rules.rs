//! Whom each kind of rule admits.

use crate::tests::prelude::*;

const RULES: &str = "trusted_proxies = ['127.0.0.1']
    [[app]]
    name = 'a'
    upstream = 'UPSTREAM'
    rule = [
        { path = '/public/secret', allow = 'nobody' },
        { path = '/public/*', methods = ['GET'], allow = 'anyone' },
        { path = '/lan/*', networks = ['192.0.2.0/24'], allow = 'anyone' },
        { path = '/office/*', networks = ['192.0.2.0/24'] },
        { path = '/team/*', users = ['ALICE'], groups = ['ops'] },
        { path = '/admin/*', min_role = 'org_admin' },
        { path = '/reboot', permission = 'device:reboot' },
        { path = '/vault/*', two_factor = true },
        { path = '/files/*', methods = ['DELETE'], allow = 'nobody' },
    ]";

#[tokio::test]
async fn each_kind_of_rule_admits_whom_it_says() {
    let rig = Rig::with(Sqlite, &format!("{RULES}\n{NO_LIMIT}")).await;
    rig.add("viewer", Role::Viewer).await;
    rig.add("operator", Role::Operator).await;
    rig.change(
        "operator",
        Changes {
            groups: Some(vec!["ops".into()]),
            ..Changes::default()
        },
    )
    .await;
    let (_, backups) = rig.enrol("operator").await;
    let second =
        json!({ "mfa_token": rig.login("operator").await["mfa_token"], "code": backups[0] });
    let operator = rig.client().bearer(
        &rig.client()
            .call("POST /auth/login/mfa", second)
            .await
            .json()["access_token"],
    );
    let scoped = rig.key(&rig.api("alice").await, &["app.a:read"]).await;
    let callers = [
        rig.client(),
        rig.client().with("x-forwarded-for", "192.0.2.7"),
        rig.browser("viewer").await,
        operator.with("x-forwarded-for", "192.0.2.7"),
        rig.browser("alice").await,
        scoped,
    ];
    for (route, statuses) in [
        ("GET /public", [200; 6]),
        ("HEAD /public/my%20file", [200; 6]),
        ("POST /public/x", [401, 401, 200, 200, 200, 403]),
        ("GET /public/secret", [403; 6]),
        ("GET /lan/x", [401, 200, 200, 200, 200, 200]),
        ("GET /office/x", [401, 401, 403, 200, 403, 403]),
        ("GET /team/x", [401, 401, 403, 200, 200, 200]),
        ("GET /admin/x", [401, 401, 403, 403, 200, 403]),
        ("GET /reboot", [401, 401, 403, 200, 200, 403]),
        ("GET /vault/x", [401, 401, 403, 200, 403, 403]),
    ] {
        assert_eq!(
            join_all(
                callers
                    .iter()
                    .map(async |caller| caller.send(route, Value::Null).await.status)
            )
            .await,
            statuses,
            "{route}"
        );
    }
    assert!(
        callers[2]
            .open("/vault/x")
            .await
            .expect(403)
            .text
            .contains("/_doorward/account/security?next=%2Fvault%2Fx")
    );
    callers[2]
        .post("/files/x")
        .header("x-http-method-override", "delete")
        .await
        .expect(403);
    callers[5]
        .get("/x")
        .header("x-http-method-override", "PUT")
        .await
        .expect(403);
    for path in [
        "/ADMIN/x",
        "/reboot/",
        "/public/%2e%2e/admin/x",
        "/x?/../public/",
        "/public/SECRET/",
        "/admin;/x",
    ] {
        assert_ne!(callers[0].get(path).await.status, 200, "{path}");
        assert_eq!(
            callers[2].get(path).await.status == 200,
            path.contains('?'),
            "{path}"
        );
    }
}
