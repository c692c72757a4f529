//! An authorization request, checked: what it asks for, and what it asks of the sign-in.

use std::time::Duration;

use uuid::Uuid;

use crate::gate::Call;
use crate::identity::{CodeChallenge, ErrorCode, Me, OAuthResult, Requested};
use crate::model::{Client, MINUTE, Timestamp};
use crate::oauth::wire::{self, Parameters};
use crate::web::oauth_paths::FORMER_SESSION;

const MAX_NONCE_BYTES: usize = 1024;
/// How long a sign-in that was made for a request counts as new, while the person reads on.
const NEW_SIGN_IN_LIFE: Duration = MINUTE.saturating_mul(10);

pub(super) struct AuthorizationRequest {
    pub requested: Requested,
    pub challenge: CodeChallenge,
    pub nonce: Option<String>,
    pub sign_in: SignInDemand,
}

/// What `prompt`, `max_age` and `id_token_hint` ask of the browser's session.
pub(super) struct SignInDemand {
    /// Zero for `prompt=login`.
    max_age: Option<Duration>,
    /// The account that the client expects.
    subject: Option<Uuid>,
    /// The session that the browser had when this request sent it to sign in anew.
    former_session: Option<Uuid>,
}

/// Whether the request forbids any page.
pub(super) fn is_silent(parameters: &Parameters) -> bool {
    has_prompt(parameters, "none")
}

fn has_prompt(parameters: &Parameters, wanted: &str) -> bool {
    let prompt = parameters.get("prompt").unwrap_or_default();
    prompt.split(' ').any(|value| value == wanted)
}

impl AuthorizationRequest {
    pub async fn read(call: &Call, client: &Client, parameters: &Parameters) -> OAuthResult<Self> {
        refuse_unsupported(parameters)?;
        let challenge = CodeChallenge::new(
            client,
            parameters.get("code_challenge"),
            parameters.get("code_challenge_method"),
        )?;
        let nonce = parameters.get("nonce");
        if nonce.is_some_and(|nonce| nonce.len() > MAX_NONCE_BYTES) {
            return Err(ErrorCode::InvalidRequest.because("The nonce is over 1024 bytes."));
        }
        let requested = wire::requested(call, client, parameters)?;
        let sign_in = SignInDemand::read(call, client, parameters).await?;
        Ok(Self {
            requested,
            challenge,
            nonce: nonce.map(str::to_owned),
            sign_in,
        })
    }
}

fn refuse_unsupported(parameters: &Parameters) -> OAuthResult<()> {
    let why = "Send the parameters themselves, and no request object.";
    if parameters.get("request").is_some() {
        return Err(ErrorCode::RequestNotSupported.because(why));
    }
    if parameters.get("request_uri").is_some() {
        return Err(ErrorCode::RequestUriNotSupported.because(why));
    }
    if parameters.required("response_type")? != "code" {
        let why = "The response_type must be code. Set the app to the authorization code flow.";
        return Err(ErrorCode::UnsupportedResponseType.because(why));
    }
    if is_silent(parameters) && parameters.get("prompt") != Some("none") {
        let why = "The prompt none cannot be combined with another.";
        return Err(ErrorCode::InvalidRequest.because(why));
    }
    Ok(())
}

impl SignInDemand {
    async fn read(call: &Call, client: &Client, parameters: &Parameters) -> OAuthResult<Self> {
        let seconds = parameters.get("max_age").map(str::parse::<u64>).transpose();
        let mut seconds = seconds.map_err(|_| {
            ErrorCode::InvalidRequest.because("The max_age must be a number of seconds.")
        })?;
        if has_prompt(parameters, "login") {
            seconds = Some(0);
        }
        let subject = match parameters.get("id_token_hint") {
            Some(hint) => Some(subject_of(call, client, hint).await?),
            None => None,
        };
        let former_session = parameters.get(FORMER_SESSION);
        Ok(Self {
            max_age: seconds.map(Duration::from_secs),
            subject,
            former_session: former_session.and_then(|id| id.parse().ok()),
        })
    }

    /// Whether a provider, too, must be kept from answering from a session that it has.
    pub fn limits_age(&self) -> bool {
        self.max_age.is_some()
    }

    pub fn is_met_by(&self, me: &Me, now: Timestamp) -> bool {
        let is_young = |max_age: Duration| age(me, now) < max_age || self.was_made_anew(me, now);
        let is_expected = self.subject.is_none_or(|id| id == me.account().id);
        is_expected && self.max_age.is_none_or(is_young)
    }

    /// Whether the person has just signed in for this very request. They could forge that, as they
    /// could drop `prompt`: what a client can rely on is `auth_time`.
    pub fn was_made_anew(&self, me: &Me, now: Timestamp) -> bool {
        let is_another = self.former_session.is_some() && self.former_session != me.session();
        is_another && age(me, now) < NEW_SIGN_IN_LIFE
    }
}

fn age(me: &Me, now: Timestamp) -> Duration {
    let session = me.caller().session();
    session.map_or(Duration::MAX, |session| session.created_at.until(now))
}

/// The hint may have expired.
async fn subject_of(call: &Call, client: &Client, hint: &str) -> OAuthResult<Uuid> {
    let claims = call.identity().signing_keys.verify_id_token(hint).await?;
    let claims = claims.filter(|claims| claims["aud"] == client.id);
    let subject = claims.and_then(|claims| claims["sub"].as_str()?.parse().ok());
    subject.ok_or_else(|| {
        let why = "The id_token_hint is no ID token that Doorward issued to this client.";
        ErrorCode::InvalidRequest.because(why)
    })
}
