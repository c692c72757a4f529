//! The events that give credentials: every way to sign in, hand-over, hand-off, refresh and new keys.

use super::check::assert_answer;
use super::credential::{Credential, Kind};
use super::reference::{Door, Person};
use super::world::{
    APPS, CODEX_LB, DOTNIFY, DUMB, FREESDN, MESHDASH, PLAIN, SHARED, SIGN_IN_HOST, World,
};
use crate::model::Origin;
use crate::tests::prelude::*;
use crate::web::cookies::REFRESH;

/// What a door handed out. A secret is `None` if the door stayed shut.
type Secrets = Vec<(Kind, Option<String>)>;

impl World {
    /// Returns the new session, if the person is let in.
    pub async fn sign_in_on_page(
        &mut self,
        browser: Client,
        owner: usize,
        kind: Kind,
    ) -> Option<usize> {
        let person = self.model.people[owner].clone();
        let (reply, is_proven) = match kind {
            Kind::PasswordCookie => (browser.sign_in(person.name, &person.password).await, true),
            Kind::PasskeyCookie => (
                use_passkey(&browser, &person, None).await?,
                person.passkey.is_some(),
            ),
            _ => (
                self.visit_provider(&browser, &person).await,
                self.model.provider_is_active && person.has_email,
            ),
        };
        let mut reply = reply;
        if person.passkey.is_some() && kind != Kind::PasskeyCookie {
            assert_eq!(cookie(&reply, kind), None, "a second factor is owed");
            if let Some(pending) = value_after(&reply.text, "name=\"pending\"") {
                reply = use_passkey(&browser, &person, Some(&pending)).await?;
            }
        }
        let secrets = vec![(kind, cookie(&reply, kind))];
        self.finish_sign_in(owner, SIGN_IN_HOST, Door::Browser, secrets, is_proven)
            .await
    }

    /// A browser that is signed in signs in again. What it held ends with the new session, or at once if that is
    /// someone else's.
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
        if was_live && owner == former_owner {
            self.model.move_family(former.grant, session);
        } else if was_live {
            self.model.end_family(former.grant);
        }
        was_live.then_some(())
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
            let challenge = client
                .call(
                    "POST /auth/login/passkey/options",
                    json!({ "mfa_token": token }),
                )
                .await;
            let challenge = challenge.expect(200).json();
            let signed = person.authenticator.unwrap().get(&challenge["options"]);
            let answer =
                json!({ "mfa_token": token, "ticket": challenge["ticket"], "credential": signed });
            reply = client.call("POST /auth/login/passkey", answer).await;
        }
        let secrets = vec![(Kind::ApiToken, field(&reply, "/access_token"))];
        self.finish_sign_in(owner, SIGN_IN_HOST, Door::Api, secrets, true)
            .await
    }

    /// With a password alone, as that product's frontend does. It is not enough for someone who has a passkey.
    pub async fn sign_in_at_dialect(&mut self, owner: usize, app: &'static str) -> Option<usize> {
        let Person {
            name,
            password,
            passkey,
            ..
        } = self.model.people[owner].clone();
        let client = self.at(app);
        let named = json!({ "username": name, "password": password });
        let (door, secrets) = match app {
            FREESDN => {
                let login = json!({ "login": name, "password": password });
                let reply = client.send("POST /api/v1/auth/login", login).await;
                (Door::Api, token_pair(app, &reply))
            }
            DUMB => {
                let reply = client.send("POST /api/auth/login", named).await;
                (Door::Dumb, token_pair(app, &reply))
            }
            DOTNIFY => {
                let reply = client.send("POST /api/auth/login", named).await;
                (
                    Door::Dotnify,
                    vec![(Kind::DotnifyToken, field(&reply, "/data/token"))],
                )
            }
            MESHDASH => {
                let reply = client
                    .post("/login")
                    .form(&[("username", name), ("password", &password)])
                    .await;
                (
                    Door::MeshDash,
                    vec![(Kind::MeshDashCookie, cookie(&reply, Kind::MeshDashCookie))],
                )
            }
            CODEX_LB => {
                let login = json!({ "password": password });
                let reply = client
                    .send("POST /api/dashboard-auth/password/login", login)
                    .await;
                (
                    Door::CodexLb,
                    vec![(Kind::CodexLbCookie, cookie(&reply, Kind::CodexLbCookie))],
                )
            }
            _ => unreachable!("{app} has no door of its own"),
        };
        self.finish_sign_in(owner, app, door, secrets, passkey.is_none())
            .await
    }

    async fn finish_sign_in(
        &mut self,
        owner: usize,
        app: &'static str,
        door: Door,
        secrets: Secrets,
        is_proven: bool,
    ) -> Option<usize> {
        let person = &self.model.people[owner];
        let opens = is_proven && person.is_active();
        assert_secrets(
            &secrets,
            opens,
            &format!("{}, who is {:?}, at {app}", person.name, person.status),
        );
        if !opens {
            self.unlock(person.name).await;
            return None;
        }
        let session = self.model.grant(owner, door);
        self.keep(session, app, secrets);
        Some(session)
    }

    pub async fn hand_over(&mut self, source: &Credential, app: &'static str) -> Option<()> {
        let at_app = self.at(app);
        let asked = at_app.open("/_doorward/enter").await.expect(302);
        let answered = self
            .holder(source)
            .open(redirect_target(&asked))
            .await
            .expect(302);
        let target = redirect_target(&answered);
        let secret = if target.starts_with("/_doorward/enter?code=") {
            cookie(&at_app.open(target).await, Kind::AppCookie)
        } else {
            None
        };
        self.finish_derivation(source, app, Door::Browser, vec![(Kind::AppCookie, secret)])
    }

    pub async fn hand_off(&mut self, source: &Credential) -> Option<()> {
        let reply = self.holder(source).open("/_doorward/handoff").await;
        let stored = |key: &str| value_after(&reply.text, &format!("data-key=\"{key}\""));
        let (door, secrets) = match source.app {
            FREESDN => {
                let access = (
                    Kind::HandedOffFreeSdnCookie,
                    cookie(&reply, Kind::HandedOffFreeSdnCookie),
                );
                (
                    Door::Api,
                    vec![
                        access,
                        (Kind::FreeSdnRefresh, cookie_named(&reply, REFRESH)),
                    ],
                )
            }
            DUMB => {
                let access = (Kind::HandedOffDumbToken, stored("dumb_access_token"));
                (
                    Door::Dumb,
                    vec![access, (Kind::DumbRefresh, stored("dumb_refresh_token"))],
                )
            }
            DOTNIFY => (
                Door::Dotnify,
                vec![(Kind::HandedOffDotnifyToken, stored("dotnify.token"))],
            ),
            // The other frontends keep no tokens.
            _ => return None,
        };
        self.finish_derivation(source, source.app, door, secrets)
    }

    fn finish_derivation(
        &mut self,
        source: &Credential,
        app: &'static str,
        door: Door,
        secrets: Secrets,
    ) -> Option<()> {
        let is_live = self.model.is_live(source);
        assert_secrets(&secrets, is_live, &format!("from the {source}"));
        is_live.then(|| {
            let session = self.model.derive(source.grant, door);
            self.keep(session, app, secrets);
        })
    }

    /// A token that was traded before is taken for stolen, and ends its family.
    pub async fn refresh(&mut self, token: &Credential) -> Option<()> {
        let reply = self.replay(token).await;
        let is_live = self.model.is_live(token);
        let secrets = token_pair(token.app, &reply);
        assert_secrets(
            &secrets,
            is_live && !token.is_spent,
            &format!("for the {token}"),
        );
        if !is_live {
            return None;
        }
        if token.is_spent {
            self.model.end_family(token.grant);
            return Some(());
        }
        for held in self
            .model
            .credentials
            .iter_mut()
            .filter(|held| held.secret == token.secret)
        {
            held.is_spent = true;
        }
        self.coverage
            .answers
            .insert((token.kind, self.model.standing(token)));
        self.model.renew(token.grant);
        self.keep(token.grant, token.app, secrets);
        Some(())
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
        assert_answer(&reply, self.model.is_live(session), &session.to_string());
        let id = field(&reply, "/id")?;
        let key = self.model.grant(
            self.model.grants[session.grant].owner,
            Door::Key { id, days },
        );
        self.keep(key, app, vec![(kind, field(&reply, "/key"))]);
        Some(())
    }

    fn keep(&mut self, grant: usize, app: &'static str, secrets: Secrets) {
        for (kind, secret) in secrets {
            self.model.issue(kind, grant, app, secret.unwrap());
        }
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
    Some(browser.submit("/_doorward/login", &fields).await)
}

#[track_caller]
fn assert_secrets(secrets: &Secrets, are_due: bool, story: &str) {
    for (kind, secret) in secrets {
        assert_eq!(
            secret.is_some(),
            are_due,
            "whether a {kind:?} is issued: {story}"
        );
    }
}

/// All that FreeSDN's or DUMB's sign-in or refresh hands out.
fn token_pair(app: &str, reply: &Reply) -> Secrets {
    let [access, in_cookie, refresh] = match app {
        FREESDN => [
            Kind::FreeSdnToken,
            Kind::FreeSdnCookie,
            Kind::FreeSdnRefresh,
        ],
        _ => [Kind::DumbToken, Kind::DumbPageCookie, Kind::DumbRefresh],
    };
    vec![
        (access, field(reply, "/access_token")),
        (in_cookie, cookie(reply, in_cookie)),
        (refresh, field(reply, "/refresh_token")),
    ]
}

fn field(reply: &Reply, pointer: &str) -> Option<String> {
    assert!(reply.status < 500, "{reply:?}");
    Some(reply.json().pointer(pointer)?.as_str()?.into())
}

fn cookie(reply: &Reply, kind: Kind) -> Option<String> {
    cookie_named(reply, kind.cookie_name().unwrap())
}

fn cookie_named(reply: &Reply, name: &str) -> Option<String> {
    assert!(reply.status < 500, "{reply:?}");
    let (pair, _) = reply.set_cookie(name).split_once(';')?;
    let (_, value) = pair.split_once('=')?;
    (!value.is_empty()).then(|| value.into())
}

/// The `value` that follows this attribute in a page.
fn value_after(page: &str, attribute: &str) -> Option<String> {
    let (_, rest) = page.split_once(&format!("{attribute} value=\""))?;
    Some(rest.split_once('"')?.0.into())
}

fn redirect_target(reply: &Reply) -> &str {
    let location = reply.header("location");
    Origin::split(location).map_or(location, |(_, target)| target)
}
