//! Forward authentication: the answers that another proxy gets.

use crate::tests::prelude::*;

const APP: &str =
    "[[app]]\nname = 'a'\nhost = 'a.test'\nrule = [{ path = '/public/*', allow = 'anyone' }]";

fn nginx(client: &Client, url: &str) -> crate::tests::support::client::Request {
    client
        .get("/_doorward/verify/nginx")
        .header("x-original-url", url)
        .header("x-original-method", "GET")
}

#[tokio::test]
async fn only_trusted_proxies_are_answered() {
    let rig = Rig::with(Sqlite, APP).await;
    assert!(
        nginx(&rig.client(), "http://a.test/public/")
            .await
            .expect(403)
            .text
            .contains("trusted_proxies")
    );
}

#[tokio::test]
async fn a_question_that_cannot_be_read_is_never_an_allow() {
    let rig = Rig::with(Sqlite, &format!("trusted_proxies = ['127.0.0.1']\n{APP}")).await;
    let proxy = rig.client();
    let open = "http://A.test.:80/public/";
    assert_eq!(
        nginx(&proxy, open)
            .await
            .expect(200)
            .header("remote-groups"),
        "-"
    );
    let page = nginx(&proxy, "https://a.test/x?y=1")
        .header("accept", "text/html")
        .await
        .expect(401);
    assert_eq!(
        page.header("location"),
        "https://a.test/_doorward/login?next=%2Fx%3Fy%3D1"
    );
    for (request, status) in [
        (proxy.get("/_doorward/verify/nginx"), 400),
        (nginx(&proxy, open).header("x-original-url", open), 400),
        (nginx(&proxy, "/public/"), 400),
        (nginx(&proxy, "http://a.test/public/#/../x"), 400),
        (nginx(&proxy, "http://a.test?/public/"), 400),
        (nginx(&proxy, "http://b.test/public/"), 403),
        (nginx(&proxy, "http://a.test/_doorward/healthz"), 403),
        (nginx(&proxy, open).header("x-doorward-passed-on", "1"), 403),
        (
            proxy
                .get("/_doorward/verify/caddy")
                .header("x-original-url", open)
                .header("x-original-method", "GET"),
            400,
        ),
        (proxy.get("/_doorward/verify/envoy"), 404),
        (
            proxy
                .get("/_doorward/verify/envoy/public/../x")
                .header("host", "a.test")
                .header("x-forwarded-proto", "http"),
            401,
        ),
    ] {
        request.await.expect(status);
    }
}
