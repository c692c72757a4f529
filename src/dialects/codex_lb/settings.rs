//! Codex-LB keeps its sign-in settings in one document with all its others. Doorward passes the
//! document on, and answers for those fields itself.

use std::ops::RangeInclusive;
use std::time::Duration;

use axum::response::Response;
use serde_json::{Map, Value};

use super::door::password_door;
use super::refusal::Answer;
use crate::api::wire::json_body;
use crate::gate::Call;
use crate::identity::{AppManager, Error};
use crate::model::parse_json;
use crate::proxy::relay::{Relay, read_answer};

pub(super) const NO_GUESTS: Error = Error::Forbidden(
    "Doorward signs people in here, and offers no guest password. Give each person an account with \
     `doorward user add`; they sign in at /_doorward/login.",
);
const TOTP_STAYS_REQUIRED: Error = Error::Impossible(
    "TOTP is required for as long as it is set up. To switch it off, press Disable under TOTP.",
);
const TOTP_IS_MISSING: Error =
    Error::Impossible("Press Enable TOTP first. From then on, each sign-in asks for a code.");

/// Codex-LB reads each field under two names, and answers with the first.
type Field = [&'static str; 2];
const TOTP_REQUIRED: Field = ["totpRequiredOnLogin", "totp_required_on_login"];
const GUEST_ACCESS: Field = ["guestAccessEnabled", "guest_access_enabled"];
const SESSION_LIFE: Field = [
    "dashboardSessionTtlSeconds",
    "dashboard_session_ttl_seconds",
];

type Document = Map<String, Value>;

/// The sign-in settings that are in force.
struct SignInSettings {
    has_totp: bool,
    session_life: Duration,
}

pub(super) async fn show(call: Call) -> Answer {
    let answer = Relay::new(&call).send().await?;
    Ok(with_sign_in_settings(&call, answer).await?)
}

/// The frontend sends every field with each change, so only a value that differs from ours asks for
/// anything.
pub(super) async fn save(call: Call) -> Answer {
    call.gate.authorize(&call.visit, &call.headers).await?;
    let mut document: Document = json_body(&call.body)
        .map_err(|unreadable| Error::invalid("body", unreadable.to_string()))?;
    let current = SignInSettings::of(&call).await?;

    if take_change(&mut document, GUEST_ACCESS, false).is_some() {
        return Err(NO_GUESTS.into());
    }
    if take_change(&mut document, TOTP_REQUIRED, current.has_totp).is_some() {
        let error = if current.has_totp {
            TOTP_STAYS_REQUIRED
        } else {
            TOTP_IS_MISSING
        };
        return Err(error.into());
    }
    let current_seconds = current.session_life.as_secs();
    let mut new_life = None;
    if let Some(seconds) = take_change(&mut document, SESSION_LIFE, current_seconds) {
        let manager = manager(&call).await?;
        let life = session_life(&seconds)?;
        new_life = Some((manager, life));
        // Codex-LB gets it too, so that its version check catches a form that still holds the
        // former life.
        document.insert(SESSION_LIFE[0].into(), seconds);
    }

    let body = Value::Object(document).to_string();
    let answer = Relay::new(&call).with_body(body).send().await?;
    if answer.status().is_success()
        && let Some((manager, life)) = new_life
    {
        let passwords = &call.identity().shared_passwords;
        passwords.set_session_life(&manager, life).await?;
    }
    Ok(with_sign_in_settings(&call, answer).await?)
}

impl SignInSettings {
    async fn of(call: &Call) -> Result<Self, Error> {
        let app = call.visit.app.name();
        let account = call.identity().shared_passwords.account(app).await?;
        let door = password_door(call).await?;
        Ok(Self {
            has_totp: account.is_some_and(|account| account.has_second_factor()),
            session_life: door.lifetime,
        })
    }
}

/// Takes the field out of the document, and returns its value if that is not the current one.
fn take_change(document: &mut Document, field: Field, current: impl Into<Value>) -> Option<Value> {
    let current = current.into();
    let given = field.map(|name| document.remove(name));
    given
        .into_iter()
        .flatten()
        .find(|value| !value.is_null() && *value != current)
}

fn session_life(seconds: &Value) -> Result<Duration, Error> {
    const HOUR_TO_YEAR: RangeInclusive<u64> = 3600..=365 * 86_400;
    const WHY: &str = "The session lifetime must be from 1 hour to 365 days, in whole minutes.";
    let seconds = seconds
        .as_u64()
        .filter(|seconds| HOUR_TO_YEAR.contains(seconds) && seconds % 60 == 0);
    seconds
        .map(Duration::from_secs)
        .ok_or_else(|| Error::invalid(SESSION_LIFE[0], WHY))
}

async fn manager(call: &Call) -> Result<AppManager<'_>, Error> {
    let grant = call.gate.caller_of(&call.visit, &call.headers).await;
    let caller = grant.map(|grant| call.me(grant));
    let app = &call.visit.app.config;
    let app_switch = &call.identity().app_switch;
    app_switch
        .manager(app, caller, call.is_local(), call.source())
        .await
}

/// An error, or whatever else is not the document, passes as it is.
async fn with_sign_in_settings(call: &Call, answer: Response) -> Result<Response, Error> {
    if !answer.status().is_success() {
        return Ok(answer);
    }
    let (head, body) = read_answer(answer).await?;
    let Ok(mut document) = parse_json::<Document>(&body) else {
        return Ok(Response::from_parts(head, body.into()));
    };
    let settings = SignInSettings::of(call).await?;
    document.insert("totpConfigured".into(), settings.has_totp.into());
    document.insert(TOTP_REQUIRED[0].into(), settings.has_totp.into());
    let seconds = settings.session_life.as_secs();
    document.insert(SESSION_LIFE[0].into(), seconds.into());
    document.insert(GUEST_ACCESS[0].into(), false.into());
    document.insert("guestPasswordConfigured".into(), false.into());
    let body = Value::Object(document).to_string();
    Ok(Response::from_parts(head, body.into()))
}
