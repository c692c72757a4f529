//! What a tick allows, for every credential, and who may set one.

use futures_util::StreamExt;
use tokio::time::timeout;

use super::*;
use crate::identity::{NewAccount, OrganizationChanges, backup};
use crate::tests::gate::streams::{PATIENCE, connect};

on_both_engines!(
    an_own_tick_comes_before_the_groups_and_those_before_everyones,
    ticks_follow_the_account_and_come_back_with_a_backup,
);

async fn an_own_tick_comes_before_the_groups_and_those_before_everyones(engine: Engine) {
    let rig = Rig::new(engine).await;
    rig.add("bob", Role::Viewer).await;
    let browser = rig.browser("bob").await;
    let api = rig.api("bob").await;
    let key = rig.key(&api, &[]).await;
    let expect = async |statuses: [u16; 2]| {
        for client in [&browser, &api, &key] {
            assert_eq!(tries(client).await, statuses);
        }
    };
    expect([200, 200]).await;
    tick(&rig, Everyone, Some(Closed)).await;
    tick(&rig, group("kids"), Some(Read)).await;
    tick(&rig, group("family"), Some(Open)).await;
    expect([403, 403]).await;
    join(&rig, "bob", "kids").await;
    expect([200, 403]).await;
    tick(&rig, Everyone, None).await;
    expect([200, 403]).await;
    join(&rig, "bob", "family").await;
    expect([200, 200]).await;

    let bob = person(&rig, "bob").await;
    tick(&rig, bob.clone(), Some(Closed)).await;
    expect([403, 403]).await;
    assert_eq!(tries(&rig.browser("alice").await).await, [200, 200]);
    tick(&rig, bob, None).await;
    expect([200, 200]).await;
}

async fn ticks_follow_the_account_and_come_back_with_a_backup(engine: Engine) {
    let mut rig = Rig::new(engine).await;
    let bob = rig.add("bob", Role::Viewer).await;
    tick(&rig, Everyone, Some(Closed)).await;
    tick(&rig, person(&rig, "bob").await, Some(Read)).await;
    let file = rig.folder.path().join("backup");
    backup::back_up(&rig.config(), &file).await.unwrap();
    rig.restore(&file).await;
    assert_eq!(tries(&rig.browser("bob").await).await, [200, 403]);

    let accounts = &rig.identity().accounts;
    accounts.delete(&operator(), bob.id).await.unwrap();
    rig.add("bob", Role::Viewer).await;
    assert_eq!(tries(&rig.browser("bob").await).await, [403, 403]);
}

#[tokio::test]
async fn a_reader_gets_no_socket_and_no_write_in_disguise() {
    let rig = Rig::new(Sqlite).await;
    let alice = rig.browser("alice").await;
    let mut socket = connect(&alice, "/ws", None).await.unwrap();
    let elsewhere = rig.second_identity().await;
    let changes = vec![(Everyone, Some(Read))];
    let app = first_app(&rig);
    let ticks = &elsewhere.ticks;
    ticks.set(&operator(), &app, changes).await.unwrap();

    let next = timeout(PATIENCE, socket.next()).await.unwrap();
    assert!(!matches!(next, Some(Ok(_))));
    assert_eq!(connect(&alice, "/ws", None).await.err(), Some(403));
    let disguised = alice.with("x-http-method-override", "DELETE");
    disguised.get("/").await.expect(403);
    alice.request("PROPFIND", "/").await.expect(200);
}

#[tokio::test]
async fn a_tick_opens_nothing_that_a_rule_closes_and_closes_no_public_path() {
    let settings = "[[app]]\nname = 'default'\nupstream = 'UPSTREAM'\n\
                    [[app.rule]]\npath = '/admin/*'\nmin_role = 'org_admin'\n\
                    [[app.rule]]\npath = '/health'\nallow = 'anyone'";
    let rig = Rig::with(Sqlite, settings).await;
    rig.add("bob", Role::Viewer).await;
    tick(&rig, Everyone, Some(Closed)).await;
    tick(&rig, person(&rig, "bob").await, Some(Open)).await;
    let bob = rig.browser("bob").await;
    bob.get("/admin/x").await.expect(403);
    let alice = rig.browser("alice").await;
    alice.get("/admin/x").await.expect(403);
    alice.get("/health").await.expect(200);
}

#[tokio::test]
async fn the_pages_set_ticks_and_an_old_page_undoes_nothing() {
    let rig = Rig::new(Sqlite).await;
    let id = rig.add("bob", Role::Viewer).await.id;
    let alice = rig.browser("alice").await;
    let bob = rig.browser("bob").await;
    let now = format!("tick:account:{id}");
    let was = format!("was:account:{id}");
    assert!(alice.open(ACCESS).await.expect(200).text.contains(&now));

    let fields = [("tick:everyone", "none"), (&now, "read"), (&was, "")];
    alice.submit(ACCESS, &fields).await.expect(200);
    assert_eq!(tries(&bob).await, [200, 200], "it asks for the password");
    confirmed(&alice, ACCESS, &fields).await.expect(303);
    assert_eq!(tries(&bob).await, [200, 403]);
    assert_eq!(tries(&alice).await, [403, 403]);
    let stale = [(now.as_str(), ""), (&was, "")];
    confirmed(&alice, ACCESS, &stale).await.expect(303);
    assert_eq!(tries(&bob).await, [200, 403]);

    let apps = format!("/_doorward/admin/users/{id}/apps");
    let page = alice.open(&apps).await.expect(200);
    assert!(page.text.contains("With no tick: may not open it"));
    let opened = [("tick:default", "open")];
    confirmed(&alice, &apps, &opened).await.expect(303);
    assert_eq!(tries(&bob).await, [200, 200]);
    confirmed(&bob, &apps, &opened).await.expect(403);

    let half_bad = [("tick:everyone", "open"), ("tick:group:kids", "none")];
    confirmed(&alice, ACCESS, &half_bad).await.expect(400);
    assert_eq!(tries(&alice).await, [403, 403]);
    let audit = alice.open("/_doorward/admin/audit").await;
    assert!(audit.text.contains("everyone: none"));
}

#[tokio::test]
async fn an_org_admin_ticks_only_their_own_apps_and_those_below_them() {
    let rig = Rig::new(Sqlite).await;
    let identity = rig.identity();
    let fields = OrganizationChanges {
        name: Some("Other".into()),
        ..Default::default()
    };
    let organizations = &identity.organizations;
    organizations
        .add(&operator(), "other", fields)
        .await
        .unwrap();
    let store = rig.store().await;
    let mut conn = store.read().await.unwrap();
    let other = conn.organization_by_slug("other").await.unwrap().unwrap();
    let new = NewAccount {
        role: Role::OrgAdmin,
        organization: Some(other.id),
        ..NewAccount::new("olga", Some(PASSWORD.into()))
    };
    identity.accounts.add(&operator(), new).await.unwrap();
    let olga = rig.browser("olga").await;
    olga.open(ACCESS).await.expect(404);
    let close = [("tick:everyone", "none")];
    confirmed(&olga, ACCESS, &close).await.expect(404);
    let first = crate::model::FIRST_ORGANIZATION;
    let groups = format!("/_doorward/admin/groups?organization={first}");
    olga.open(&groups).await.expect(404);

    rig.add("oscar", Role::OrgAdmin).await;
    let oscar = rig.browser("oscar").await;
    for (name, status) in [("alice", 403), ("olga", 403), ("oscar", 303)] {
        let field = format!("tick:account:{}", rig.id(name).await);
        let reply = confirmed(&oscar, ACCESS, &[(&field, "none")]).await;
        reply.expect(status);
    }
    oscar.open(ACCESS).await.expect(200);
    assert_eq!(tries(&rig.browser("alice").await).await, [200, 200]);
}

#[tokio::test]
async fn a_confined_reader_cannot_switch_the_apps_sign_in_off() {
    let rig = Rig::with_dialect(Sqlite, "dumb").await;
    rig.add("alice", Role::SuperAdmin).await;
    rig.add("bob", Role::Viewer).await;
    let confined = Changes {
        confined_to: Some(first_app(&rig).name),
        ..Changes::default()
    };
    rig.change("bob", confined).await;
    let credentials = json!({ "username": "bob", "password": PASSWORD });
    let remote = rig.remote();
    let tokens = remote.send("POST /api/auth/login", credentials).await;
    let bob = remote.bearer(&tokens.expect(200).json()["access_token"]);

    tick(&rig, Everyone, Some(Read)).await;
    bob.post("/api/auth/disable").await.expect(403);
    tick(&rig, Everyone, None).await;
    bob.post("/api/auth/disable").await.expect(200);
}

#[tokio::test]
async fn the_tester_names_the_tick_that_decides_at_a_wildcard_host() {
    let settings = "[[app]]\nname = 'lab'\nhost = '*.lab.lan'\nupstream = 'UPSTREAM'";
    let rig = Rig::with(Sqlite, settings).await;
    rig.add("bob", Role::Viewer).await;
    join(&rig, "bob", "kids").await;
    tick(&rig, Everyone, Some(Closed)).await;
    tick(&rig, group("kids"), Some(Read)).await;
    let alice = rig.client().with("host", "one.lab.lan");
    alice.sign_in("alice", PASSWORD).await.expect(303);
    for (query, texts) in [
        ("user=bob", [">Allowed<", "the tick of the group kids"]),
        ("user=bob&method=PUT", [">Refused<", "may only read"]),
        ("user=alice", [">Refused<", "setting for everyone"]),
        ("", ["asked to sign in", "May open it: bob<"]),
    ] {
        let target = format!("/_doorward/admin/apps?url=http://two.lab.lan/&{query}");
        let page = alice.open(&target).await.expect(200);
        for text in texts {
            assert!(page.text.contains(text), "{query}: {}", page.text);
        }
    }
}
