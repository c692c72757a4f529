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
use crate::identity::{Attempt, Door, Error, RefreshRace, Result};
use crate::model::{Account, Clock, Secret, Session, SessionKind, Timestamp};
use crate::store::Store;

// Clients of the native API look for these values.
const ISSUER: &str = "freesdn";
const ACCESS_AUDIENCE: &str = "freesdn-api";
const PENDING_AUDIENCE: &str = "freesdn-mfa";

/// Within this, a refresh token that comes again is taken for a race between tabs. Later, for theft.
const RACE: Duration = Duration::from_secs(30);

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
        let (now, key) = (self.clock.now(), self.keyring.signing_key(&session.app));
        let token = |purpose, end: Timestamp, more: Value| {
            let mut claims = match session.kind {
                SessionKind::ShortJwt => {
                    json!({ "sub": account.username, "type": purpose, "exp": end.seconds(), "jti": Uuid::new_v4() })
                }
                _ => self.claims(account, purpose, ACCESS_AUDIENCE, end),
            };
            claims["sid"] = json!(session.id);
            more.as_object()
                .into_iter()
                .flatten()
                .for_each(|(name, value)| claims[name] = value.clone());
            sign(&*key, &claims)
        };
        let refresh_life = session.last_seen_at.until(session.expires_at);
        let mut renewal = json!({ "gen": session.generation });
        if refresh_life > door.lifetime {
            renewal["rmb"] = true.into();
        }
        Tokens {
            access: token(
                "access",
                now + door.access_life,
                json!({ "role": account.role, "org_id": account.organization }),
            ),
            refresh: token("refresh", session.expires_at, renewal),
            access_life: door.access_life,
            refresh_life,
        }
    }

    /// Trades a refresh token, once, for a new pair of the same session.
    pub async fn refresh(&self, attempt: &Attempt, token: &str) -> Result<Tokens> {
        let (Attempt { door, source, .. }, now) = (attempt, self.clock.now());
        let claims = self.read_token(&source.app, token, "refresh")?;
        let mut tx = self.store.write().await?;
        let session = tx
            .session(claims.sid)
            .await?
            .filter(|session| session.kind == door.kind && session.is_live(now));
        let mut session = session.ok_or(Error::BadCredential)?;
        let root = self
            .last_uses
            .live_root(&mut tx, &session)
            .await?
            .ok_or(Error::BadCredential)?;
        let account = tx
            .account(session.account)
            .await?
            .filter(|account| !account.disabled)
            .ok_or(Error::BadCredential)?;
        session.rotations.retain(|at| now <= *at + RACE);
        match session.generation - claims.generation {
            0 => {}
            behind if (1..=session.rotations.len() as i64).contains(&behind) => {
                return match door.refresh_race {
                    RefreshRace::Answer => Ok(self.issue(*door, &account, &session)),
                    RefreshRace::Refuse => Err(Error::BadCredential),
                };
            }
            _ => {
                tx.revoke_session(&session).await?;
                tx.audit(
                    self.audit
                        .event("refresh_token_reused", Some(&account), source),
                )
                .await?;
                tx.commit().await?;
                return Err(Error::BadCredential);
            }
        }
        session.generation += 1;
        session
            .rotations
            .drain(..session.rotations.len().saturating_sub(100));
        session.rotations.push(now);
        (session.last_seen_at, session.expires_at) =
            (now, now + door.remembering(claims.remember).lifetime);
        if session.parent.is_some() {
            session.expires_at = session.expires_at.min(root.expires_at);
            tx.note_session_use(root.id, now).await?;
        }
        tx.save_renewal(&session).await?;
        tx.commit().await?;
        Ok(self.issue(*door, &account, &session))
    }

    /// Its ticket is what counts; the claims are for clients that look inside.
    pub(in crate::identity) fn pending_token(
        &self,
        app: &str,
        account: &Account,
        life: Duration,
    ) -> Secret {
        sign(
            &*self.keyring.signing_key(app),
            &self.claims(
                account,
                "mfa_pending",
                PENDING_AUDIENCE,
                self.clock.now() + life,
            ),
        )
    }

    pub(in crate::identity) fn read_token(
        &self,
        app: &str,
        token: &str,
        purpose: &str,
    ) -> Result<Claims> {
        let claims = verify::<Claims>(&*self.keyring.signing_key(app), token)
            .filter(|claims| claims.purpose == purpose);
        let claims = claims.ok_or(Error::BadCredential)?;
        if Timestamp::from_seconds(claims.exp) <= self.clock.now() {
            Err(Error::Expired)
        } else {
            Ok(claims)
        }
    }

    fn claims(&self, account: &Account, purpose: &str, audience: &str, end: Timestamp) -> Value {
        json!({
            "sub": account.id, "type": purpose, "iss": ISSUER, "aud": audience, "jti": Uuid::new_v4(),
            "tv": account.token_version, "iat": self.clock.now().seconds(), "exp": end.seconds(),
        })
    }

    /// A page token with the session and the end of a live access token, and how long it has left.
    pub fn page_token(&self, app: &str, access_token: &str) -> Option<(Secret, Duration)> {
        let access = self.read_token(app, access_token, "access").ok()?;
        let claims = json!({ "type": "page", "sid": access.sid, "exp": access.exp });
        let token = sign(&*self.keyring.signing_key(app), &claims);
        Some((
            token,
            self.clock.now().until(Timestamp::from_seconds(access.exp)),
        ))
    }
}
