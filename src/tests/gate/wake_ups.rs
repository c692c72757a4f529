//! Open sockets sleep until something concerns them. These tests count their decisions.

use futures_util::{SinkExt, StreamExt};
use http_body_util::BodyExt;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;

use super::streams::{PATIENCE, connect, echo};
use crate::model::HOUR;
use crate::store::Setting;
use crate::tests::prelude::*;

type Socket = WebSocketStream<TcpStream>;

const APP: &str = "[[app]]\nname = 'a'\nupstream = 'UPSTREAM'\n";
const PUBLIC: &str = "[[app.rule]]\npath = '/open'\nallow = 'anyone'\n";

/// A socket whose first decision has been made.
async fn open(client: &Client, target: &str) -> Socket {
    let mut socket = connect(client, target, None).await.unwrap();
    echo(&mut socket).await;
    socket
}

async fn assert_closes(socket: &mut Socket) {
    let next = timeout(PATIENCE, socket.next()).await.unwrap();
    assert!(!matches!(next, Some(Ok(_))), "{next:?}");
}

fn decisions(rig: &Rig) -> u64 {
    rig.identity().metrics().stream_checks.get()
}

/// Changes something that voids the whole cache, and takes nobody's access away.
async fn flush(rig: &Rig) {
    let store = rig.store().await;
    let mut tx = store.write().await.unwrap();
    tx.set(Setting::Open("no-such-app"), "x").await.unwrap();
    tx.commit().await.unwrap();
}

/// A browser with a new link that `alice` makes, and that lasts two hours.
async fn guest(rig: &Rig) -> Client {
    let admin = rig.api("alice").await;
    let fields = json!({ "label": "Gran", "hours": 2, "write": true });
    let link = admin.call("POST /apps/a/links/", fields).await;
    let link = link.expect(201).json();
    let url = link["url"].as_str().unwrap();
    let browser = rig.client();
    let target = &url[url.find("/_doorward/").unwrap()..];
    browser.open(target).await.expect(303);
    browser
}

on_both_engines!(
    a_socket_passes_no_message_after_its_revocation,
    an_open_socket_keeps_its_session_from_idling,
    an_outage_closes_the_sockets_that_need_the_store,
);

/// On a machine that stalls, the cache loses its trust, and that rightly wakes every socket. So a
/// count has a few tries to be exact.
#[tokio::test]
async fn sockets_decide_only_after_a_change_that_concerns_them() {
    let rig = Rig::new(Sqlite).await;
    rig.add("bob", Role::Viewer).await;
    let alice = rig.browser("alice").await;
    let bob = rig.browser("bob").await;
    let _bystanders = join_all((0..20).map(|_| open(&alice, "/ws"))).await;
    let mut socket = open(&bob, "/ws").await;

    let mut counts = Vec::new();
    for round in 0..5 {
        let before = decisions(&rig);
        let changes = Changes {
            groups: Some(vec![format!("group-{round}")]),
            ..Changes::default()
        };
        rig.change("bob", changes).await;
        rig.advance(MINUTE * 5);
        sleep(Duration::from_millis(900)).await;
        echo(&mut socket).await;

        // The process may hear of its own change again, from the log.
        let count = decisions(&rig) - before;
        if (1..=2).contains(&count) {
            return;
        }
        counts.push(count);
    }
    panic!("decisions in each round: {counts:?}");
}

#[tokio::test]
async fn after_a_flush_the_sockets_of_one_session_share_a_query() {
    let rig = Rig::new(Sqlite).await;
    let alice = rig.browser("alice").await;
    let mut sockets = join_all((0..40).map(|_| open(&alice, "/ws"))).await;
    let lookups = &rig.identity().metrics().lookups;

    let mut counts = Vec::new();
    for _ in 0..5 {
        let lookups_before = lookups.get();
        let decisions_before = decisions(&rig);
        flush(&rig).await;
        eventually(async || decisions(&rig) >= decisions_before + 40).await;
        join_all(sockets.iter_mut().map(echo)).await;

        let count = lookups.get() - lookups_before;
        if count == 1 {
            return;
        }
        counts.push(count);
    }
    panic!("queries in each round: {counts:?}");
}

async fn a_socket_passes_no_message_after_its_revocation(engine: Engine) {
    let rig = Rig::with(engine, &format!("{NO_LIMIT}\n{APP}")).await;
    rig.add("bob", Role::Viewer).await;
    for round in 0..10 {
        let bob = rig.browser("bob").await;
        let mut socket = connect(&bob, "/ws", None).await.unwrap();
        // In every other round, the revocation races with the socket's first decision.
        if round % 2 == 0 {
            echo(&mut socket).await;
        }
        rig.disable("bob").await;
        let _ = socket.send(Message::text("too late")).await;
        assert_closes(&mut socket).await;
        rig.enable("bob").await;
    }
    let identity = rig.identity();
    eventually(async || identity.streams.is_at_rest()).await;
}

async fn an_open_socket_keeps_its_session_from_idling(engine: Engine) {
    let rig = Rig::new(engine).await;
    let unused = rig.browser("alice").await;
    let browser = rig.browser("alice").await;
    let mut socket = open(&browser, "/ws").await;
    let alice = rig.id("alice").await;
    let store = rig.store().await;

    for _ in 0..2 {
        rig.advance(DAY * 6);
        let now = rig.identity().now();
        eventually(async || {
            rig.identity().last_uses.save().await.unwrap();
            let mut conn = store.read().await.unwrap();
            let sessions = conn.sessions_of(alice, now, DAY * 7).await.unwrap();
            sessions.iter().any(|session| session.last_seen_at == now)
        })
        .await;
    }
    echo(&mut socket).await;
    browser.get("/x").await.expect(200);
    unused.get("/x").await.expect(401);
}

#[tokio::test]
async fn a_clock_that_jumps_past_the_idle_limit_ends_the_session_for_good() {
    let rig = Rig::new(Sqlite).await;
    let browser = rig.browser("alice").await;
    let mut socket = open(&browser, "/ws").await;
    rig.advance(DAY * 8);
    assert_closes(&mut socket).await;
    browser.get("/x").await.expect(401);
}

#[tokio::test]
async fn a_stream_ends_when_its_key_expires() {
    let rig = Rig::new(Sqlite).await;
    let owner = rig.api("alice").await;
    let fields = json!({ "name": "short", "expires_in_days": 1 });
    let created = owner.call("POST /api-keys/", fields).await;
    let created = created.expect(201).json();
    let key = created["key"].as_str().unwrap();
    let script = rig.client().with("x-api-key", key);
    let mut events = script.get("/events").stream().await.into_body();
    assert!(events.frame().await.unwrap().is_ok());
    eventually(async || decisions(&rig) > 0).await;

    rig.advance(DAY);
    let last = timeout(PATIENCE, events.frame()).await.unwrap();
    assert!(last.unwrap().is_err());
}

#[tokio::test]
async fn a_guests_socket_ends_with_its_link_or_its_maker() {
    let rig = Rig::with(Sqlite, APP).await;
    rig.add("other-admin", Role::SuperAdmin).await;
    let mut socket = open(&guest(&rig).await, "/ws").await;
    rig.advance(HOUR * 2);
    assert_closes(&mut socket).await;

    // The maker's end date is set while the socket is open, and comes before the link's.
    let mut socket = open(&guest(&rig).await, "/ws").await;
    let ending = Changes {
        expires_at: Some(Some(rig.identity().now() + HOUR)),
        ..Changes::default()
    };
    rig.change("alice", ending).await;
    echo(&mut socket).await;
    rig.advance(HOUR);
    assert_closes(&mut socket).await;
}

#[tokio::test]
async fn new_rules_close_the_sockets_that_they_refuse() {
    let mut rig = Rig::with(Sqlite, &format!("{APP}{PUBLIC}")).await;
    let mut strangers = open(&rig.client(), "/open").await;
    let mut alices = open(&rig.browser("alice").await, "/open").await;
    rig.reload(APP).await;
    assert_closes(&mut strangers).await;
    echo(&mut alices).await;
}

async fn an_outage_closes_the_sockets_that_need_the_store(engine: Engine) {
    let rig = Rig::with(engine, &format!("{APP}{PUBLIC}")).await;
    let mut strangers = open(&rig.client(), "/open").await;
    let mut alices = open(&rig.browser("alice").await, "/ws").await;
    // This closes the connections to the database, and changes nothing in it.
    rig.identity().close().await;
    assert_closes(&mut alices).await;
    echo(&mut strangers).await;
}
