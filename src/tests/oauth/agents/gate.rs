//! The challenge, the resource metadata, and what a token opens.

use http_body_util::BodyExt;
use tokio::time::timeout;

use super::*;
use crate::model::{TickLevel, TickSubject};

const METADATA: &str = "/.well-known/oauth-protected-resource";

on_both_engines!(
    a_token_acts_as_its_person_in_one_app_and_never_reaches_it,
    a_token_ends_with_its_sign_in_and_with_the_apps_setting,
);

#[tokio::test]
async fn a_refused_agent_is_told_where_to_get_a_token() {
    let op = with_apps(Sqlite).await;
    let stranger = op.rig.client().with("host", "tools.lan");
    let expected = format!(
        "Bearer resource_metadata=\"http://tools.lan{METADATA}/mcp\", \
         scope=\"app.tools:read app.tools:write\""
    );
    let refusal = stranger.post("/mcp?a=b").await.expect(401);
    let challenges: Vec<_> = refusal.headers.get_all("www-authenticate").iter().collect();
    assert_eq!(challenges[0], expected.as_str());
    // git and WebDAV clients still send their key.
    assert!(challenges[1].as_bytes().starts_with(b"Basic "));

    let invented = stranger.bearer(&json!("dwa_invented"));
    let refusal = invented.post("/mcp").await.expect(401);
    let with_error = format!("{expected}, error=\"invalid_token\"");
    assert_eq!(refusal.header("www-authenticate"), with_error);
    let odd_path = stranger.get("/a\"b").await.expect(401);
    let at_root = format!("{METADATA}\", scope");
    assert!(odd_path.header("www-authenticate").contains(&at_root));
    stranger.open("/").await.expect(302);

    for path in ["", "/", "/mcp"] {
        let reply = stranger.get(&format!("{METADATA}{path}")).await.expect(200);
        assert_eq!(reply.json()["resource"], format!("http://tools.lan{path}"));
        assert_eq!(reply.json()["authorization_servers"], json!([ISSUER]));
    }
    stranger.get(&format!("{METADATA}s")).await.expect(401);
}

#[tokio::test]
async fn an_app_without_the_setting_keeps_its_paths_and_gets_no_token() {
    let op = with_apps(Sqlite).await;
    let stranger = op.rig.client().with("host", "a.lan");
    let refusal = stranger.get(METADATA).await.expect(401);
    assert!(!refusal.header("www-authenticate").contains("resource"));

    let browser = op.browser("alice").await;
    for resource in ["http://a.lan/", "http://other.lan/", ISSUER, "tools"] {
        let reply = ask(&op.cli(), &browser, &[("resource", resource)]).await;
        assert_eq!(op.cli().callback(&reply).error(), "invalid_target");
    }
}

async fn a_token_acts_as_its_person_in_one_app_and_never_reaches_it(engine: Engine) {
    let op = OpenId::with(engine, &format!("{APPS}pass_token = true")).await;
    let browser = op.browser("alice").await;
    let agent = agent(&op).await;
    let tokens = connect(&agent, &browser, &[("resource", "HTTP://Tools.lan")]).await;

    let at_tools = calling(&op, "tools.lan", &tokens);
    let token = tokens["access_token"].as_str().unwrap();
    let target = format!("/mcp?access_token={token}");
    let reply = at_tools.post(&target).await.expect(200);
    assert_eq!(reply.json()["headers"]["remote-user"], "alice");
    assert!(!reply.text.contains(token));

    for host in ["a.lan", "one.lab.lan"] {
        calling(&op, host, &tokens).get("/").await.expect(401);
    }
    let at_issuer = calling(&op, ISSUER_HOST, &tokens);
    assert_eq!(at_issuer.status("GET /auth/me").await, 401);
    let stranger = op.rig.client().with("host", "tools.lan");
    stranger.get(&target).await.expect(401);
    let with_refresh_token = stranger.bearer(&tokens["refresh_token"]);
    with_refresh_token.get("/").await.expect(401);
    let for_no_app = op.wiki().sign_in(&browser, &[]).await;
    let with_other_token = calling(&op, "tools.lan", &for_no_app);
    with_other_token.get("/").await.expect(401);
}

#[tokio::test]
async fn under_a_wildcard_a_token_opens_one_host() {
    let op = with_apps(Sqlite).await;
    let browser = op.browser("alice").await;
    let resource = [("resource", "http://one.lab.lan/")];
    let tokens = connect(&agent(&op).await, &browser, &resource).await;
    for (host, status) in [("one.lab.lan", 200), ("two.lab.lan", 401)] {
        calling(&op, host, &tokens).get("/").await.expect(status);
    }
}

#[tokio::test]
async fn rules_and_scopes_both_hold() {
    let rules = "
        [[app.rule]]
        path = '/admin/*'
        min_role = 'org_admin'
        [[app.rule]]
        path = '/vault/*'
        two_factor = true";
    let op = OpenId::with(Sqlite, &format!("{APPS}{rules}")).await;
    op.rig.add("bob", Role::Viewer).await;
    let agent = agent(&op).await;
    let alice = op.browser("alice").await;
    let tokens = connect(&agent, &alice, &[("scope", "app.tools:read")]).await;
    let reader = calling(&op, "tools.lan", &tokens);
    reader.get("/admin/a").await.expect(200);
    reader.get("/vault/a").await.expect(403);
    let refusal = reader.post("/mcp").await.expect(403);
    let challenge = refusal.header("www-authenticate");
    assert!(challenge.ends_with("app.tools:write\", error=\"insufficient_scope\""));

    let tokens = connect(&agent, &op.browser("bob").await, &[]).await;
    let bob = calling(&op, "tools.lan", &tokens);
    bob.post("/mcp").await.expect(200);
    let refusal = bob.get("/admin/a").await.expect(403);
    assert_eq!(refusal.header("www-authenticate"), "");
}

async fn a_token_ends_with_its_sign_in_and_with_the_apps_setting(engine: Engine) {
    let mut op = with_apps(engine).await;
    let browser = op.browser("alice").await;
    let tokens = connect(&op.wiki(), &browser, &[TOOLS]).await;
    let holder = calling(&op, "tools.lan", &tokens);
    holder.get("/").await.expect(200);

    for (settings, status) in [
        (format!("groups = ['ops']\n{APPS}"), 403),
        (APPS.replace("oauth = true", ""), 401),
        (APPS.to_owned(), 200),
    ] {
        op.rig.reload(&OpenId::settings(&settings)).await;
        holder.get("/").await.expect(status);
    }
    browser.submit("/_doorward/logout", &[]).await;
    holder.get("/").await.expect(401);
}

#[tokio::test]
async fn at_the_sign_in_host_a_token_opens_the_app_and_nothing_of_doorwards() {
    let settings = format!(
        "public_url = '{ISSUER}'\n[[app]]\nname = 'a'\nupstream = 'UPSTREAM'\noauth = true"
    );
    let op = OpenId {
        rig: Rig::with(Sqlite, &settings).await,
    };
    let browser = op.browser("alice").await;
    let agent = agent(&op).await;
    let resource = [("resource", ISSUER)];
    let tokens = connect(&agent, &browser, &resource).await;
    let holder = calling(&op, ISSUER_HOST, &tokens);
    holder.get("/mcp").await.expect(200);
    for route in ["GET /auth/me", "GET /users/", "GET /api-keys/"] {
        assert_eq!(holder.status(route).await, 401, "{route}");
    }
    holder.get("/_doorward/metrics").await.expect(401);

    // The app's scripts cannot read the page, and so cannot answer it.
    let script = browser.with("sec-fetch-mode", "cors");
    ask(&agent, &script, &resource).await.expect(403);
}

#[tokio::test]
async fn a_proxy_that_asks_gets_the_challenge_and_an_allow_without_the_token() {
    let settings = format!("trusted_proxies = ['127.0.0.1']{}", OpenId::settings(APPS));
    let op = OpenId {
        rig: Rig::with(Sqlite, &settings).await,
    };
    let tokens = connect(&agent(&op).await, &op.browser("alice").await, &[]).await;
    let proxy = op.rig.client();
    let proxy = proxy.with("x-original-url", "http://tools.lan/mcp");
    let proxy = proxy.with("x-original-method", "POST");

    let refusal = proxy.get("/_doorward/verify/nginx").await.expect(401);
    let metadata = format!("\"http://tools.lan{METADATA}/mcp\"");
    assert!(refusal.header("www-authenticate").contains(&metadata));
    let proxy = proxy.bearer(&tokens["access_token"]);
    let allow = proxy.get("/_doorward/verify/nginx").await.expect(200);
    assert_eq!(allow.header("remote-user"), "alice");
    assert_eq!(allow.header("authorization"), "");
}

#[tokio::test]
async fn a_stream_ends_when_its_client_no_longer_admits_the_person() {
    let mut op = with_apps(Sqlite).await;
    let browser = op.browser("alice").await;
    let tokens = connect(&op.wiki(), &browser, &[TOOLS]).await;
    let holder = calling(&op, "tools.lan", &tokens);
    let mut events = holder.get("/events").stream().await.into_body();
    assert!(events.frame().await.unwrap().is_ok());

    let stricter = format!("groups = ['ops']\n{APPS}");
    op.rig.reload(&OpenId::settings(&stricter)).await;
    let last = timeout(MINUTE, events.frame()).await.unwrap();
    assert!(last.unwrap().is_err());
}

#[tokio::test]
async fn a_token_opens_no_route_of_a_dialect() {
    let op = OpenId::with(Sqlite, &format!("{APPS}dialect = 'freesdn'")).await;
    let tokens = connect(&agent(&op).await, &op.browser("alice").await, &[]).await;
    let holder = calling(&op, "tools.lan", &tokens);
    holder.get("/api/v1/devices").await.expect(200);
    holder.get("/api/v1/auth/me").await.expect(401);
    let key = json!({ "name": "lasting" });
    holder.send("POST /api/v1/api-keys/", key).await.expect(401);
}

#[tokio::test]
async fn a_token_follows_its_persons_ticks_and_end_date() {
    let op = with_apps(Sqlite).await;
    op.rig.add("bob", Role::Viewer).await;
    let browser = op.browser("bob").await;
    let agent = agent(&op).await;
    let tokens = connect(&agent, &browser, &[TOOLS]).await;
    let at_tools = calling(&op, "tools.lan", &tokens);
    let apps = op.rig.config().apps;
    let tools = apps.iter().find(|app| app.name == "tools").unwrap();
    let set = async |level| {
        let changes = vec![(TickSubject::Everyone, Some(level))];
        let ticks = &op.rig.identity().ticks;
        ticks.set(&operator(), tools, changes).await.unwrap();
    };

    set(TickLevel::Read).await;
    at_tools.get("/mcp").await.expect(200);
    at_tools.post("/mcp").await.expect(403);
    set(TickLevel::Closed).await;
    at_tools.get("/mcp").await.expect(403);
    agent.refresh(&tokens).await.expect(400);

    set(TickLevel::Open).await;
    let tokens = connect(&agent, &browser, &[TOOLS]).await;
    let ending = Changes {
        expires_at: Some(Some(op.rig.identity().now() + MINUTE)),
        ..Changes::default()
    };
    op.rig.change("bob", ending).await;
    let at_tools = calling(&op, "tools.lan", &tokens);
    at_tools.post("/mcp").await.expect(200);
    op.rig.advance(MINUTE);
    at_tools.get("/mcp").await.expect(401);
    agent.refresh(&tokens).await.expect(400);
}

#[tokio::test]
async fn a_token_makes_no_credential_at_an_app_without_a_backend() {
    let op = OpenId::with(Sqlite, &format!("{APPS}dialect = 'codex-lb'")).await;
    let browser = op.browser("alice").await;
    let tokens = connect(&agent(&op).await, &browser, &[]).await;
    let at_tools = calling(&op, "tools.lan", &tokens);
    at_tools.post("/api/accounts").await.expect(200);
    at_tools.post("/api/api-keys/").await.expect(403);
}
