//! The events of a client's grants: authorization, refresh and revocation.

use super::apps::{CLIENT, CLIENT_SECRET, PLAIN, REDIRECT_URI, SIGN_IN_HOST};
use super::credential::{Credential, Kind};
use super::secrets::{assert_secrets, field};
use super::world::World;
use crate::tests::prelude::*;
use crate::tests::support::relying_party::RelyingParty;

impl World {
    /// `kind` is that of the access token, and decides what the client asks for.
    pub async fn authorize(&mut self, browser: &Credential, kind: Kind) -> Option<()> {
        let resource = format!("http://{PLAIN}.localhost");
        let (app, request) = match kind {
            Kind::UserinfoToken => (
                SIGN_IN_HOST,
                [("scope", "openid profile"), ("resource", "")],
            ),
            Kind::AgentToken => (PLAIN, [("scope", ""), ("resource", &resource)]),
            _ => (
                PLAIN,
                [("scope", "offline_access"), ("resource", &resource)],
            ),
        };
        let client = self.client();
        let reply = self
            .holder(browser)
            .open(&client.authorization(&request))
            .await;
        let has_code = reply
            .header("location")
            .starts_with(&format!("{REDIRECT_URI}?code="));
        let is_admitted = self.is_allowed(browser, app);
        assert_eq!(has_code, is_admitted, "from the {browser}: {reply:?}");
        if !is_admitted {
            return None;
        }

        let reply = client.redeem(client.callback(&reply).code(), &[]).await;
        let grant = match kind {
            Kind::OfflineAgentToken => self.model.grant_offline(browser.grant),
            _ => self.model.grant_to_client(browser.grant),
        };
        self.record_tokens(grant, app, &reply.expect(200));
        Some(())
    }

    /// A token that was used before ends its grant, and leaves the sign-in alone.
    pub async fn refresh_grant(&mut self, token: &Credential) -> Option<()> {
        let reply = self.replay(token).await;
        let is_due = self.is_allowed(token, token.app) && !token.is_spent;
        let secrets = vec![(token.kind, field(&reply, "/refresh_token"))];
        assert_secrets(&secrets, is_due, &format!("for the {token}"));
        if token.is_spent && self.model.is_live(token) {
            self.model.end_grant(token.grant);
            return Some(());
        }
        if !is_due {
            return None;
        }
        self.spend(token);
        self.record_tokens(token.grant, token.app, &reply);
        Some(())
    }

    /// Even an access token that has expired takes its grant with it.
    pub async fn revoke(&mut self, token: &Credential) -> Option<()> {
        let fields = [("token", token.secret.as_str())];
        self.client().post("revoke", &fields).await.expect(200);
        let was_live = self.model.is_live(token);
        self.model.end_grant(token.grant);
        was_live.then_some(())
    }

    pub fn client(&self) -> RelyingParty {
        RelyingParty {
            http: self.at(SIGN_IN_HOST),
            id: CLIENT.into(),
            secret: Some(CLIENT_SECRET.into()),
            redirect_uri: REDIRECT_URI.into(),
        }
    }

    fn record_tokens(&mut self, grant: usize, app: &'static str, reply: &Reply) {
        let kind = if app == SIGN_IN_HOST {
            Kind::UserinfoToken
        } else if self.model.is_root(grant) {
            Kind::OfflineAgentToken
        } else {
            Kind::AgentToken
        };
        let secrets = vec![
            (kind, field(reply, "/access_token")),
            (Kind::ClientRefresh, field(reply, "/refresh_token")),
        ];
        self.record_secrets(grant, app, secrets);
    }
}
