//! Which email addresses count as verified.

use crate::tests::prelude::*;

#[tokio::test]
async fn sending_an_unverified_address_back_leaves_it_unverified() {
    let rig = Rig::new(Sqlite).await;
    let mut bob = rig.add("bob", Role::Viewer).await;
    bob.email_verified = false;
    let store = rig.store().await;
    let mut tx = store.write().await.unwrap();
    tx.save_account(&bob).await.unwrap();
    tx.commit().await.unwrap();

    let admin = rig.api("alice").await;
    let route = format!("PATCH /users/{}", bob.id);
    for (email, is_verified) in [("bob@example.com", false), ("robert@example.com", true)] {
        let reply = admin.call(&route, json!({ "email": email })).await;
        assert_eq!(reply.expect(200).json()["is_verified"], is_verified);
    }
}
