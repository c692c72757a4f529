//! An import that is repeated brings back nothing that was deleted or switched off.

use uuid::Uuid;

use crate::dialects::sources::Format;
use crate::identity::backends::StoreName;
use crate::identity::{Import, ImportPlan, ImportedAccount};
use crate::model::{Organization, Timestamp};
use crate::tests::prelude::*;

on_both_engines!(
    a_deleted_organization_stays_deleted,
    a_deleted_account_stays_deleted_under_a_new_name
);

/// Returns how many accounts were taken.
async fn import(
    rig: &Rig,
    organizations: &[&Organization],
    accounts: Vec<ImportedAccount>,
) -> usize {
    let mut import = Import {
        accounts,
        organizations: organizations.iter().copied().cloned().collect(),
        store: Some(StoreName::of_file("test", &rig.folder.path().join("users"))),
        ..Import::default()
    };
    let mut app = rig.config().apps[0].clone();
    // As the command does for a product with a shared password.
    app.dialect = "codex-lb".parse::<Format>().unwrap().profile();
    let plan = ImportPlan {
        dry_run: false,
        skip_bad: false,
        admin: None,
        app: &app,
        confine: false,
    };
    assert!(
        rig.identity()
            .importer
            .import(&mut import, &plan)
            .await
            .unwrap(),
        "{:?}",
        import.problems
    );
    import.taken
}

fn imported(name: &str) -> ImportedAccount {
    ImportedAccount::new("row 1".into(), name, None)
}

fn member(name: &str, organization: &Organization) -> Vec<ImportedAccount> {
    let mut new = imported(name);
    new.account.organization = Some(organization.id);
    vec![new]
}

async fn organization_of(rig: &Rig, name: &str) -> Option<Uuid> {
    rig.identity()
        .accounts
        .named(name)
        .await
        .unwrap()
        .organization
}

async fn a_deleted_organization_stays_deleted(engine: Engine) {
    let rig = Rig::new(engine).await;
    let [one, two] = ["one", "two"].map(|slug| Organization::new(slug, slug, Timestamp::default()));
    import(&rig, &[&one, &two], member("ann", &one)).await;
    assert_eq!(organization_of(&rig, "ann").await, Some(one.id));
    rig.identity()
        .organizations
        .delete(&operator(), one.id)
        .await
        .unwrap();

    let renamed = Organization {
        slug: "renamed".into(),
        ..one.clone()
    };
    let namesake = Organization::new("one", "one", Timestamp::default());
    for (name, source) in [
        ("beside", vec![&one, &two]),
        ("alone", vec![&renamed]),
        ("namesake", vec![&namesake]),
    ] {
        import(&rig, &source, member(name, source[0])).await;
        assert_eq!(organization_of(&rig, name).await, None, "{name}");
    }
    let live = rig
        .store()
        .await
        .texts("SELECT slug AS t FROM organizations WHERE NOT deleted ORDER BY slug")
        .await;
    assert_eq!(live, ["default", "two"]);
}

#[tokio::test]
async fn an_organization_that_is_off_in_the_source_joins_none_that_is_on() {
    let rig = Rig::new(Sqlite).await;
    let off = Organization {
        active: false,
        ..Organization::new("default", "Off", Timestamp::default())
    };
    import(&rig, &[&off], member("ann", &off)).await;
    assert_eq!(organization_of(&rig, "ann").await, None);
}

async fn a_deleted_account_stays_deleted_under_a_new_name(engine: Engine) {
    let rig = Rig::new(engine).await;
    let id = Uuid::new_v4();
    let source = |suffix: &str| {
        vec![
            ImportedAccount {
                id: Some(id),
                ..imported(&format!("ann{suffix}"))
            },
            ImportedAccount {
                row_id: Some("7".into()),
                ..imported(&format!("bob{suffix}"))
            },
            ImportedAccount {
                shared: true,
                ..imported("the shared password")
            },
        ]
    };
    assert_eq!(import(&rig, &[], source("")).await, 3);
    assert_eq!(import(&rig, &[], source("-renamed")).await, 0);
    for name in ["ann", "bob", "codex-lb"] {
        let id = rig.id(name).await;
        rig.identity()
            .accounts
            .delete(&operator(), id)
            .await
            .unwrap();
    }
    // Neither of these is kept for ever.
    rig.store().await.run("DELETE FROM backend_links").await;
    rig.store().await.run("DELETE FROM audit").await;
    assert_eq!(import(&rig, &[], source("-renamed")).await, 0);
}
