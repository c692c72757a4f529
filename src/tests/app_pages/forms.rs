//! Adding, changing and removing apps and their rules.

use std::sync::Arc;

use axum::Router;
use http::{HeaderMap, StatusCode};
use rustls::pki_types::PrivatePkcs8KeyDer;
use tokio::net::TcpListener;

use super::{NEW, ONE_APP, after, closed_port, confirm, serve, wiki};
use crate::tests::prelude::*;

const WIKI: &str = "/_doorward/admin/apps/wiki";

on_both_engines!(an_app_is_added_changed_and_removed);

async fn an_app_is_added_changed_and_removed(engine: Engine) {
    let rig = Rig::with(engine, ONE_APP).await;
    let alice = rig.browser("alice").await;
    let upstream = rig.upstream.address.to_string();
    let form = alice.open(NEW).await.expect(200);
    let port = after(&form, "name=\"proposed_port\" value=\"");
    let mut fields = wiki(&upstream);
    fields[0] = ("name", "My <Wiki>");
    fields.extend([("port", port), ("proposed_port", port)]);
    fields.push(("request_headers", "X-Key: hunter2"));
    confirm(&alice, NEW, &fields).await.expect(303);

    let path = "/_doorward/admin/apps/my-wiki";
    let page = alice.open(path).await.expect(200).text;
    assert!(page.contains("<h1>My &#60;Wiki&#62;</h1>"), "{page}");
    assert!(page.contains("X-Key: <") && !page.contains("hunter2"));

    let mut fields = wiki(&upstream);
    fields.extend([("title", "Notes"), ("request_headers", "X-Key:")]);
    confirm(&alice, path, &fields).await.expect(303);
    assert!(alice.open("/_doorward/").await.text.contains("Notes"));
    let visitor = rig.client().with("host", "wiki.lan");
    visitor.sign_in("alice", PASSWORD).await.expect(303);
    let seen = visitor.get("/").await.expect(200).json();
    assert_eq!(seen["headers"]["x-key"], "hunter2");

    let list = "/_doorward/admin/apps";
    let removed = confirm(&alice, list, &[("name", "my-wiki")]).await;
    removed.expect(303);
    alice.open(path).await.expect(404);
}

#[tokio::test]
async fn the_try_names_what_is_wrong_with_an_address() {
    let rig = Rig::with(Sqlite, ONE_APP).await;
    let alice = rig.browser("alice").await;
    let (_socket, closed) = closed_port();
    let checks_host = refusing(|headers| headers["host"] == "wiki.lan").await;
    let checks_proxy = refusing(|headers| headers.contains_key("x-forwarded-for")).await;
    let plain_as_tls = format!("https://{}", rig.upstream.address);
    let tls = self_signed().await;
    let untrusted = format!("https://{tls}");
    let alice = alice.with("host", "127.0.0.1");
    for (upstream, advice) in [
        (&closed, "Nothing listens"),
        (&checks_host, "preserve_host = false"),
        (&checks_proxy, "trusted proxies"),
        (&plain_as_tls, "does not speak TLS"),
        (&untrusted, "upstream_ca"),
        (&tls, "start the address with https://"),
    ] {
        let page = confirm(&alice, NEW, &wiki(upstream)).await.expect(422);
        let said = after(&page, "id=\"upstream-note\" role=\"alert\">");
        assert!(said.contains(advice), "{advice}: {said}");
        alice.open(WIKI).await.expect(404);
    }

    let mut mended = wiki(&checks_host);
    mended.pop();
    confirm(&alice, NEW, &mended).await.expect(303);
    let mut fields = wiki(&closed);
    confirm(&alice, WIKI, &fields).await.expect(422);
    fields.push(("anyway", "yes"));
    confirm(&alice, WIKI, &fields).await.expect(303);
}

#[tokio::test]
async fn rules_are_added_moved_and_removed_and_a_stale_page_changes_none() {
    let rig = Rig::with(Sqlite, ONE_APP).await;
    let alice = rig.browser("alice").await;
    let upstream = rig.upstream.address.to_string();
    confirm(&alice, NEW, &wiki(&upstream)).await.expect(303);
    let target = async |rule: &str| {
        let form = alice.open(&format!("{WIKI}/rules")).await.expect(200);
        format!("{WIKI}/rules?{rule}&seen={}", after(&form, "seen="))
    };
    let stranger = rig.client().with("host", "wiki.lan");
    for (path, allow, status) in [
        ("/a/*", "anyone", 303),
        ("/a/b", "nobody", 303),
        ("no-slash", "nobody", 422),
    ] {
        let fields = [("do", "save"), ("path", path), ("allow", allow)];
        let add = target("").await;
        confirm(&alice, &add, &fields).await.expect(status);
    }
    stranger.get("/a/b").await.expect(200);

    let second = target("rule=2").await;
    confirm(&alice, &second, &[("do", "up")]).await.expect(303);
    stranger.get("/a/b").await.expect(403);
    let stale = confirm(&alice, &second, &[("do", "remove")]).await;
    stale.expect(409);

    let first = target("rule=1").await;
    assert!(alice.open(&first).await.text.contains("value=\"/a/b\""));
    let removed = confirm(&alice, &first, &[("do", "remove")]).await;
    removed.expect(303);
    stranger.get("/a/b").await.expect(200);
}

#[tokio::test]
async fn a_change_takes_a_super_admin_their_password_and_a_stored_app() {
    let rig = Rig::with(Sqlite, ONE_APP).await;
    rig.add("olga", Role::OrgAdmin).await;
    let upstream = rig.upstream.address.to_string();
    let main = "/_doorward/admin/apps/main";

    let olga = rig.browser("olga").await;
    let page = olga.open(main).await.expect(200).text;
    assert!(!page.contains("Upload"));
    confirm(&olga, NEW, &wiki(&upstream)).await.expect(403);
    let fetch = [("do", "fetch-icon")];
    confirm(&olga, main, &fetch).await.expect(403);

    let alice = rig.browser("alice").await;
    let mut guessed = wiki(&upstream);
    guessed.extend([("sure", "yes"), ("current_password", "wrong")]);
    alice.submit(NEW, &guessed).await.expect(400);
    confirm(&alice, main, &wiki(&upstream)).await.expect(409);
    let requests = &rig.upstream.requests;
    assert_eq!(requests.load(std::sync::atomic::Ordering::SeqCst), 0);
}

async fn refusing(objects: fn(&HeaderMap) -> bool) -> String {
    let answer = move |headers: HeaderMap| async move {
        if objects(&headers) {
            StatusCode::BAD_REQUEST
        } else {
            StatusCode::OK
        }
    };
    serve(Router::new().fallback(answer)).await
}

/// A server that does nothing but a TLS handshake.
async fn self_signed() -> String {
    let made = rcgen::generate_simple_self_signed(["wiki".into()]).unwrap();
    let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    let config = rustls::ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![made.cert.der().clone()], key.into())
        .unwrap();
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(acceptor.accept(stream));
        }
    });
    address.to_string()
}

#[tokio::test]
async fn a_new_address_is_not_even_tried_with_a_stored_header() {
    let rig = Rig::with(Sqlite, ONE_APP).await;
    let alice = rig.browser("alice").await;
    let upstream = rig.upstream.address.to_string();
    let mut fields = wiki(&upstream);
    fields.push(("request_headers", "X-Key: hunter2"));
    confirm(&alice, NEW, &fields).await.expect(303);

    // A try of this address would fail, and the page would say that instead.
    let (_socket, closed) = closed_port();
    let mut fields = wiki(&closed);
    fields.push(("request_headers", "X-Key:"));
    let page = confirm(&alice, WIKI, &fields).await;
    assert!(page.text.contains("request_headers again"), "{page:?}");

    let mut fields = wiki(&closed);
    fields.extend([("request_headers", "X-Key: new"), ("anyway", "yes")]);
    confirm(&alice, WIKI, &fields).await.expect(303);
}

#[tokio::test]
async fn an_app_on_port_0_can_be_saved() {
    let rig = Rig::with(Sqlite, ONE_APP).await;
    let body = json!({ "name": "wiki", "listen": "127.0.0.2:0" });
    let api = rig.api("alice").await;
    api.call("POST /apps/", body).await.expect(201);
    let alice = rig.browser("alice").await;
    let fields = [("title", "Notes"), ("port", "0")];
    confirm(&alice, WIKI, &fields).await.expect(303);
}
