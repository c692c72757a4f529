//! The icons and the health of the apps on the front page.

use std::sync::atomic::Ordering::SeqCst;

use axum::Router;
use axum::response::Redirect;
use axum::routing::get;

use super::{NEW, ONE_APP, after, closed_port, confirm, serve, wiki};
use crate::identity::backup;
use crate::tests::prelude::*;

const HOME: &str = "/_doorward/";
const MAIN: &str = "/_doorward/admin/apps/main";
const SVG: &str = "<svg xmlns='http://www.w3.org/2000/svg'><script>alert(1)</script></svg>";

on_both_engines!(an_uploaded_icon_is_served_inert_and_survives_a_restore);

async fn an_uploaded_icon_is_served_inert_and_survives_a_restore(engine: Engine) {
    let mut rig = Rig::with(engine, ONE_APP).await;
    let alice = rig.browser("alice").await;
    let too_large = format!("{SVG}{}", " ".repeat(256 << 10));
    for (content, why) in [("<html>", "must be a PNG"), (&too_large, "can have 256")] {
        let page = upload(&alice, content).await.expect(422);
        assert!(page.text.contains(why));
    }
    upload(&alice, SVG).await.expect(303);

    let file = rig.folder.path().join("backup");
    backup::back_up(&rig.config(), &file).await.unwrap();
    rig.restore(&file).await;
    let alice = alice.at(&rig.client());
    let home = alice.open(HOME).await;
    let url = after(&home, "class=\"icon\" src=\"");
    let image = alice.get(url).header("sec-fetch-mode", "no-cors").await;
    assert_eq!(image.text, SVG);
    assert_eq!(image.header("content-type"), "image/svg+xml");
    assert_eq!(image.header("x-content-type-options"), "nosniff");
    let policy = image.header("content-security-policy");
    assert!(policy.starts_with("sandbox; default-src 'none'"));
    rig.client().get(url).await.expect(401);

    let removed = confirm(&alice, MAIN, &[("do", "remove-icon")]).await;
    removed.expect(303);
    alice.get(url).await.expect(404);
}

#[tokio::test]
async fn a_new_app_gets_its_own_icon_and_no_other_server_is_asked() {
    let rig = Rig::with(Sqlite, ONE_APP).await;
    let alice = rig.browser("alice").await;
    let other = rig.upstream.address;
    let page = format!(
        "<link rel=icon href='//{other}/a.svg'><link rel=icon href=away><link rel=icon href=b.svg>"
    );
    let away = Redirect::to(&format!("http://{other}/c.svg"));
    let router = Router::new()
        .route("/", get(Redirect::to("/ui/")))
        .route("/ui/", get(page))
        .route("/ui/away", get(away))
        .route("/ui/b.svg", get(SVG));
    let upstream = serve(router).await;
    confirm(&alice, NEW, &wiki(&upstream)).await.expect(303);
    let icon = "/_doorward/icons/wiki";
    assert_eq!(alice.get(icon).await.text, SVG);
    assert_eq!(rig.upstream.requests.load(SeqCst), 0);

    let list = "/_doorward/admin/apps";
    confirm(&alice, list, &[("name", "wiki")]).await.expect(303);
    let mut again = wiki(&upstream);
    again.push(("anyway", "yes"));
    confirm(&alice, NEW, &again).await.expect(303);
    alice.get(icon).await.expect(404);
}

#[tokio::test]
async fn an_icon_is_hidden_from_those_who_may_not_open_its_app() {
    let closed = "[[app]]\nname = 'theirs'\nhost = 'theirs.lan'\norganization = 'other'";
    let rig = Rig::with(Sqlite, &format!("{ONE_APP}{closed}")).await;
    let icon = crate::model::Icon::new(SVG.into()).unwrap();
    rig.add("bob", Role::Viewer).await;
    let bob = rig.browser("bob").await;
    for (app, status) in [("main", 200), ("theirs", 404)] {
        let icons = &rig.identity().app_icons;
        icons.set(&operator(), app, Some(&icon)).await.unwrap();
        let image = bob.get(&format!("/_doorward/icons/{app}")).await;
        image.expect(status);
    }
}

#[tokio::test]
async fn apps_are_tried_only_when_an_admin_looks_and_not_on_each_look() {
    let (_socket, closed) = closed_port();
    let silent = serve(Router::new().fallback(std::future::pending::<()>)).await;
    let mut settings = ONE_APP.to_owned();
    for (name, address) in [("dead", closed), ("silent", silent)] {
        settings += &format!("[[app]]\nname = '{name}'\nhost = '{name}.lan'\n");
        settings += &format!("upstream = 'http://{address}'\n");
    }
    let rig = Rig::with(Sqlite, &settings).await;
    rig.add("bob", Role::Viewer).await;
    let requests = || rig.upstream.requests.load(SeqCst);

    let bob = rig.browser("bob").await;
    assert!(!bob.open(HOME).await.expect(200).text.contains("badge"));
    assert_eq!(requests(), 0);

    let alice = rig.browser("alice").await;
    for _ in 0..2 {
        let page = alice.open(HOME).await.text;
        for badge in [">Up<", ">Down<", ">No answer<"] {
            assert_eq!(page.matches(badge).count(), 1, "{badge}");
        }
    }
    assert_eq!(requests(), 1);
    rig.advance(MINUTE);
    alice.open(HOME).await.expect(200);
    assert_eq!(requests(), 2);
}

/// Sends the file as a browser does, and answers the page that asks for the password.
async fn upload(browser: &Client, content: &str) -> Reply {
    let token = browser.cookie("doorward_form").unwrap();
    let mut body = String::new();
    for (name, value) in [("csrf", &*token), ("icon", content), ("do", "upload-icon")] {
        body += &format!("--cut\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n");
        body += &format!("{value}\r\n");
    }
    body += "--cut--\r\n";
    let request = browser.post(MAIN);
    let question = request
        .body("multipart/form-data; boundary=cut", body)
        .await;
    let icon = after(&question, "name=\"icon\" value=\"");
    confirm(browser, MAIN, &[("do", "upload-icon"), ("icon", icon)]).await
}
