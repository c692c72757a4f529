//! The ways in: passwords, the second step, refresh, registration, reset links and setup.

use http::{HeaderMap, StatusCode};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::catalogue::Catalogue;
use super::guards::{Anyone, OwnOrigin};
use super::wire::{Answer, Email, Message, Nothing, Password, Problem, Reply, Text, ok, say, text};
use crate::gate::Call;
use crate::identity::{AddressLimit, Attempt, Door, Error, NewAccount, SignedIn, Step, Tokens};
use crate::model::{Account, Organization, Secret};
use crate::web::cookies::{ACCESS, CSRF, Cookie, REFRESH};

pub(super) fn list(api: &mut Catalogue) {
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
    api.add(
        "POST /auth/register",
        "Make an account that waits to be admitted",
        &[403, 429],
        register,
    );
    api.add(
        "POST /auth/password/reset-request",
        "Ask for a reset link by mail",
        &[429],
        request_reset,
    );
    api.add(
        "POST /auth/password/reset",
        "Set a password with the token of a reset link",
        &[400, 429],
        reset,
    );
    api.add(
        "GET /setup/status",
        "Whether there is an administrator yet",
        &[],
        setup_status,
    );
    api.add(
        "POST /setup/admin",
        "Make the first administrator; from elsewhere, send X-Setup-Token",
        &[403, 409],
        set_up,
    );
}

/// The tokens are left out when a refresh came by cookie alone, so that no script gets to see them.
#[derive(Serialize, JsonSchema)]
pub(super) struct Pair {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_token: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refresh_token: Option<String>,
    token_type: &'static str,
    pub expires_in: u64,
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
    match first_step(
        &call,
        &body.login,
        body.password,
        body.remember_me.unwrap_or(false),
    )
    .await?
    {
        Step::Done(signed_in) => {
            let Reply { body, headers } = enter(&call, &signed_in);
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
    match first_step(&call, &form.username, form.password, false).await? {
        Step::Done(signed_in) => Ok(enter(&call, &signed_in)),
        Step::SecondFactor(_) => Err(Error::Impossible(
            "This account has a second factor (MFA). Use /auth/login.",
        )
        .into()),
    }
}

async fn first_step(
    call: &Call,
    name: &str,
    password: Password,
    remember: bool,
) -> Result<Step, Problem> {
    let attempt = call.attempt(Door::api(&call.visit.app.config).remembering(remember));
    let step = call
        .identity()
        .sign_in
        .with_password(&attempt, name, &password.secret())
        .await;
    step.map_err(refused)
}

/// At sign-in, a disabled account gets 401.
pub(super) fn refused(error: Error) -> Problem {
    Problem::with(StatusCode::UNAUTHORIZED, |error| {
        matches!(error, Error::Disabled)
    })(error)
}

#[derive(Deserialize, JsonSchema)]
struct SecondStep {
    mfa_token: Text<1, 2048>,
    code: Text<6, 16>,
}

async fn second_step(call: Call, _: OwnOrigin, body: SecondStep) -> Answer<Pair> {
    let signed_in = call
        .identity()
        .second_step
        .with_code(&attempt(&call), &body.mfa_token, &body.code)
        .await;
    Ok(enter(
        &call,
        &signed_in.map_err(Problem::with(StatusCode::UNAUTHORIZED, |error| {
            matches!(error, Error::WrongCode)
        }))?,
    ))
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
    let mut reply = hand_out(
        &call,
        &call
            .identity()
            .tokens
            .refresh(&attempt(&call), token)
            .await?,
    );
    if in_body.is_none() {
        (reply.body.access_token, reply.body.refresh_token) = (None, None);
    }
    Ok(reply)
}

#[derive(Deserialize, JsonSchema)]
struct Registration {
    email: Email,
    password: Password,
    first_name: Option<Text<0, 100>>,
    last_name: Option<Text<0, 100>>,
}

async fn register(call: Call, _: Anyone, body: Registration) -> Answer<Message, 201> {
    let name = full_name(body.first_name, body.last_name);
    call.identity()
        .registration
        .register(&attempt(&call), &body.email, body.password.secret(), name)
        .await?;
    say("If that address was free, it now has an account, which an administrator can admit.")
}

#[derive(Deserialize, JsonSchema)]
struct ResetRequest {
    email: Email,
}

#[derive(Serialize, JsonSchema)]
struct ResetRequested {
    message: &'static str,
    /// Only under `danger_show_reset_link`.
    #[serde(skip_serializing_if = "Option::is_none")]
    reset_url: Option<String>,
}

async fn request_reset(call: Call, _: Anyone, body: ResetRequest) -> Answer<ResetRequested> {
    let link = call
        .identity()
        .reset_links
        .request(&call.source(), &body.email)
        .await?;
    ok(ResetRequested {
        message: "If an account has that address, a link is on its way.",
        reset_url: link.map(|link| link.expose().into()),
    })
}

#[derive(Deserialize, JsonSchema)]
struct Reset {
    token: Text<1, 2048>,
    new_password: Password,
}

async fn reset(call: Call, _: Anyone, body: Reset) -> Answer<Message> {
    call.identity()
        .recovery
        .reset_password(
            &call.source(),
            &call.device,
            AddressLimit::Attempts,
            &body.token,
            &body.new_password.secret(),
        )
        .await?;
    say("The password is set. Sign in with it.")
}

#[derive(Serialize, JsonSchema)]
struct SetupStatus {
    is_complete: bool,
    current_step: &'static str,
    steps_completed: &'static [&'static str],
    message: Option<&'static str>,
}

async fn setup_status(call: Call, _: Anyone, _: Nothing) -> Answer<SetupStatus> {
    ok(match call.identity().setup.is_done().await? {
        true => SetupStatus {
            is_complete: true,
            current_step: "complete",
            steps_completed: &["admin", "organization"],
            message: None,
        },
        false => SetupStatus {
            is_complete: false,
            current_step: "admin",
            steps_completed: &[],
            message: Some("Create the first administrator."),
        },
    })
}

#[derive(Deserialize, JsonSchema)]
pub(crate) struct FirstAdmin {
    email: Email,
    username: Text<3, 50>,
    password: Password,
    first_name: Option<Text<0, 100>>,
    last_name: Option<Text<0, 100>>,
    organization_name: Option<Text<0, 255>>,
    organization_slug: Option<Text<0, 100>>,
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct SetupResult {
    success: bool,
    user_id: Uuid,
    email: Option<String>,
    username: String,
    organization_id: Uuid,
    organization_slug: String,
    pub default_site_id: Option<Uuid>,
    error: Option<String>,
}

async fn set_up(call: Call, _: Anyone, body: FirstAdmin) -> Answer<SetupResult> {
    let proof = call.setup_proof(None);
    let (admin, organization) = call
        .identity()
        .setup
        .set_up(&proof, body.account(), &call.source(), body.organization())
        .await?;
    ok(SetupResult::new(admin.account(), organization))
}

impl FirstAdmin {
    pub fn read(call: &Call) -> Result<Self, Problem> {
        super::catalogue::input(call, "/setup/admin")
    }

    pub fn account(&self) -> NewAccount {
        let copy = |name: &Option<Text<0, 100>>| name.as_deref().map(|name| Text(name.to_owned()));
        NewAccount {
            email: Some(self.email.0.clone()),
            full_name: full_name(copy(&self.first_name), copy(&self.last_name)),
            ..NewAccount::new(&*self.username, Some(Secret::from(&*self.password)))
        }
    }

    /// Its name and slug.
    pub fn organization(&self) -> (Option<&str>, Option<&str>) {
        (
            self.organization_name.as_deref(),
            self.organization_slug
                .as_deref()
                .filter(|slug| !slug.is_empty()),
        )
    }
}

impl SetupResult {
    pub fn new(admin: &Account, organization: Organization) -> Self {
        Self {
            success: true,
            user_id: admin.id,
            email: admin.email.clone(),
            username: admin.username.clone(),
            organization_id: organization.id,
            organization_slug: organization.slug,
            default_site_id: None,
            error: None,
        }
    }
}

fn full_name(first: Option<Text<0, 100>>, last: Option<Text<0, 100>>) -> Option<String> {
    [first, last]
        .into_iter()
        .filter_map(text)
        .reduce(|first, last| format!("{first} {last}"))
}

pub(super) fn attempt(call: &Call) -> Attempt {
    call.attempt(Door::api(&call.visit.app.config))
}

pub(super) fn enter(call: &Call, signed_in: &SignedIn) -> Reply<Pair, 200> {
    let door = Door::api(&call.visit.app.config);
    let mut reply = hand_out(
        call,
        &call
            .identity()
            .tokens
            .issue(door, &signed_in.account, &signed_in.session),
    );
    call.mark_device(signed_in, &mut reply.headers);
    reply
}

fn hand_out(call: &Call, tokens: &Tokens) -> Reply<Pair, 200> {
    let body = Pair {
        access_token: Some(tokens.access.expose().into()),
        refresh_token: Some(tokens.refresh.expose().into()),
        token_type: "bearer",
        expires_in: tokens.access_life.as_secs(),
    };
    Reply {
        body,
        headers: cookies(call, Some(tokens)),
    }
}

/// Sets the three cookies or, without tokens, removes them.
pub(super) fn cookies(call: &Call, tokens: Option<&Tokens>) -> HeaderMap {
    let base = if call.visit.is_for_doorward() {
        "/_doorward/api/v1/"
    } else {
        "/api/v1/"
    };
    cookies_at(base, call, tokens)
}

/// The same, for the API whose paths begin with `base`.
pub(crate) fn cookies_at(base: &str, call: &Call, tokens: Option<&Tokens>) -> HeaderMap {
    let (csrf, refresh_path, mut headers) = (
        Secret::generate(),
        format!("{base}auth/refresh"),
        HeaderMap::new(),
    );
    let all = match tokens {
        Some(it) => [
            Cookie::new(ACCESS, it.access.expose(), it.access_life),
            Cookie::new(REFRESH, it.refresh.expose(), it.refresh_life),
            Cookie::new(CSRF, csrf.expose(), it.refresh_life),
        ],
        None => [ACCESS, REFRESH, CSRF].map(Cookie::removal),
    };
    for (cookie, path) in all.into_iter().zip([base, &refresh_path, "/"]) {
        cookie.at(path).set(&call.visit.origin, &mut headers);
    }
    headers
}
