//! Refreshes of different accounts overlap on PostgreSQL. All that the write lock guards still
//! holds, there and on SQLite.

use std::collections::BTreeSet;

use sqlx::{Connection, Executor, PgConnection};
use tokio::task::JoinHandle;
use uuid::Uuid;

use crate::model::Session;
use crate::store::{Lock, Setting, Store};
use crate::tests::prelude::*;
use crate::tests::support::client::Request;
use crate::tests::support::openid::OpenId;
use crate::tests::support::relying_party::RelyingParty;

on_both_engines!(
    each_token_has_one_winner_across_nodes_and_the_log_has_no_gap,
    sessions_of_one_account_refresh_side_by_side,
    a_grant_refreshes_beside_its_siblings_and_ends_with_its_parent,
    no_refresh_outlives_a_revocation_that_it_raced,
    thefts_at_several_accounts_each_end_their_own_grant,
);

const NAMES: [&str; 4] = ["ann", "bob", "cat", "dan"];
const PAST_RACE_WINDOW: Duration = Duration::from_secs(31);

async fn add_people(rig: &Rig) {
    for name in NAMES {
        rig.add(name, Role::Viewer).await;
    }
}

fn refresh(node: &Client, pair: &Value) -> Request {
    let body = json!({ "refresh_token": pair["refresh_token"] });
    Client::new(node.address).call("POST /auth/refresh", body)
}

async fn at_once(requests: impl IntoIterator<Item = Request>) -> Vec<Reply> {
    join_all(requests.into_iter().map(Request::into_future)).await
}

/// The bodies of requests that must all succeed.
async fn all_succeed(requests: impl IntoIterator<Item = Request>) -> Vec<Value> {
    let replies = at_once(requests).await;
    let body = |reply: Reply| reply.expect(200).json();
    replies.into_iter().map(body).collect()
}

async fn last_change(store: &Store) -> usize {
    let sql = "SELECT CAST(last AS TEXT) AS t FROM change_counter";
    store.texts(sql).await[0].parse().unwrap()
}

async fn each_token_has_one_winner_across_nodes_and_the_log_has_no_gap(engine: Engine) {
    const ROUNDS: usize = 5;
    let rig = Rig::with(engine, NO_LIMIT).await;
    add_people(&rig).await;
    let nodes = [rig.client(), rig.second_node().await];
    let mut pairs = join_all(NAMES.map(|name| rig.login(name))).await;
    let store = rig.store().await;
    let before = last_change(&store).await;

    for _ in 0..ROUNDS {
        let races = pairs.iter().map(|pair| {
            let tries = nodes.iter().cycle().take(4);
            at_once(tries.map(move |node| refresh(node, pair)))
        });
        let outcomes = join_all(races).await;
        pairs.clear();
        for replies in outcomes {
            assert_eq!(Reply::count(&replies, 200), 1);
            assert_eq!(Reply::count(&replies, 401), 3);
            let winner = replies.iter().find(|reply| reply.status == 200);
            pairs.push(winner.unwrap().json());
        }
    }

    let last = last_change(&store).await;
    assert_eq!(last - before, ROUNDS * NAMES.len());
    let sql = "SELECT CAST(number AS TEXT) AS t FROM changes";
    let logged = BTreeSet::from_iter(store.texts(sql).await);
    assert!((before + 1..=last).all(|number| logged.contains(&number.to_string())));
}

async fn sessions_of_one_account_refresh_side_by_side(engine: Engine) {
    let rig = Rig::with(engine, NO_LIMIT).await;
    let node = rig.client();
    let mut pairs = Vec::new();
    for _ in 0..8 {
        pairs.push(rig.login("alice").await);
    }
    for _ in 0..3 {
        pairs = all_succeed(pairs.iter().map(|pair| refresh(&node, pair))).await;
    }
    let sql = "SELECT CAST(generation AS TEXT) AS t FROM sessions";
    assert_eq!(rig.store().await.texts(sql).await, ["3"; 8]);
}

async fn a_grant_refreshes_beside_its_siblings_and_ends_with_its_parent(engine: Engine) {
    let op = OpenId::new(engine).await;
    let wiki = op.wiki();
    let browser = op.browser("alice").await;
    let mut grants = Vec::new();
    for _ in 0..4 {
        grants.push(wiki.sign_in(&browser, &[]).await);
    }
    // Each refresh writes the use of the one parent, which would otherwise idle out.
    for _ in 0..3 {
        op.rig.advance(DAY * 5);
        grants = all_succeed(grants.iter().map(|tokens| wiki.refresh(tokens))).await;
    }

    let refreshes = at_once(grants.iter().map(|tokens| wiki.refresh(tokens)));
    let logout = browser.submit("/_doorward/logout", &[]).into_future();
    let (replies, logged_out) = tokio::join!(refreshes, logout);
    logged_out.expect(303);
    for reply in replies {
        if reply.status != 200 {
            reply.expect(400);
            continue;
        }
        wiki.userinfo(&reply.json()).await.expect(401);
        wiki.refresh(&reply.json()).await.expect(400);
    }
}

async fn no_refresh_outlives_a_revocation_that_it_raced(engine: Engine) {
    let rig = Rig::with(engine, NO_LIMIT).await;
    let node = rig.client();
    for event in ["logout", "logout-all", "disable", "delete", "theft"] {
        let id = rig.add(event, Role::Viewer).await.id;
        let stolen = rig.login(event).await;
        let first = refresh(&node, &stolen).await.expect(200).json();
        let api = rig.client().bearer(&first["access_token"]);
        let root = rig.api("alice").await;
        rig.advance(PAST_RACE_WINDOW);

        let keep_refreshing = async {
            let mut pair = first.clone();
            for _ in 0..4 {
                let reply = refresh(&node, &pair).await;
                if reply.status != 200 {
                    reply.expect(401);
                    break;
                }
                pair = reply.json();
            }
            pair
        };
        let revoke = async {
            match event {
                "disable" => rig.disable(event).await,
                "delete" => assert_eq!(root.status(&format!("DELETE /users/{id}")).await, 204),
                "theft" => assert_eq!(refresh(&node, &stolen).await.status, 401),
                _ => assert_eq!(api.status(&format!("POST /auth/{event}")).await, 200),
            }
        };
        let (last, ()) = tokio::join!(keep_refreshing, revoke);

        let api = rig.client().bearer(&last["access_token"]);
        assert_eq!(api.status("GET /api-keys").await, 401, "{event}");
        assert_eq!(refresh(&node, &last).await.status, 401, "{event}");
    }
}

/// An `offline_access` grant for each of [`NAMES`].
async fn grants_of_people(op: &OpenId, client: &RelyingParty) -> Vec<Value> {
    add_people(&op.rig).await;
    let mut grants = Vec::new();
    for name in NAMES {
        let browser = op.browser(name).await;
        let scope = [("scope", "openid offline_access")];
        grants.push(client.sign_in(&browser, &scope).await);
    }
    grants
}

async fn thefts_at_several_accounts_each_end_their_own_grant(engine: Engine) {
    let op = OpenId::new(engine).await;
    let wiki = op.wiki();
    let stolen = grants_of_people(&op, &wiki).await;
    let current = all_succeed(stolen.iter().map(|tokens| wiki.refresh(tokens))).await;
    op.rig.advance(PAST_RACE_WINDOW);

    // Each thief comes twice. The first account has none.
    let thieves = stolen[1..].iter().chain(&stolen[1..]);
    let presented = current[..1].iter().chain(thieves);
    let replies = at_once(presented.map(|tokens| wiki.refresh(tokens))).await;
    assert_eq!(Reply::count(&replies, 400), 6);
    wiki.refresh(&replies[0].json()).await.expect(200);
    for tokens in &current[1..] {
        wiki.refresh(tokens).await.expect(400);
    }
    let sql = "SELECT username AS t FROM audit WHERE action = 'refresh_token_reused' ORDER BY t";
    assert_eq!(op.rig.store().await.texts(sql).await, NAMES[1..]);
}

/// For the tests that hold a lock, as another node would, while the server is asked to write.
struct Contest {
    rig: Rig,
    store: Store,
    /// Ann's tokens, and their session.
    pair: Value,
    session: Session,
}

impl Contest {
    async fn new() -> Self {
        let rig = Rig::with(Engine::Postgres, NO_LIMIT).await;
        add_people(&rig).await;
        let pair = rig.login("ann").await;
        let store = rig.store().await;
        let ids = store.texts("SELECT id AS t FROM sessions").await;
        let id: Uuid = ids[0].parse().unwrap();
        let mut conn = store.read().await.unwrap();
        let session = conn.session(id).await.unwrap().unwrap();
        drop(conn);
        Self {
            rig,
            store,
            pair,
            session,
        }
    }

    fn ann(&self) -> Lock {
        Lock::AccountOfSession(self.session.id)
    }

    /// Sends the request, and returns once the database shows that it waits for a lock.
    async fn start_blocked(&self, request: Request) -> JoinHandle<Reply> {
        let sql = "SELECT mode AS t FROM pg_locks WHERE NOT granted AND pid IN
                       (SELECT pid FROM pg_locks
                        WHERE locktype = 'advisory' AND objid = 'change_counter'::regclass)";
        let reply = tokio::spawn(request.into_future());
        eventually(async || !self.store.texts(sql).await.is_empty()).await;
        reply
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn another_account_refreshes_while_one_is_locked() {
    let op = OpenId::new(Engine::Postgres).await;
    let wiki = op.wiki();
    let grants = grants_of_people(&op, &wiki).await;
    let login = json!({ "login": "bob", "password": PASSWORD });
    let pair = op.visitor().call("POST /auth/login", login).await.json();
    let store = op.rig.store().await;
    let sql = "SELECT sessions.id AS t FROM sessions JOIN accounts ON accounts.id = account_id
               WHERE username = 'ann'";
    let session = store.texts(sql).await[0].parse().unwrap();

    let lock = Lock::AccountOfSession(session);
    let held = store.write_under(lock).await.unwrap();
    let native = op.visitor().call("POST /auth/refresh", pair);
    all_succeed([native, wiki.refresh(&grants[2])]).await;
    // Had they waited for this transaction, the database would have ended it for stalling.
    held.commit().await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_refresh_waits_for_one_of_its_account_and_sees_what_that_wrote() {
    let contest = Contest::new().await;
    let mut held = contest.store.write_under(contest.ann()).await.unwrap();
    let request = refresh(&contest.rig.client(), &contest.pair);
    let reply = contest.start_blocked(request).await;

    let mut rotated = contest.session.clone();
    rotated.generation += 1;
    held.save_renewal(&rotated).await.unwrap();
    held.commit().await.unwrap();
    reply.await.unwrap().expect(401);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn any_other_write_waits_for_a_refresh() {
    let contest = Contest::new().await;
    let bob = contest.rig.api("bob").await;
    let mut held = contest.store.write_under(contest.ann()).await.unwrap();
    let request = bob.call("POST /auth/logout", Value::Null);
    let reply = contest.start_blocked(request).await;

    // The one that waits holds nothing that the refresh needs to finish.
    held.save_renewal(&contest.session).await.unwrap();
    held.commit().await.unwrap();
    reply.await.unwrap().expect(200);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_refresh_waits_for_any_other_write_and_sees_what_that_wrote() {
    for (event, status) in [("logout", 401), ("disable", 401), ("rotate-key", 503)] {
        let contest = Contest::new().await;
        let mut ann = contest.rig.identity().accounts.named("ann").await.unwrap();
        let mut held = contest.store.write().await.unwrap();
        let request = refresh(&contest.rig.client(), &contest.pair);
        let reply = contest.start_blocked(request).await;

        ann.disabled = true;
        let written = match event {
            "logout" => held.revoke_session(&contest.session).await,
            "disable" => held.save_account(&ann).await,
            _ => held.set(Setting::KeyFingerprint, "another").await,
        };
        written.unwrap();
        held.commit().await.unwrap();
        assert_eq!(reply.await.unwrap().status, status, "{event}");
    }
}

/// Otherwise the waiting refreshes of a paused node would each get the row in turn, and each stall
/// all writes anew.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_refresh_that_is_held_up_begins_again_under_the_whole_lock() {
    let op = OpenId::new(Engine::Postgres).await;
    let wiki = op.wiki();
    let grant = wiki.sign_in(&op.browser("alice").await, &[]).await;
    let login = json!({ "login": "alice", "password": PASSWORD });
    let pair = op.visitor().call("POST /auth/login", login).await.json();
    let store = op.rig.store().await;
    let url = op.rig.config().database_url.unwrap();
    let mut stalled = PgConnection::connect(url.expose()).await.unwrap();
    let whole_lock = "SELECT mode AS t FROM pg_locks WHERE locktype = 'advisory'
                      AND objid = 'change_counter'::regclass AND mode = 'ExclusiveLock'";

    let native = op.visitor().call("POST /auth/refresh", pair);
    for request in [native, wiki.refresh(&grant)] {
        let stall = "BEGIN; SELECT last FROM change_counter FOR UPDATE";
        stalled.execute(stall).await.unwrap();
        let reply = tokio::spawn(request.into_future());
        eventually(async || !store.texts(whole_lock).await.is_empty()).await;
        stalled.execute("COMMIT").await.unwrap();
        reply.await.unwrap().expect(200);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn installs_that_share_a_database_do_not_share_the_lock() {
    let first = Contest::new().await;
    let second = Contest::new().await;
    let held = first.store.write().await.unwrap();
    second.rig.login("bob").await;
    held.commit().await.unwrap();
}
