//! Doorward's own pages, against a script of the app that shares their origin.

use super::prelude::*;

/// An app's script has the browser's cookies and can read the form's token, but does not know the
/// password.
#[tokio::test]
async fn a_script_of_the_app_can_change_no_credential_and_no_other_account() {
    let rig = Rig::new(Sqlite).await;
    let user = format!("/admin/users/{}", rig.add("bob", Role::Viewer).await.id);
    let browser = rig.browser("alice").await;
    let organization = format!("/admin/organizations/{}", crate::model::FIRST_ORGANIZATION);
    let changes = async || {
        rig.store()
            .await
            .texts("SELECT action AS t FROM audit WHERE action <> 'sign_in_failed'")
            .await
    };
    let before = changes().await;
    for (path, actions) in [
        (
            "/account/security",
            "password begin-totp disable-totp renew-codes begin-passkey remove-passkey link-oidc \
             link-ldap unlink",
        ),
        ("/account/keys", "create"),
        ("/account/sessions", "all"),
        ("/admin/users/new", "invite"),
        (
            &user,
            "save enable disable unlock unlink reset-link reset-mfa end-sessions delete",
        ),
        ("/admin/organizations", "create"),
        (&organization, "save suspend resume delete"),
        ("/admin/providers/oidc", "save"),
        ("/admin/clients/-", "create"),
    ] {
        for action in actions.split(' ') {
            let fields = [
                ("do", action),
                ("sure", "yes"),
                ("scope", ""),
                ("name", "n"),
                ("slug", "n"),
                ("username", "n"),
                ("role", "viewer"),
                ("new_password", PASSWORD),
                ("current_password", ""),
            ];
            let reply = browser.submit(&format!("/_doorward{path}"), &fields).await;
            assert!(
                reply.status == 400 && reply.text.contains("password is incorrect"),
                "{path} {action}: {}",
                reply.status
            );
            rig.advance(MINUTE);
            rig.store().await.run("DELETE FROM failures").await;
        }
    }
    assert_eq!(changes().await, before);
    browser
        .get("/_doorward/admin/audit.csv")
        .header("sec-fetch-mode", "cors")
        .await
        .expect(403);
}
