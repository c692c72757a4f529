//! The events that change or end access: what people, admins and the operator do.

use std::path::PathBuf;

use super::apps::{APPS, CODEX_LB, PLAIN, PUBLIC_URL, SIGN_IN_HOST, settings};
use super::check::assert_answer;
use super::credential::{Credential, Kind};
use super::reference::{GrantKind, Person, Status};
use super::world::{IMPORTED, SHARED, World};
use crate::identity::backup;
use crate::model::TickLevel;
use crate::tests::prelude::*;
use crate::tests::support::authenticator::Authenticator;
use crate::web::cookies::CSRF;

impl World {
    /// Most sign-out routes answer alike whether or not there was a session, so the replay
    /// afterwards is the check.
    pub async fn sign_out(&mut self, credential: &Credential) -> Option<()> {
        let client = self.holder(credential);
        let request = match (&self.model.grants[credential.grant].kind, credential.kind) {
            (GrantKind::Key { id, .. }, _) => self
                .at_sign_in_host(credential)
                .call(&format!("DELETE /api-keys/{id}"), Value::Null),
            (GrantKind::Browser | GrantKind::Dumb, _) => client.submit("/_doorward/logout", &[]),
            (GrantKind::Api, Kind::ApiToken) => client.call("POST /auth/logout", Value::Null),
            (GrantKind::Api, _) => {
                client.set_cookie(CSRF, "token");
                client
                    .post("/api/v1/auth/logout")
                    .header("x-csrf-token", "token")
            }
            (GrantKind::Dotnify, _) => client.post("/api/auth/logout"),
            (GrantKind::CodexLb, _) => client.post("/api/dashboard-auth/logout"),
            (GrantKind::MeshDash, _) => client.get("/logout"),
            (GrantKind::Client, _) => return self.revoke(credential).await,
        };
        request.await;
        if !self.model.is_live(credential) {
            return None;
        }
        self.model.end_family(credential.grant);
        Some(())
    }

    pub async fn sign_out_everywhere(&mut self, credential: &Credential) -> Option<()> {
        let reply = self
            .at_sign_in_host(credential)
            .call("POST /auth/logout-all", Value::Null)
            .await;
        let owner = self.check_management(credential, &reply)?;
        self.model.end_sessions_and_keys(owner);
        Some(())
    }

    pub async fn change_password(&mut self, credential: &Credential) -> Option<()> {
        let password = self.new_password();
        let current = &self.model.owner(credential).password;
        let change = json!({ "current_password": current, "new_password": password });
        let reply = self
            .at_sign_in_host(credential)
            .call("POST /auth/password", change)
            .await;
        let owner = self.check_management(credential, &reply)?;
        self.model.people[owner].password = password;
        self.model.end_sessions_and_keys(owner);
        Some(())
    }

    pub async fn change_shared_password(&mut self, cookie: &Credential) -> Option<()> {
        let password = self.new_password();
        let current = &self.model.people[SHARED].password;
        let change = json!({ "currentPassword": current, "newPassword": password });
        let reply = self
            .holder(cookie)
            .send("POST /api/dashboard-auth/password/change", change)
            .await;
        let is_live = self.model.is_live(cookie);
        assert_answer(&reply, is_live, &cookie.to_string());
        if !is_live {
            return None;
        }
        self.model.people[SHARED].password = password;
        self.model.end_sessions(SHARED, Some(cookie.grant));
        Some(())
    }

    pub async fn add_passkey(&mut self, token: &Credential) -> Option<()> {
        let person = self.model.owner(token);
        if person.passkey.is_some() {
            return None;
        }
        let confirmation = json!({ "password": person.password });
        let begun = self
            .holder(token)
            .call("POST /auth/passkeys/options", confirmation)
            .await;
        let owner = self.check_management(token, &begun)?;
        let challenge = begun.json();
        let (authenticator, credential) = Authenticator::create(PUBLIC_URL, &challenge["options"]);
        let answer =
            json!({ "name": "laptop", "ticket": challenge["ticket"], "credential": credential });
        let added = self
            .holder(token)
            .call("POST /auth/passkeys", answer)
            .await
            .expect(201)
            .json();
        self.model.people[owner].authenticator = Some(authenticator.into());
        self.model.people[owner].passkey = Some(added["id"].as_str().unwrap().into());
        self.model.end_sessions(owner, Some(token.grant));
        Some(())
    }

    pub async fn remove_passkey(&mut self, token: &Credential) -> Option<()> {
        let person = self.model.owner(token);
        let route = format!("POST /auth/passkeys/{}/remove", person.passkey.as_ref()?);
        let reply = self
            .holder(token)
            .call(&route, json!({ "password": person.password }))
            .await;
        let owner = self.check_management(token, &reply)?;
        self.model.people[owner].passkey = None;
        self.model.end_sessions(owner, Some(token.grant));
        Some(())
    }

    /// Lists the owner's keys, writes to an app and opens a socket. A key with read scopes may do
    /// none of these.
    pub async fn overreach(&mut self, key: &Credential) -> Option<()> {
        let is_live = self.model.is_live(key);
        let has_no_scopes = key.kind == Kind::Key;
        let listed = self
            .at_sign_in_host(key)
            .call("GET /api-keys/", Value::Null)
            .await;
        assert_answer(
            &listed,
            is_live && has_no_scopes,
            &format!("the {key} lists keys"),
        );

        let is_ticked_to_write = self.model.owner(key).tick == TickLevel::Open;
        let may_write = self.is_allowed(key, PLAIN) && has_no_scopes && is_ticked_to_write;
        let client = key.carried_by(self.at(PLAIN));
        let written = client.post("/anything").await;
        assert_answer(&written, may_write, &format!("the {key} writes"));

        let handshake = client
            .get("/socket")
            .header("connection", "upgrade")
            .header("upgrade", "websocket")
            .header("sec-websocket-version", "13")
            .header("sec-websocket-key", "AAAAAAAAAAAAAAAAAAAAAA==");
        let status = handshake.stream().await.status();
        assert_eq!(
            status == 101,
            may_write,
            "the {key} opens a socket: {status}"
        );
        is_live.then_some(())
    }

    pub async fn admin_signs_out(&mut self, owner: usize) {
        let id = self.rig.id(self.model.people[owner].name).await;
        let admin = self.admin().await;
        let route = format!("POST /users/{id}/logout-all");
        admin.call(&route, Value::Null).await.expect(200);
        self.model.end_sessions_and_keys(owner);
    }

    pub async fn change_role(&mut self, owner: usize) {
        let person = &mut self.model.people[owner];
        person.role = if person.role == Role::Viewer {
            Role::Operator
        } else {
            Role::Viewer
        };
        let changes = Changes {
            role: Some(person.role),
            ..Changes::default()
        };
        self.rig.change(person.name, changes).await;
        self.model.end_sessions(owner, None);
    }

    /// Sessions end. Keys are only refused while their owner is disabled.
    pub async fn disable(&mut self, owner: usize) {
        let person = &mut self.model.people[owner];
        self.rig.disable(person.name).await;
        person.status = Status::Disabled;
        self.model.end_sessions(owner, None);
    }

    pub async fn enable(&mut self, owner: usize) {
        let person = &mut self.model.people[owner];
        let changes = Changes {
            disabled: Some(false),
            expires_at: Some(None),
            ..Changes::default()
        };
        self.rig.change(person.name, changes).await;
        person.status = Status::Active;
    }

    pub async fn delete(&mut self, owner: usize) {
        let person = &mut self.model.people[owner];
        let id = self.rig.id(person.name).await;
        let accounts = &self.rig.identity().accounts;
        accounts.delete(&operator(), id).await.unwrap();
        person.status = Status::Deleted;
        person.passkey = None;
        self.model.end_sessions_and_keys(owner);
    }

    /// A new account under a deleted account's name. The person still has the old authenticator.
    pub async fn recreate(&mut self, owner: usize) {
        let Person {
            name,
            authenticator,
            ..
        } = self.model.people[owner].clone();
        self.rig.add(name, Role::Viewer).await;
        self.unlock(name).await;
        self.model.people[owner] = Person {
            authenticator,
            ..Person::new(name)
        };
    }

    pub async fn switch_provider(&mut self) {
        self.model.provider_is_active = !self.model.provider_is_active;
        let status = if self.model.provider_is_active {
            "active"
        } else {
            "inactive"
        };
        let route = format!("PATCH /auth/sso/providers/{}", self.provider_id);
        let admin = self.admin().await;
        admin
            .call(&route, json!({ "status": status }))
            .await
            .expect(200);
    }

    /// Closes a random app to viewers, or opens it again if it is the closed one.
    pub async fn reload(&mut self) {
        let app = self.rng.choice(APPS);
        self.restricted_app = if app == self.restricted_app {
            None
        } else {
            app
        };
        println!("    closing {:?} to viewers", self.restricted_app);
        self.rig.reload(&settings(self.restricted_app)).await;
    }

    /// A repeated import brings back no account and no password, so the model does not change, and
    /// must still predict both sign-ins.
    pub async fn import_again(&mut self) {
        assert_eq!(self.import().await, 0, "a repeated import made an account");
        self.sign_in_to_api(IMPORTED).await;
        self.sign_in_at_dialect(SHARED, CODEX_LB).await;
    }

    pub async fn back_up(&mut self) {
        // The server does this every few seconds.
        self.rig.identity().last_uses.save().await.unwrap();
        backup::back_up(&self.rig.config(), &self.backup_file())
            .await
            .unwrap();
        self.backup = Some(self.model.clone());
    }

    pub async fn restore(&mut self) -> Option<()> {
        self.model.restore(self.backup.as_ref()?);
        let file = self.backup_file();
        self.rig.restore(&file).await;
        Some(())
    }

    fn backup_file(&self) -> PathBuf {
        self.rig.folder.path().join("backup")
    }

    fn new_password(&mut self) -> String {
        format!("{PASSWORD}-{}", self.rng.u32(..))
    }

    fn at_sign_in_host(&self, credential: &Credential) -> Client {
        credential.carried_by(self.at(SIGN_IN_HOST))
    }

    /// Checks the reply of a route that only the API's own live token may use. Returns the owner if
    /// the credential is such a token.
    #[track_caller]
    fn check_management(&self, credential: &Credential, reply: &Reply) -> Option<usize> {
        let may_manage = credential.kind == Kind::ApiToken && self.model.is_live(credential);
        assert_answer(
            reply,
            may_manage,
            &format!("the {credential} manages its account"),
        );
        may_manage.then_some(self.model.grants[credential.grant].owner)
    }
}
