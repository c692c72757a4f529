//! Authorization codes, which carry an approval from the browser to its client, and PKCE.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use super::issuing::{Admission, Approved, Grants, Issued, require_same_resource};
use super::refusal::{ErrorCode, OAuthError, OAuthResult};
use crate::identity::Result;
use crate::identity::secrets::keyring::Keyring;
use crate::model::{Client, Clock, HOUR, MINUTE, Secret, Source};
use crate::store::{Purpose, Store, Ticket};

const CODE_LIFE: Duration = MINUTE;
/// How long a spent code is remembered, so that its replay can end the grant.
const SPENT_CODE_LIFE: Duration = HOUR;

/// What ties a code to the request that it answers.
#[derive(Serialize, Deserialize)]
pub(crate) struct Binding {
    pub redirect_uri: String,
    pub challenge: CodeChallenge,
    pub nonce: Option<String>,
}

/// A request's PKCE challenge, or proof that its client may do without.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct CodeChallenge(Option<String>);

/// A request to trade a code.
pub(crate) struct Redemption<'a> {
    pub code: Secret,
    pub redirect_uri: &'a str,
    pub verifier: Option<&'a str>,
    /// The origin of the resource, if the request names one.
    pub resource: Option<String>,
    pub source: Source,
}

#[derive(Serialize, Deserialize)]
struct Code {
    approved: Approved,
    binding: Binding,
    is_spent: bool,
}

/// Issues and redeems authorization codes.
pub(crate) struct AuthorizationCodes {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) grants: Arc<Grants>,
}

impl AuthorizationCodes {
    pub async fn issue(&self, approved: Approved, binding: Binding) -> Result<Secret> {
        let code = self.keyring.opaque_token();
        let ticket = Ticket {
            account: Some(approved.account),
            data: Code {
                approved,
                binding,
                is_spent: false,
            },
            expires_at: self.clock.now() + CODE_LIFE,
        };
        let mut tx = self.store.write().await?;
        tx.save_ticket(Purpose::AuthorizationCode, code.digest(), &ticket)
            .await?;
        tx.commit().await?;
        Ok(code)
    }

    /// Only a request that is right in every other way spends a code or counts as its replay, so
    /// someone who has merely seen the code can end nothing.
    pub async fn redeem(
        &self,
        client: &Client,
        request: Redemption<'_>,
        admission: &dyn Admission,
    ) -> OAuthResult<Issued> {
        if !self.keyring.is_opaque_token(request.code.expose()) {
            return Err(unknown_code());
        }
        let key = request.code.digest();
        let mut tx = self.store.write().await?;
        let now = self.clock.now();
        let ticket = tx
            .ticket::<Code>(Purpose::AuthorizationCode, key, now)
            .await?;
        let mut ticket = ticket.ok_or_else(unknown_code)?;
        ticket.data.check(client, &request)?;

        if ticket.data.is_spent {
            if let Some(grant) = tx.session(ticket.data.approved.grant).await? {
                self.grants
                    .end(&mut tx, &grant, "code_reused", &request.source)
                    .await?;
            }
            tx.commit().await?;
            let why = "The code was used before, so the tokens that it gave have been ended.";
            return Err(ErrorCode::InvalidGrant.because(why));
        }
        ticket.data.is_spent = true;
        ticket.expires_at = now + SPENT_CODE_LIFE;
        tx.save_ticket(Purpose::AuthorizationCode, key, &ticket)
            .await?;
        let code = ticket.data;
        let nonce = code.binding.nonce.as_deref();
        self.grants
            .open(tx, client, &code.approved, nonce, admission)
            .await
    }
}

impl Code {
    fn check(&self, client: &Client, request: &Redemption<'_>) -> OAuthResult<()> {
        if self.approved.client != client.id {
            let why = "The code was issued to another client.";
            return Err(ErrorCode::InvalidGrant.because(why));
        }
        if self.binding.redirect_uri != request.redirect_uri {
            let why = "The redirect_uri is not the one of the authorization request.";
            return Err(ErrorCode::InvalidGrant.because(why));
        }
        self.binding.challenge.verify(client, request.verifier)?;
        let granted = self.approved.requested.resource();
        require_same_resource(request.resource.as_deref(), granted)
    }
}

impl CodeChallenge {
    pub fn new(
        client: &Client,
        challenge: Option<&str>,
        method: Option<&str>,
    ) -> OAuthResult<Self> {
        let why = match (challenge, method) {
            (None, None) if client.has_secret => return Ok(Self(None)),
            (None, None) => "A client without a secret must use PKCE, and sent no code_challenge.",
            (None, Some(_)) => "A code_challenge_method was sent without a code_challenge.",
            (Some(challenge), Some("S256")) if is_encoded_hash(challenge) => {
                return Ok(Self(Some(challenge.into())));
            }
            (Some(_), Some("S256")) => "The code_challenge must be 43 characters of base64url.",
            (Some(_), _) => "The code_challenge_method must be S256.",
        };
        Err(ErrorCode::InvalidRequest.because(why))
    }

    fn verify(&self, client: &Client, verifier: Option<&str>) -> OAuthResult<()> {
        let why = match (&self.0, verifier) {
            (None, None) if client.has_secret => return Ok(()),
            (Some(challenge), Some(verifier)) if answers(verifier, challenge) => return Ok(()),
            (Some(_), Some(_)) => "The code_verifier does not match the code_challenge.",
            (None, Some(_)) => "A code_verifier was sent, but the code had no code_challenge.",
            (_, None) => "The code_verifier is missing.",
        };
        Err(ErrorCode::InvalidGrant.because(why))
    }
}

fn is_encoded_hash(text: &str) -> bool {
    text.len() == 43 && BASE64_URL_SAFE_NO_PAD.decode(text).is_ok()
}

/// A short verifier could be found from its challenge, so RFC 7636 allows none.
fn answers(verifier: &str, challenge: &str) -> bool {
    if !(43..=128).contains(&verifier.len()) {
        return false;
    }
    let hash = digest(&SHA256, verifier.as_bytes());
    BASE64_URL_SAFE_NO_PAD.encode(hash) == challenge
}

fn unknown_code() -> OAuthError {
    ErrorCode::InvalidGrant.because("The code is unknown, or is over a minute old.")
}
