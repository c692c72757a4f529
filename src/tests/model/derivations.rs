//! The events that give a credential in return for another: hand-over, hand-off, refresh and new
//! keys.

use super::apps::{APPS, DOTNIFY, DUMB, FREESDN, PLAIN};
use super::check::assert_answer;
use super::credential::{Credential, Kind};
use super::reference::GrantKind;
use super::secrets::{
    Secrets, assert_secrets, cookie, cookie_named, field, token_pair, value_after,
};
use super::world::World;
use crate::model::Origin;
use crate::tests::prelude::*;
use crate::web::cookies::REFRESH;

impl World {
    pub async fn hand_over(&mut self, source: &Credential, app: &'static str) -> Option<()> {
        let at_app = self.at(app);
        let at_sign_in_host = self.holder(source);
        let asked = at_app.open("/_doorward/enter").await.expect(302);
        let answered = at_sign_in_host.open(redirect_target(&asked)).await;
        if self.model.is_live(source) && self.is_ticked_out(source, app) {
            answered.expect(403);
            return None;
        }
        let answered = answered.expect(302);
        let target = redirect_target(&answered);
        let secret = if target.starts_with("/_doorward/enter?code=") {
            let reply = at_app.open(target).await;
            cookie(&reply, Kind::AppCookie)
        } else {
            None
        };
        self.finish_derivation(
            source,
            app,
            GrantKind::Browser,
            vec![(Kind::AppCookie, secret)],
        )
    }

    pub async fn hand_off(&mut self, source: &Credential) -> Option<()> {
        let reply = self.holder(source).open("/_doorward/handoff").await;
        let (grant_kind, secrets) = match source.app {
            FREESDN => {
                let access = cookie(&reply, Kind::HandedOffFreeSdnCookie);
                let refresh = cookie_named(&reply, REFRESH);
                let secrets = vec![
                    (Kind::HandedOffFreeSdnCookie, access),
                    (Kind::FreeSdnRefresh, refresh),
                ];
                (GrantKind::Api, secrets)
            }
            DUMB => {
                let access = storage_item(&reply, "dumb_access_token");
                let refresh = storage_item(&reply, "dumb_refresh_token");
                let secrets = vec![
                    (Kind::HandedOffDumbToken, access),
                    (Kind::DumbRefresh, refresh),
                ];
                (GrantKind::Dumb, secrets)
            }
            DOTNIFY => {
                let token = storage_item(&reply, "dotnify.token");
                (
                    GrantKind::Dotnify,
                    vec![(Kind::HandedOffDotnifyToken, token)],
                )
            }
            // The other frontends keep no tokens.
            _ => return None,
        };
        self.finish_derivation(source, source.app, grant_kind, secrets)
    }

    fn finish_derivation(
        &mut self,
        source: &Credential,
        app: &'static str,
        grant_kind: GrantKind,
        secrets: Secrets,
    ) -> Option<()> {
        let is_live = self.model.is_live(source);
        assert_secrets(&secrets, is_live, &format!("from the {source}"));
        if !is_live {
            return None;
        }
        let session = self.model.derive(source.grant, grant_kind);
        self.record_secrets(session, app, secrets);
        Some(())
    }

    /// A token that was used before is taken for stolen, and ends its family.
    pub async fn refresh(&mut self, token: &Credential) -> Option<()> {
        if token.kind == Kind::ClientRefresh {
            return self.refresh_grant(token).await;
        }
        let reply = self.replay(token).await;
        let is_live = self.model.is_live(token);
        let secrets = token_pair(token.app, &reply);
        let are_due = is_live && !token.is_spent;
        assert_secrets(&secrets, are_due, &format!("for the {token}"));
        if !is_live {
            return None;
        }
        if token.is_spent {
            self.model.end_family(token.grant);
            return Some(());
        }

        self.spend(token);
        self.record_secrets(token.grant, token.app, secrets);
        Some(())
    }

    /// Records that a refresh token has been traded.
    pub fn spend(&mut self, token: &Credential) {
        for held in &mut self.model.credentials {
            if held.secret == token.secret {
                held.is_spent = true;
            }
        }
        let standing = self.model.standing(token);
        self.coverage.answers.insert((token.kind, standing));
        self.model.renew(token.grant);
    }

    pub async fn make_key(&mut self, session: &Credential, kind: Kind) -> Option<()> {
        let app = self.rng.choice(APPS).unwrap();
        let days = self.rng.choice([None, Some(1), Some(5)]).unwrap();
        let scopes = match kind {
            Kind::ReadKey => vec![format!("app.{app}:read"), format!("app.{PLAIN}:read")],
            _ => Vec::new(),
        };
        let wanted = json!({ "name": "script", "scopes": scopes, "expires_in_days": days });
        let reply = self.holder(session).call("POST /api-keys/", wanted).await;
        let names_closed_app = kind == Kind::ReadKey && self.is_ticked_out(session, PLAIN);
        let is_allowed = self.model.is_live(session) && !names_closed_app;
        assert_answer(&reply, is_allowed, &session.to_string());

        let id = field(&reply, "/id")?;
        let owner = self.model.grants[session.grant].owner;
        let key = self.model.grant(owner, GrantKind::Key { id, days });
        self.record_secrets(key, app, vec![(kind, field(&reply, "/key"))]);
        Some(())
    }
}

/// What the hand-off page puts into the browser's storage under this key.
fn storage_item(reply: &Reply, key: &str) -> Option<String> {
    value_after(&reply.text, &format!("data-key=\"{key}\""))
}

fn redirect_target(reply: &Reply) -> &str {
    let location = reply.header("location");
    Origin::split(location).map_or(location, |(_, target)| target)
}
