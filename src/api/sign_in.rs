//! Signing in with a password, the second step, and refreshing tokens.

use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::catalogue::Catalogue;
use super::guards::OwnOrigin;
use super::tokens::{self, Pair, attempt, sign_in_problem};
use super::wire::{Answer, Password, Problem, Reply, Text, ok};
use crate::gate::Call;
use crate::identity::{Door, Error, Step};
use crate::web::cookies::REFRESH;

pub(super) fn add_routes(api: &mut Catalogue) {
    api.add(
        "POST /auth/login",
        "Sign in by email or username",
        &[423, 429],
        login,
    );
    api.add(
        "POST /auth/token",
        "Sign in by the OAuth2 password grant",
        &[400, 423, 429],
        token,
    );
    api.add(
        "POST /auth/login/mfa",
        "Finish a sign-in with a TOTP or backup code",
        &[423, 429],
        second_step,
    );
    api.add(
        "POST /auth/refresh",
        "Trade a refresh token, once, for a new pair",
        &[],
        refresh,
    );
}

#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
enum PairOrChallenge {
    Pair(Pair),
    Challenge {
        require_mfa: bool,
        mfa_token: String,
    },
}

#[derive(Deserialize, JsonSchema)]
struct Login {
    login: Text<1, 254>,
    password: Password,
    remember_me: Option<bool>,
}

async fn login(call: Call, _: OwnOrigin, body: Login) -> Answer<PairOrChallenge> {
    let remember = body.remember_me.unwrap_or(false);
    let door = Door::api(&call.visit.app.config).remembering(remember);
    match first_step(&call, door, &body.login, body.password).await? {
        Step::Done(signed_in) => {
            let Reply { body, headers } = tokens::issue(&call, &signed_in);
            Ok(Reply {
                body: PairOrChallenge::Pair(body),
                headers,
            })
        }
        Step::SecondFactor(token) => ok(PairOrChallenge::Challenge {
            require_mfa: true,
            mfa_token: token.expose().into(),
        }),
    }
}

#[derive(Deserialize, JsonSchema)]
struct Grant {
    username: Text<1, 254>,
    password: Password,
    #[serde(rename = "grant_type")]
    _grant_type: Option<GrantType>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum GrantType {
    Password,
}

async fn token(call: Call, _: OwnOrigin, form: Grant) -> Answer<Pair> {
    let door = Door::api(&call.visit.app.config);
    match first_step(&call, door, &form.username, form.password).await? {
        Step::Done(signed_in) => Ok(tokens::issue(&call, &signed_in)),
        Step::SecondFactor(_) => {
            let why = "This account has a second factor (MFA). Use /auth/login.";
            Err(Error::Impossible(why).into())
        }
    }
}

async fn first_step(
    call: &Call,
    door: Door,
    name: &str,
    password: Password,
) -> Result<Step, Problem> {
    let attempt = call.attempt(door);
    call.identity()
        .sign_in
        .with_password(&attempt, name, &password.secret())
        .await
        .map_err(sign_in_problem)
}

#[derive(Deserialize, JsonSchema)]
struct SecondStep {
    mfa_token: Text<1, 2048>,
    code: Text<6, 16>,
}

async fn second_step(call: Call, _: OwnOrigin, body: SecondStep) -> Answer<Pair> {
    let result = call
        .identity()
        .second_step
        .with_code(&attempt(&call), &body.mfa_token, &body.code)
        .await;
    match result {
        Ok(signed_in) => Ok(tokens::issue(&call, &signed_in)),
        Err(error @ Error::WrongCode) => Err(Problem::Core(StatusCode::UNAUTHORIZED, error)),
        Err(error) => Err(error.into()),
    }
}

#[derive(Deserialize, JsonSchema)]
struct Refresh {
    refresh_token: Option<Text<0, 4096>>,
}

async fn refresh(call: Call, _: OwnOrigin, body: Refresh) -> Answer<Pair> {
    let in_body = body
        .refresh_token
        .as_deref()
        .filter(|token| !token.is_empty());
    let token = in_body
        .or(call.cookie(REFRESH))
        .ok_or(Error::NoCredential)?;
    let identity = call.identity();
    let renewed = identity.tokens.refresh(&attempt(&call), token).await?;
    let mut reply = tokens::reply_with(&call, &renewed);
    if in_body.is_none() {
        reply.body.access_token = None;
        reply.body.refresh_token = None;
    }
    Ok(reply)
}
