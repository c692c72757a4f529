//! The signed statement of the caller that an app gets as `jwt` in its `identity_headers`.

use std::time::Duration;

use http::HeaderValue;
use serde_json::{Value, json};

use crate::gate::{Gate, Holder, Pass, Visit};
use crate::identity::{Grant, Result, Statement, TokenKind};
use crate::model::{Origin, Timestamp};

const LIFE: Duration = Duration::from_secs(300);
/// A statement is replaced well before it ends, to allow for an app whose clock is ahead.
const REUSED_FOR: Duration = Duration::from_secs(180);
/// How many one credential keeps. A key can open many apps.
const KEPT: usize = 32;
/// No client has this id, so a verifier of ID tokens that reads `azp` refuses a statement, even if
/// its client is named like the app.
const AUTHORIZED_PARTY: &str = "(gate)";

impl Gate {
    /// The statement for a request that the rules allow. It is kept with the cached credential, so
    /// whatever changes the account or withdraws the keys drops it.
    pub(in crate::gate) async fn statement(
        &self,
        visit: &Visit,
        pass: &Pass,
    ) -> Result<Option<HeaderValue>> {
        let Holder::Account(grant) = &pass.holder else {
            return Ok(None);
        };
        if !visit.takes_secret_headers() {
            return Ok(None);
        }
        let issuer = self.config.public_url.as_ref().unwrap_or(&visit.origin);
        let app = visit.app.name();
        let now = self.identity.now();
        if let Some(token) = cached(grant, issuer, app, now) {
            return Ok(Some(token));
        }
        // Boxed, so that the future of a warm check stays small.
        let signed = Box::pin(self.sign_statement(grant, issuer, app, now));
        signed.await.map(Some)
    }

    async fn sign_statement(
        &self,
        grant: &Grant,
        issuer: &Origin,
        app: &str,
        now: Timestamp,
    ) -> Result<HeaderValue> {
        let claims = claims(grant, issuer, app, now);
        let keys = &self.identity.signing_keys;
        let signed = keys.sign(TokenKind::Statement, &claims).await?;
        let mut token = HeaderValue::from_str(signed.expose()).expect("base64 fits a header");
        token.set_sensitive(true);

        let mut kept = grant.statements.write();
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

fn cached(grant: &Grant, issuer: &Origin, app: &str, now: Timestamp) -> Option<HeaderValue> {
    let kept = grant.statements.read();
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
fn claims(grant: &Grant, issuer: &Origin, app: &str, now: Timestamp) -> Value {
    let account = &grant.caller.account;
    let expires_at = grant.good_until.min(now + LIFE);
    let mut claims = json!({
        "iss": issuer.to_string(),
        "aud": app,
        "azp": AUTHORIZED_PARTY,
        "iat": now.seconds(),
        "exp": expires_at.seconds(),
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
