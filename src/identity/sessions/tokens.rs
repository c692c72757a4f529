//! HS256 tokens. Each points at a session, which alone says whether it still holds.

use std::time::Duration;

use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::identity::{Attempt, Door, Error, Identity, Result};
use crate::model::{Account, Secret, Session, SessionKind, Timestamp, is_safe_jwt};

/// Within this, a refresh token that comes again is taken for a race between tabs. Later, for theft.
const RACE: Duration = Duration::from_secs(30);

/// Many times the size of any token that we sign.
const TOKEN_BYTES: usize = 8 << 10;

/// The encoded `{"typ":"JWT","alg":"HS256","kid":"doorward"}`, which tells our tokens from an app's own.
pub(in crate::identity) const HEADER: &str = "eyJ0eXAiOiJKV1QiLCJhbGciOiJIUzI1NiIsImtpZCI6ImRvb3J3YXJkIn0.";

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

impl Identity {
    pub fn tokens(&self, door: Door, account: &Account, session: &Session) -> Tokens {
        let (now, key) = (self.now(), self.keyring.signing_key(&session.app));
        let token = |purpose, end: Timestamp, more: Value| {
            let mut claims = match session.kind {
                SessionKind::Dumb => {
                    json!({ "sub": account.username, "type": purpose, "exp": end.seconds(), "jti": Uuid::new_v4() })
                }
                _ => self.claims(account, purpose, "freesdn-api", end),
            };
            claims["sid"] = json!(session.id);
            more.as_object().into_iter().flatten().for_each(|(name, value)| claims[name] = value.clone());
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
        let (Attempt { door, source, .. }, now) = (attempt, self.now());
        let claims = self.read_token(&source.app, token, "refresh")?;
        let mut tx = self.store.write().await?;
        let session = tx.session(claims.sid).await?.filter(|session| session.kind == door.kind && session.is_live(now));
        let mut session = session.ok_or(Error::BadCredential)?;
        let root = self.live_root(&mut tx, &session).await?.ok_or(Error::BadCredential)?;
        let account =
            tx.account(session.account).await?.filter(|account| !account.disabled).ok_or(Error::BadCredential)?;
        session.rotations.retain(|at| now <= *at + RACE);
        match session.generation - claims.generation {
            0 => {}
            // DUMB's frontend refreshes from two places at once, and signs out if either is refused.
            behind if (1..=session.rotations.len() as i64).contains(&behind) => {
                return (door.kind == SessionKind::Dumb)
                    .then(|| self.tokens(*door, &account, &session))
                    .ok_or(Error::BadCredential);
            }
            _ => {
                tx.revoke_session(&session).await?;
                tx.audit(self.event("refresh_token_reused", Some(&account), source)).await?;
                tx.commit().await?;
                return Err(Error::BadCredential);
            }
        }
        session.generation += 1;
        session.rotations.drain(..session.rotations.len().saturating_sub(100));
        session.rotations.push(now);
        (session.last_seen_at, session.expires_at) = (now, now + door.remembering(claims.remember).lifetime);
        if session.parent.is_some() {
            session.expires_at = session.expires_at.min(root.expires_at);
            tx.note_session_use(root.id, now).await?;
        }
        tx.save_renewal(&session).await?;
        tx.commit().await?;
        Ok(self.tokens(*door, &account, &session))
    }

    /// Its ticket is what counts; the claims are for clients that look inside.
    pub(in crate::identity) fn pending_token(&self, app: &str, account: &Account, life: Duration) -> Secret {
        sign(&*self.keyring.signing_key(app), &self.claims(account, "mfa_pending", "freesdn-mfa", self.now() + life))
    }

    pub(in crate::identity) fn read_token(&self, app: &str, token: &str, purpose: &str) -> Result<Claims> {
        let claims =
            verify::<Claims>(&*self.keyring.signing_key(app), token).filter(|claims| claims.purpose == purpose);
        let claims = claims.ok_or(Error::BadCredential)?;
        if Timestamp::from_seconds(claims.exp) <= self.now() { Err(Error::Expired) } else { Ok(claims) }
    }

    fn claims(&self, account: &Account, purpose: &str, audience: &str, end: Timestamp) -> Value {
        json!({
            "sub": account.id, "type": purpose, "iss": "freesdn", "aud": audience, "jti": Uuid::new_v4(),
            "tv": account.token_version, "iat": self.now().seconds(), "exp": end.seconds(),
        })
    }
}

pub(in crate::identity) fn sign(key: &[u8], claims: &Value) -> Secret {
    let header = Header { kid: Some("doorward".into()), ..Header::new(Algorithm::HS256) };
    let token = EncodingKey::from_secret(key).and_then(|key| jsonwebtoken::encode(&header, claims, &key));
    token.expect("HS256 signs any JSON").into()
}

/// Checks the signature only. Times are for the caller, who has the clock.
pub(in crate::identity) fn verify<T: DeserializeOwned>(key: &[u8], token: &str) -> Option<T> {
    if token.len() > TOKEN_BYTES || !is_safe_jwt(token) {
        return None;
    }
    let mut checks = Validation::new(Algorithm::HS256);
    (checks.validate_exp, checks.validate_aud) = (false, false);
    jsonwebtoken::decode(token, &DecodingKey::from_secret(key).ok()?, &checks).ok().map(|token| token.claims)
}
