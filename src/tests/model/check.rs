//! Replays credentials, and compares the server's answers with the model.

use super::apps::{PLAIN, SIGN_IN_HOST};
use super::credential::{Credential, Kind};
use super::reference::Standing;
use super::world::World;
use crate::model::TickLevel;
use crate::tests::prelude::*;
use crate::tests::support::relying_party::oauth_error;

/// How many credentials are kept for replay.
const MOST_LIVE: usize = 14;
const MOST_ENDED: usize = 4;

impl World {
    pub async fn check_all(&mut self) {
        // Sending a live refresh token changes its session, so that is an event of its own.

        let credentials: Vec<_> = self
            .model
            .credentials
            .iter()
            .filter(|held| !held.kind.is_refresh_token() || !self.model.is_live(held))
            .cloned()
            .collect();
        self.check(&credentials).await;
        self.check_links().await;
        self.forget_some();
    }

    pub async fn check(&mut self, credentials: &[Credential]) {
        let replays = credentials.iter().map(|credential| self.replay(credential));
        let replies = join_all(replays).await;
        for (credential, reply) in credentials.iter().zip(replies) {
            self.check_reply(credential, &reply);
        }
    }

    fn check_reply(&mut self, credential: &Credential, reply: &Reply) {
        let standing = self.model.standing(credential);
        let is_allowed = self.is_allowed(credential, credential.app);
        let why = format!("the {credential} is {standing:?}");
        if credential.kind == Kind::ClientRefresh {
            assert_eq!(oauth_error(reply), "invalid_grant", "{why}");
        } else {
            assert_answer(reply, is_allowed, &why);
        }
        if is_allowed {
            let owner = self.model.owner(credential);
            if credential.kind == Kind::UserinfoToken {
                assert_eq!(reply.json()["preferred_username"], owner.name);
            } else {
                let expected = json!([owner.name, owner.role]);
                assert_eq!(caller(credential, reply), expected, "{credential}");
            }
        }

        // A refusal that a rule or an earlier refresh explains shows nothing about the credential's
        // end.
        let is_explained = credential.is_spent || !self.rules_admit(credential, credential.app);
        if !is_explained {
            self.coverage.answers.insert((credential.kind, standing));
        }
        if standing == Standing::Live {
            self.model.note_use(credential.grant);
        }
    }

    pub fn is_allowed(&self, credential: &Credential, app: &str) -> bool {
        self.model.is_live(credential) && self.rules_admit(credential, app)
    }

    pub fn is_ticked_out(&self, credential: &Credential, app: &str) -> bool {
        app == PLAIN && self.model.owner(credential).tick == TickLevel::Closed
    }

    /// A scoped key does not borrow its owner's role.
    fn rules_admit(&self, credential: &Credential, app: &str) -> bool {
        if self.is_ticked_out(credential, app) {
            return false;
        }
        let is_operator = self.model.owner(credential).role >= Role::Operator;
        self.restricted_app != Some(app) || (is_operator && credential.kind != Kind::ReadKey)
    }

    pub async fn replay(&self, credential: &Credential) -> Reply {
        if credential.kind == Kind::ClientRefresh {
            let tokens = json!({ "refresh_token": credential.secret });
            return self.client().refresh(&tokens).await;
        }
        if credential.kind.is_refresh_token() {
            let body = json!({ "refresh_token": credential.secret });
            let client = self.at(credential.app);
            return client.send(credential.refresh_route(), body).await;
        }
        self.holder(credential).get(credential.guarded_path()).await
    }

    /// Keeps a random few of the credentials, so that each replay stays short.
    fn forget_some(&mut self) {
        let credentials = std::mem::take(&mut self.model.credentials);
        let (live, ended): (Vec<_>, Vec<_>) = credentials
            .into_iter()
            .partition(|held| self.model.is_live(held));
        for (mut group, most) in [(live, MOST_LIVE), (ended, MOST_ENDED)] {
            self.rng.shuffle(&mut group);
            group.truncate(most);
            self.model.credentials.extend(group);
        }
    }
}

/// An outage or a missing route is no refusal.
#[track_caller]
pub fn assert_answer(reply: &Reply, is_allowed: bool, why: &str) {
    let expected: &[u16] = if is_allowed {
        &[200, 201, 204]
    } else {
        &[302, 303, 401, 403]
    };
    assert!(
        expected.contains(&reply.status),
        "{why}, so the status must be one of {expected:?}: {reply:?}"
    );
}

/// The name and role that the server took the caller for.
fn caller(credential: &Credential, reply: &Reply) -> Value {
    let body = reply.json();
    if credential.app == SIGN_IN_HOST {
        json!([body["username"], body["role"]])
    } else {
        let headers = &body["headers"];
        json!([headers["remote-user"], headers["remote-role"]])
    }
}
