//! The gate as a layer inside an axum app.

use std::net::SocketAddr;

use axum::Router;
use axum::routing::get;

use crate::tests::prelude::*;
use crate::{Doorward, User};

async fn serve(settings: &str) -> (Client, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let settings = format!(
        "initial_admin_username = 'alice'\ninitial_admin_password = '{PASSWORD}'\n{settings}"
    );
    let doorward = Doorward::builder()
        .data_dir(&folder)
        .config(settings)
        .open()
        .await
        .unwrap();
    let who = async |user: Option<User>, headers: http::HeaderMap| {
        format!(
            "{:?} {:?}",
            user.map(|user| user.username),
            headers.get("remote-user")
        )
    };
    let guarded = Router::new()
        .route("/{any}", get(who))
        .layer(doorward.layer());
    let app = Router::new()
        .nest("/app", guarded)
        .route("/unguarded", get(async |user: User| user.id))
        .merge(doorward.routes());
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = Client::new(listener.local_addr().unwrap());
    tokio::spawn(
        axum::serve(
            listener,
            app.into_make_service_with_connect_info::<SocketAddr>(),
        )
        .into_future(),
    );
    (client, folder)
}

#[tokio::test]
async fn the_layer_guards_an_app_and_two_instances_share_nothing() {
    let (one, _folder) = serve(
        "[[app]]\nname = 'default'\ndialect = 'freesdn'\n\
            rule = [{ path = '/app/open', allow = 'anyone' }]",
    )
    .await;
    let (two, _folder) = serve("").await;
    assert_eq!(
        one.get("/app/open")
            .header("remote-user", "forged")
            .await
            .text,
        "None None"
    );
    assert_eq!(
        two.open("/app/x").await.header("location"),
        "/_doorward/login?next=%2Fapp%2Fx"
    );
    one.get("/api/v1/setup/status").await.expect(200);
    one.sign_in("alice", PASSWORD).await.expect(303);
    assert_eq!(
        one.get("/app/x").await.text,
        "Some(\"alice\") Some(\"alice\")"
    );
    one.get("/unguarded").await.expect(401);
    one.at(&two).get("/app/x").await.expect(401);
}

#[tokio::test]
async fn the_layer_tells_an_agent_where_to_get_a_token() {
    let settings = "public_url = 'https://app.test'\n[[app]]\nname = 'a'\noauth = true";
    let (client, _folder) = serve(settings).await;
    let agent = client.with("host", "app.test");
    let path = "/.well-known/oauth-protected-resource/app/x";
    let refusal = agent.get("/app/x").await.expect(401);
    assert!(refusal.header("www-authenticate").contains(path));
    let metadata = agent.get(path).await.expect(200).json();
    assert_eq!(metadata["resource"], "https://app.test/app/x");
}

#[tokio::test]
async fn the_layer_hands_a_guest_to_the_app() {
    let (client, _folder) = serve("[[app]]\nname = 'a'").await;
    let credentials = json!({ "login": "alice", "password": PASSWORD });
    let tokens = client.call("POST /auth/login", credentials).await.json();
    let admin = Client::new(client.address).bearer(&tokens["access_token"]);
    let fields = json!({ "hours": 1, "path": "/app/x" });
    let made = admin.call("POST /apps/a/links/", fields).await;
    let made = made.expect(201).json();

    let guest = Client::new(client.address);
    guest.open(made["url"].as_str().unwrap()).await.expect(303);
    let name = &made["guest"];
    let seen = guest.get("/app/x").await.expect(200);
    assert_eq!(seen.text, format!("Some({name}) Some({name})"));
    guest.get("/app/y").await.expect(403);
}

#[tokio::test]
async fn the_layer_follows_a_stored_app_and_opens_no_port() {
    let (client, _folder) = serve("[[app]]\nname = 'a'\nhost = '127.0.0.1'").await;
    let credentials = json!({ "login": "alice", "password": PASSWORD });
    let tokens = client.call("POST /auth/login", credentials).await.json();
    let admin = Client::new(client.address).bearer(&tokens["access_token"]);
    let on_port = json!({ "name": "wiki", "listen": "127.0.0.2:0" });
    let refusal = admin.call("POST /apps/", on_port).await.expect(422);
    assert!(refusal.text.contains("opens no port"));

    let rules = json!([{ "path": "/app/open", "allow": "anyone" }]);
    let body = json!({ "name": "wiki", "host": "wiki.lan", "rules": rules });
    admin.call("POST /apps/", body).await.expect(201);
    let visitor = Client::new(client.address).with("host", "wiki.lan");
    visitor.get("/app/open").await.expect(200);
    visitor.get("/app/x").await.expect(401);
    visitor.sign_in("alice", PASSWORD).await.expect(303);
    assert!(visitor.get("/app/x").await.text.contains("alice"));

    assert_eq!(admin.status("DELETE /apps/wiki").await, 204);
    visitor.get("/app/open").await.expect(421);
}
