//! The events that sign a person in: on the page, at the native API, and at each dialect.

use super::apps::{CODEX_LB, DOTNIFY, DUMB, FREESDN, MESHDASH, SIGN_IN_HOST};
use super::credential::{Credential, Kind};
use super::reference::{GrantKind, Person};
use super::secrets::{Secrets, assert_secrets, cookie, field, token_pair, value_after};
use super::world::{SHARED, World};
use crate::tests::prelude::*;

/// A sign-in that the server has answered.
struct Attempt {
    owner: usize,
    app: &'static str,
    grant_kind: GrantKind,
    secrets: Secrets,
    /// Whether the person showed every factor that the account needs.
    is_proven: bool,
}

impl World {
    /// Returns the new session, if the person is let in.
    pub async fn sign_in_on_page(
        &mut self,
        browser: Client,
        owner: usize,
        kind: Kind,
    ) -> Option<usize> {
        let person = self.model.people[owner].clone();
        let mut reply = match kind {
            Kind::PasswordCookie => browser.sign_in(person.name, &person.password).await,
            Kind::PasskeyCookie => use_passkey(&browser, &person, None).await?,
            _ => self.visit_provider(&browser, &person).await,
        };
        let is_proven = match kind {
            Kind::PasswordCookie => true,
            Kind::PasskeyCookie => person.passkey.is_some(),
            _ => self.model.provider_is_active && person.has_email,
        };
        if person.passkey.is_some() && kind != Kind::PasskeyCookie {
            assert_eq!(cookie(&reply, kind), None, "a second factor is owed");
            if let Some(pending) = value_after(&reply.text, "name=\"pending\"") {
                reply = use_passkey(&browser, &person, Some(&pending)).await?;
            }
        }
        let attempt = Attempt {
            owner,
            app: SIGN_IN_HOST,
            grant_kind: GrantKind::Browser,
            secrets: vec![(kind, cookie(&reply, kind))],
            is_proven,
        };
        self.finish_sign_in(attempt).await
    }

    /// A browser that is signed in signs in again. What it held ends with the new session, or at
    /// once if that is someone else's.
    pub async fn sign_in_again(&mut self, former: &Credential) -> Option<()> {
        let former_owner = self.model.grants[former.grant].owner;
        let owner = if self.rng.bool() {
            former_owner
        } else {
            self.rng.usize(..SHARED)
        };
        let was_live = self.model.is_live(former);
        let session = self
            .sign_in_on_page(self.holder(former), owner, Kind::PasswordCookie)
            .await?;
        if !was_live {
            return None;
        }
        if owner == former_owner {
            self.model.move_family(former.grant, session);
        } else {
            self.model.end_family(former.grant);
        }
        Some(())
    }

    async fn visit_provider(&self, browser: &Client, person: &Person) -> Reply {
        let begun = browser
            .submit("/_doorward/sso", &[("provider", "company")])
            .await;
        if begun.status != 303 {
            return begun;
        }
        let email = format!("{}@example.com", person.name);
        let claims = json!({ "sub": person.name, "email": email, "email_verified": true });
        let callback = self.provider.authorize(begun.header("location"), claims);
        browser.open(&callback.target()).await
    }

    pub async fn sign_in_to_api(&mut self, owner: usize) -> Option<usize> {
        let person = self.model.people[owner].clone();
        let client = self.at(SIGN_IN_HOST);
        let login = json!({ "login": person.name, "password": person.password });
        let mut reply = client.call("POST /auth/login", login).await;
        if let Some(token) = field(&reply, "/mfa_token") {
            let pending = json!({ "mfa_token": token });
            let challenge = client
                .call("POST /auth/login/passkey/options", pending)
                .await;
            let challenge = challenge.expect(200).json();
            let signed = person.authenticator.unwrap().get(&challenge["options"]);
            let answer =
                json!({ "mfa_token": token, "ticket": challenge["ticket"], "credential": signed });
            reply = client.call("POST /auth/login/passkey", answer).await;
        }
        let attempt = Attempt {
            owner,
            app: SIGN_IN_HOST,
            grant_kind: GrantKind::Api,
            secrets: vec![(Kind::ApiToken, field(&reply, "/access_token"))],
            is_proven: true,
        };
        self.finish_sign_in(attempt).await
    }

    /// Signs in with a password alone, as that product's frontend does. That is not enough for
    /// someone who has a passkey.
    pub async fn sign_in_at_dialect(&mut self, owner: usize, app: &'static str) -> Option<usize> {
        let person = &self.model.people[owner];
        let (grant_kind, secrets) = send_password(&self.at(app), app, person).await;
        let attempt = Attempt {
            owner,
            app,
            grant_kind,
            secrets,
            is_proven: person.passkey.is_none(),
        };
        self.finish_sign_in(attempt).await
    }

    /// Checks the server's answer against the model. Returns the new session, if there is one.
    async fn finish_sign_in(&mut self, attempt: Attempt) -> Option<usize> {
        let app = attempt.app;
        let person = &self.model.people[attempt.owner];
        let succeeds = attempt.is_proven && person.is_active();
        let context = format!("{}, who is {:?}, at {app}", person.name, person.status);
        assert_secrets(&attempt.secrets, succeeds, &context);
        if !succeeds {
            self.unlock(person.name).await;
            return None;
        }
        let session = self.model.grant(attempt.owner, attempt.grant_kind);
        self.record_secrets(session, app, attempt.secrets);
        Some(session)
    }
}

/// Sends the person's password to the sign-in route of the app's dialect.
async fn send_password(client: &Client, app: &str, person: &Person) -> (GrantKind, Secrets) {
    let name = person.name;
    let password = person.password.as_str();
    match app {
        FREESDN => {
            let login = json!({ "login": name, "password": password });
            let reply = client.send("POST /api/v1/auth/login", login).await;
            (GrantKind::Api, token_pair(app, &reply))
        }
        DUMB => {
            let login = json!({ "username": name, "password": password });
            let reply = client.send("POST /api/auth/login", login).await;
            (GrantKind::Dumb, token_pair(app, &reply))
        }
        DOTNIFY => {
            let login = json!({ "username": name, "password": password });
            let reply = client.send("POST /api/auth/login", login).await;
            let token = field(&reply, "/data/token");
            (GrantKind::Dotnify, vec![(Kind::DotnifyToken, token)])
        }
        MESHDASH => {
            let form = [("username", name), ("password", password)];
            let reply = client.post("/login").form(&form).await;
            let secret = cookie(&reply, Kind::MeshDashCookie);
            (GrantKind::MeshDash, vec![(Kind::MeshDashCookie, secret)])
        }
        CODEX_LB => {
            let login = json!({ "password": password });
            let reply = client
                .send("POST /api/dashboard-auth/password/login", login)
                .await;
            let secret = cookie(&reply, Kind::CodexLbCookie);
            (GrantKind::CodexLb, vec![(Kind::CodexLbCookie, secret)])
        }
        _ => unreachable!("{app} has no sign-in route of its own"),
    }
}

/// `None` if the person never had a passkey.
async fn use_passkey(browser: &Client, person: &Person, pending: Option<&str>) -> Option<Reply> {
    let authenticator = person.authenticator.as_ref()?;
    let mut fields = Vec::from_iter(pending.map(|token| ("pending", token)));
    let challenge = browser
        .submit("/_doorward/challenge", &fields)
        .await
        .expect(200)
        .json();
    let signed = authenticator.get(&challenge["options"]).to_string();
    fields.push(("ticket", challenge["ticket"].as_str().unwrap()));
    fields.push(("credential", &signed));
    let reply = browser.submit("/_doorward/login", &fields).await;
    Some(reply)
}
