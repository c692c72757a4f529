//! The signed statement of the caller that an app gets as `jwt` in its `identity_headers`.

use std::time::Duration;

use http::HeaderValue;
use parking_lot::RwLock;
use serde_json::{Value, json};

use crate::gate::{Gate, Holder, Pass, Visit};
use crate::identity::{Grant, Guest, Result, Statement, TokenKind};
use crate::model::{GUEST_DISPLAY_NAME, GUEST_ROLE, GuestLink, Origin, Timestamp};

const LIFE: Duration = Duration::from_secs(300);
/// A statement is replaced well before it ends, to allow for an app whose clock is ahead.
const REUSED_FOR: Duration = Duration::from_secs(180);
/// How many one credential keeps. A key can open many apps.
const KEPT: usize = 32;
/// No client has this id, so a verifier of ID tokens that reads `azp` refuses a statement, even if
/// its client is named like the app.
const AUTHORIZED_PARTY: &str = "(gate)";

/// Whom a statement is about.
#[derive(Clone, Copy)]
enum Subject<'a> {
    Account(&'a Grant),
    Guest(&'a Guest),
}

impl<'a> Subject<'a> {
    fn statements(self) -> &'a RwLock<Vec<Statement>> {
        match self {
            Self::Account(grant) => &grant.statements,
            Self::Guest(guest) => &guest.statements,
        }
    }
}

impl Gate {
    /// The statement for a request that the rules allow. It is kept with the cached credential, so
    /// whatever changes the account or withdraws the keys drops it.
    pub(in crate::gate) async fn statement(
        &self,
        visit: &Visit,
        pass: &Pass,
    ) -> Result<Option<HeaderValue>> {
        let subject = match &pass.holder {
            Holder::Account(grant) => Subject::Account(grant),
            Holder::Guest(guest) => Subject::Guest(guest),
            _ => return Ok(None),
        };
        if !visit.takes_secret_headers() {
            return Ok(None);
        }
        let issuer = visit.public_url().unwrap_or(&visit.origin);
        let app = visit.app.name();
        let now = self.identity.now();
        if let Some(token) = cached(subject, issuer, app, now) {
            return Ok(Some(token));
        }
        // Boxed, so that the future of a warm check stays small.
        let signed = Box::pin(self.sign_statement(subject, issuer, app, now));
        signed.await.map(Some)
    }

    async fn sign_statement(
        &self,
        subject: Subject<'_>,
        issuer: &Origin,
        app: &str,
        now: Timestamp,
    ) -> Result<HeaderValue> {
        let claims = claims(subject, issuer, app, now);
        let keys = &self.identity.signing_keys;
        let signed = keys.sign(TokenKind::Statement, &claims).await?;
        let mut token = HeaderValue::from_str(signed.expose()).expect("base64 fits a header");
        token.set_sensitive(true);

        let mut kept = subject.statements().write();
        kept.retain(|other| is_fresh(other, now) && !is_for(other, issuer, app));
        if kept.len() == KEPT {
            kept.remove(0);
        }
        kept.push(Statement {
            issuer: issuer.clone(),
            audience: app.to_owned(),
            signed_at: now,
            token: token.clone(),
        });
        Ok(token)
    }
}

fn cached(subject: Subject<'_>, issuer: &Origin, app: &str, now: Timestamp) -> Option<HeaderValue> {
    let kept = subject.statements().read();
    let statement = kept.iter().find(|it| is_for(it, issuer, app))?;
    is_fresh(statement, now).then(|| statement.token.clone())
}

fn is_for(statement: &Statement, issuer: &Origin, app: &str) -> bool {
    statement.audience == app && statement.issuer == *issuer
}

/// One from the future is stale too: the clock has been set back.
fn is_fresh(statement: &Statement, now: Timestamp) -> bool {
    statement.signed_at.seconds() <= now.seconds() && now < statement.signed_at + REUSED_FOR
}

/// It says what the plain headers say, and ends no later than the credential.
fn claims(subject: Subject<'_>, issuer: &Origin, app: &str, now: Timestamp) -> Value {
    let (mut claims, ends_at) = match subject {
        Subject::Account(grant) => (account_claims(grant), grant.good_until),
        Subject::Guest(guest) => (guest_claims(&guest.link), guest.link.expires_at),
    };
    claims["iss"] = json!(issuer.to_string());
    claims["aud"] = json!(app);
    claims["azp"] = json!(AUTHORIZED_PARTY);
    claims["iat"] = json!(now.seconds());
    claims["exp"] = json!(ends_at.min(now + LIFE).seconds());
    claims
}

fn guest_claims(link: &GuestLink) -> Value {
    json!({
        "sub": link.guest_name(),
        "preferred_username": link.guest_name(),
        "name": GUEST_DISPLAY_NAME,
        "groups": [],
        "role": GUEST_ROLE,
        "scope": link.scopes().join(" "),
    })
}

fn account_claims(grant: &Grant) -> Value {
    let account = &grant.caller.account;
    let mut claims = json!({
        "sub": account.id,
        "preferred_username": account.username,
        "name": account.display_name(),
        "groups": account.groups,
        "role": account.role,
    });
    if let Some(email) = account.email.as_ref().filter(|_| account.email_verified) {
        claims["email"] = json!(email);
    }
    if let Some(scopes) = grant.caller.scopes() {
        claims["scope"] = json!(scopes.join(" "));
    }
    claims
}
