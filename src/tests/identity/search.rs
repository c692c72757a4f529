//! Searching and walking through the accounts.

use futures_util::TryStreamExt;

use crate::identity::AccountFilter;
use crate::model::{Account, Paging, Timestamp, name_key};
use crate::tests::prelude::*;

on_both_engines!(
    each_page_of_a_search_is_what_a_plain_scan_finds,
    a_walk_meets_each_account_once_across_batches,
);

fn text(rng: &mut fastrand::Rng, length: usize) -> String {
    const LETTERS: [char; 8] = ['a', 'A', 'b', 'Ü', 'ß', '%', '_', '!'];
    (0..length).map(|_| LETTERS[rng.usize(..8)]).collect()
}

async fn save(rig: &Rig, accounts: &[Account]) {
    let store = rig.store().await;
    let mut staging = store.staging().await.unwrap();
    for batch in accounts.chunks(200) {
        let batch: Vec<&Account> = batch.iter().collect();
        staging.add_accounts(&batch).await.unwrap();
    }
    staging.lock().await.unwrap();
    let tx = staging.publish().await.unwrap();
    tx.commit().await.unwrap();
}

fn matches(account: &Account, search: &str) -> bool {
    let names = [
        Some(&account.username),
        account.email.as_ref(),
        account.full_name.as_ref(),
    ];
    let holds_it = |name: &String| name_key(name).contains(&name_key(search));
    names.into_iter().flatten().any(holds_it)
}

async fn each_page_of_a_search_is_what_a_plain_scan_finds(engine: Engine) {
    let rig = Rig::new(engine).await;
    let alice = rig.identity().accounts.named("alice").await.unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut accounts = Vec::new();
    for number in 0..40 {
        let email = format!("{number}@{}", text(&mut rng, 3));
        let full_name = text(&mut rng, 3);
        accounts.push(Account {
            id: uuid::Uuid::from_u128(rng.u128(..)),
            username: format!("{number}-{}", text(&mut rng, 3)),
            email: rng.bool().then_some(email),
            full_name: rng.bool().then_some(full_name),
            organization: alice.organization.filter(|_| rng.bool()),
            created_at: Timestamp(rng.i64(0..4)),
            ..alice.clone()
        });
    }
    save(&rig, &accounts).await;
    accounts.push(alice.clone());
    accounts.sort_by_key(|account| std::cmp::Reverse((account.created_at.0, account.id)));

    let across_names = ["alice\nalice", "alice\0alice", "alicealice", "alice alice"];
    let mut searches: Vec<String> = across_names.map(String::from).into();
    searches.extend((0..12).map(|number| text(&mut rng, number % 3)));
    for search in searches {
        for organization in [None, alice.organization] {
            let expected: Vec<_> = accounts
                .iter()
                .filter(|account| organization.is_none() || account.organization == organization)
                .filter(|account| matches(account, &search))
                .map(|account| account.id)
                .collect();
            let size = rng.usize(3..8);
            let mut listed = Vec::new();
            for page in 1..=expected.len().div_ceil(size) + 2 {
                let filter = AccountFilter {
                    search: Some(search.clone()),
                    organization,
                };
                let paging = Paging {
                    page: page as i64,
                    size: size as i64,
                };
                let admin = operator();
                let found = rig.identity().accounts.list(&admin, filter, paging);
                let found = found.await.unwrap();
                assert_eq!(found.total, expected.len() as i64, "{search:?} {page}");
                listed.extend(found.items.iter().map(|account| account.id));
            }
            assert_eq!(listed, expected, "{search:?}");
        }
    }
}

async fn a_walk_meets_each_account_once_across_batches(engine: Engine) {
    let rig = Rig::new(engine).await;
    let alice = rig.identity().accounts.named("alice").await.unwrap();
    let name = |number: usize| format!("User{number:04}");
    let account = |number| Account {
        id: uuid::Uuid::new_v4(),
        username: name(number),
        email: None,
        ..alice.clone()
    };
    let accounts: Vec<_> = (0..1200).rev().map(account).collect();
    save(&rig, &accounts).await;

    let walk = rig.identity().accounts.all();
    let names = walk.map_ok(|account| account.username);
    let names: Vec<String> = names.try_collect().await.unwrap();
    let mut expected = vec!["alice".to_owned()];
    expected.extend((0..1200).map(name));
    assert_eq!(names, expected);
}
