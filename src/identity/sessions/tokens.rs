//! HS256 tokens. Each points at a session, which alone says whether it still holds.

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};
use uuid::Uuid;

use super::jwt::{sign, verify};
use super::last_uses::LastUses;
use crate::identity::audit::Audit;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::sign_in::attempt::{Attempt, Door, RefreshRace};
use crate::identity::{Error, Result};
use crate::model::{Account, Clock, Secret, Session, SessionKind, Timestamp};
use crate::store::{Lock, Store};

// Clients of the native API look for these values.
const ISSUER: &str = "freesdn";
const ACCESS_AUDIENCE: &str = "freesdn-api";
const PENDING_AUDIENCE: &str = "freesdn-mfa";

/// Within this, a refresh token that comes again is taken for a race between tabs. Later, for
/// theft.
pub(in crate::identity) const RACE_WINDOW: Duration = Duration::from_secs(30);

/// How many earlier rotations within the race window a session remembers.
const MOST_ROTATIONS: usize = 100;

/// An access token, and the refresh token that renews it.
pub(crate) struct Tokens {
    pub access: Secret,
    pub refresh: Secret,
    pub access_life: Duration,
    pub refresh_life: Duration,
}

#[derive(Deserialize)]
pub(in crate::identity) struct Claims {
    #[serde(rename = "type")]
    purpose: String,
    pub exp: i64,
    pub sid: Uuid,
    #[serde(default, rename = "gen")]
    generation: i64,
    #[serde(default, rename = "rmb")]
    remember: bool,
}

/// Issues, reads and refreshes tokens.
pub(crate) struct TokenIssuer {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) last_uses: Arc<LastUses>,
}

impl TokenIssuer {
    pub fn issue(&self, door: Door, account: &Account, session: &Session) -> Tokens {
        let now = self.clock.now();
        let key = self.keyring.signing_key(&session.app);

        let mut access = self.session_claims(account, session, "access", now + door.access_life);
        access["role"] = json!(account.role);
        access["org_id"] = json!(account.organization);

        let refresh_life = session.last_seen_at.until(session.expires_at);
        let mut refresh = self.session_claims(account, session, "refresh", session.expires_at);
        refresh["gen"] = json!(session.generation);
        if refresh_life > door.lifetime {
            refresh["rmb"] = true.into();
        }

        Tokens {
            access: sign(&*key, &access),
            refresh: sign(&*key, &refresh),
            access_life: door.access_life,
            refresh_life,
        }
    }

    /// Trades a refresh token, once, for a new pair of the same session.
    pub async fn refresh(&self, attempt: &Attempt, token: &str) -> Result<Tokens> {
        let claims = self.read_token(&attempt.source.app, token, "refresh")?;
        let lock = Lock::AccountOfSession(claims.sid);
        match self.refresh_under(lock, attempt, &claims).await {
            Err(Error::Store(error)) if error.is_contention() => {
                self.refresh_under(Lock::Whole, attempt, &claims).await
            }
            outcome => outcome,
        }
    }

    /// Must keep to what [`Lock::AccountOfSession`] allows.
    async fn refresh_under(
        &self,
        lock: Lock,
        attempt: &Attempt,
        claims: &Claims,
    ) -> Result<Tokens> {
        let Attempt { door, source, .. } = attempt;
        let now = self.clock.now();
        let mut tx = self.store.write_under(lock).await?;
        let session = tx.session(claims.sid).await?;
        let mut session = session
            .filter(|session| session.host == source.host)
            .filter(|session| session.kind == door.kind)
            .filter(|session| session.is_live(now, self.last_uses.idle_limit))
            .ok_or(Error::BadCredential)?;
        let root = self.last_uses.live_root(&mut tx, &session).await?;
        let root = root.ok_or(Error::BadCredential)?;
        let account = tx.account(session.account).await?;
        let account = account
            .filter(|account| account.is_usable(now))
            .ok_or(Error::BadCredential)?;

        session.rotations.retain(|at| now <= *at + RACE_WINDOW);
        let generations_behind = session.generation - claims.generation;
        let is_race = (1..=session.rotations.len() as i64).contains(&generations_behind);
        if is_race {
            return match door.refresh_race {
                RefreshRace::Answer => Ok(self.issue(*door, &account, &session)),
                RefreshRace::Refuse => Err(Error::BadCredential),
            };
        }
        if generations_behind != 0 {
            tx.revoke_session(&session).await?;
            let event = self
                .audit
                .event("refresh_token_reused", Some(&account), source);
            tx.audit(event).await?;
            tx.commit().await?;
            return Err(Error::BadCredential);
        }

        rotate(
            &mut session,
            now,
            door.remembering(claims.remember).lifetime,
        );
        if session.parent.is_some() {
            session.expires_at = session.expires_at.min(root.expires_at);
            tx.note_session_use(root.id, now).await?;
        }
        tx.save_renewal(&session).await?;
        tx.commit_quietly().await?;
        Ok(self.issue(*door, &account, &session))
    }

    /// The token of a sign-in that waits for its second factor. Its ticket is what counts; the
    /// claims are for clients that look inside.
    pub(in crate::identity) fn pending_token(
        &self,
        app: &str,
        account: &Account,
        life: Duration,
    ) -> Secret {
        let key = self.keyring.signing_key(app);
        let end = self.clock.now() + life;
        let claims = self.claims(account, "mfa_pending", PENDING_AUDIENCE, end);
        sign(&*key, &claims)
    }

    pub(in crate::identity) fn read_token(
        &self,
        app: &str,
        token: &str,
        purpose: &str,
    ) -> Result<Claims> {
        let key = self.keyring.signing_key(app);
        let claims = verify::<Claims>(&*key, token)
            .filter(|claims| claims.purpose == purpose)
            .ok_or(Error::BadCredential)?;
        if Timestamp::from_seconds(claims.exp) <= self.clock.now() {
            return Err(Error::Expired);
        }
        Ok(claims)
    }

    /// A page token with the session and the end of a live access token, and how long it has left.
    pub fn page_token(&self, app: &str, access_token: &str) -> Option<(Secret, Duration)> {
        let access = self.read_token(app, access_token, "access").ok()?;
        let claims = json!({ "type": "page", "sid": access.sid, "exp": access.exp });
        let token = sign(&*self.keyring.signing_key(app), &claims);
        let time_left = self.clock.now().until(Timestamp::from_seconds(access.exp));
        Some((token, time_left))
    }

    /// The claims that a session's access and refresh tokens share.
    fn session_claims(
        &self,
        account: &Account,
        session: &Session,
        purpose: &str,
        end: Timestamp,
    ) -> Value {
        let mut claims = match session.kind {
            SessionKind::ShortJwt => json!({
                "sub": account.username,
                "type": purpose,
                "exp": end.seconds(),
                "jti": Uuid::new_v4(),
            }),
            _ => self.claims(account, purpose, ACCESS_AUDIENCE, end),
        };
        claims["sid"] = json!(session.id);
        claims
    }

    fn claims(&self, account: &Account, purpose: &str, audience: &str, end: Timestamp) -> Value {
        json!({
            "sub": account.id,
            "type": purpose,
            "iss": ISSUER,
            "aud": audience,
            "jti": Uuid::new_v4(),
            "tv": account.token_version,
            "iat": self.clock.now().seconds(),
            "exp": end.seconds(),
        })
    }
}

/// Moves a session on to its next refresh token, and renews its lifetime.
fn rotate(session: &mut Session, now: Timestamp, lifetime: Duration) {
    session.generation += 1;
    let excess = session.rotations.len().saturating_sub(MOST_ROTATIONS);
    session.rotations.drain(..excess);
    session.rotations.push(now);
    session.last_seen_at = now;
    session.expires_at = now + lifetime;
}
