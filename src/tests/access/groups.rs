//! The pages of groups.

use super::*;

const GROUPS: &str = "/_doorward/admin/groups";

on_both_engines!(a_group_takes_its_members_and_ticks_through_a_renaming_and_not_past_its_end);

async fn a_group_takes_its_members_and_ticks_through_a_renaming_and_not_past_its_end(
    engine: Engine,
) {
    let rig = Rig::new(engine).await;
    let id = rig.add("bob", Role::Viewer).await.id.to_string();
    rig.add("carol", Role::Viewer).await;
    let alice = rig.browser("alice").await;
    let bob = rig.browser("bob").await;
    let name = "../a:%_\"<b>";
    join(&rig, "carol", &name.to_uppercase()).await;

    let created = confirmed(&alice, GROUPS, &[("name", name)]).await;
    let page = created.expect(303).header("location").to_owned();
    let again = confirmed(&alice, GROUPS, &[("name", name)]).await;
    assert!(again.text.contains("already in use"));
    let stranger = confirmed(&alice, &page, &[("do", "add"), ("member", "nobody")]).await;
    assert!(stranger.text.contains("No account of this organization"));
    let add = [("do", "add"), ("member", "Bob")];
    confirmed(&alice, &page, &add).await.expect(303);
    tick(&rig, Everyone, Some(Closed)).await;
    tick(&rig, group(name), Some(Read)).await;
    let shown = alice.open(&page).await.expect(200).text;
    assert!(shown.contains("1 member.") && shown.contains("may only read"));
    assert!(!shown.contains("<b>"));
    assert!(alice.open(GROUPS).await.text.contains("1 member"));

    let rename = [("do", "rename"), ("name", "kids")];
    let renamed = confirmed(&alice, &page, &rename).await.expect(303);
    alice.open(&page).await.expect(404);
    let page = renamed.header("location");
    assert_eq!(tries(&bob).await, [200, 403]);
    let remove = [("do", "remove"), ("account", &id)];
    confirmed(&alice, page, &remove).await.expect(303);
    assert_eq!(tries(&bob).await, [403, 403]);

    confirmed(&alice, page, &add).await.expect(303);
    let delete = [("do", "delete")];
    confirmed(&alice, page, &delete).await.expect(303);
    let account = rig.identity().accounts.named("bob").await.unwrap();
    assert!(account.groups.is_empty());
    join(&rig, "bob", "kids").await;
    assert_eq!(tries(&bob).await, [403, 403]);
}

#[tokio::test]
async fn a_group_is_not_changed_behind_a_rule_or_a_higher_rank() {
    let settings = "[[app]]\nname = 'default'\nupstream = 'UPSTREAM'\n\
                    [[app.rule]]\npath = '/*'\ngroups = ['ops']";
    let rig = Rig::with(Sqlite, settings).await;
    rig.add("oscar", Role::OrgAdmin).await;
    join(&rig, "alice", "ops").await;
    let page = "/_doorward/admin/groups/members?group=ops";
    let alice = rig.browser("alice").await;
    let renamed = confirmed(&alice, page, &[("do", "rename"), ("name", "x")]).await;
    assert!(renamed.text.contains("A rule or a client names this group"));

    let oscar = rig.browser("oscar").await;
    let id = rig.id("alice").await.to_string();
    for action in ["remove", "delete"] {
        let fields = [("do", action), ("account", &id)];
        confirmed(&oscar, page, &fields).await.expect(403);
    }
    alice.get("/").await.expect(200);
}
