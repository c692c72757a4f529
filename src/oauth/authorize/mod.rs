//! The authorization endpoint: it has the person sign in, asks for consent where that is needed,
//! and sends them back to the client with a code.

mod callback;
mod request;

use axum::response::{IntoResponse, Response};
use http::StatusCode;

use self::callback::Callback;
use self::request::{AuthorizationRequest, SignInDemand, is_silent};
use super::agents::{Answer, ask_consent, consent_answer};
use super::wire::{self, Parameters};
use crate::gate::Call;
use crate::identity::{Binding, Error, ErrorCode, Me, OAuthError, OAuthResult};
use crate::pages::form::Posted;
use crate::pages::notice::Failure;
use crate::pages::paths::LOGIN;
use crate::pages::{notice, session_cookie};
use crate::web::oauth_paths::{AUTHORIZE, FORMER_SESSION};
use crate::web::{reply, return_address};

/// A request must fit into the address that the sign-in page leads back to.
const MAX_REQUEST_BYTES: usize = 7 << 10;

/// How the browser came.
#[derive(Clone, Copy, PartialEq)]
enum Arrival {
    FromClient,
    FromConsentPage,
}

pub(super) async fn by_get(call: Call) -> Response {
    authorize(&call, Arrival::FromClient).await
}

/// A post from the client's site carries no cookie, so it is turned into a GET.
pub(super) async fn by_post(call: Call) -> Response {
    if let Err(error) = read_parameters(&call.body) {
        return error_page(&call, error);
    }
    let query = form_urlencoded::Serializer::new(String::new())
        .extend_pairs(call.form_fields())
        .finish();
    reply::redirect(StatusCode::SEE_OTHER, &format!("{AUTHORIZE}?{query}"))
}

/// The consent page posts here, with the request in its query.
pub(super) async fn after_consent(Posted(call): Posted) -> Response {
    authorize(&call, Arrival::FromConsentPage).await
}

async fn authorize(call: &Call, arrival: Arrival) -> Response {
    let parameters = match read_parameters(query(call).as_bytes()) {
        Ok(parameters) => parameters,
        Err(error) => return error_page(call, error),
    };
    let callback = match Callback::read(call, &parameters).await {
        Ok(callback) => callback,
        Err(error) => return error_page(call, error),
    };
    let error = match decide(call, &parameters, &callback, arrival).await {
        Ok(response) => return response,
        Err(error) => error,
    };
    let client = &callback.client;
    let is_for_client = if is_silent(&parameters) {
        client.takes_silent_errors(&callback.redirect_uri)
    } else {
        matches!(error, OAuthError::Refused(..)) && !client.is_self_registered()
    };
    if !is_for_client {
        return error_page(call, error);
    }
    wire::log(call, &error);
    callback.with_error(&error)
}

async fn decide(
    call: &Call,
    parameters: &Parameters,
    callback: &Callback,
    arrival: Arrival,
) -> OAuthResult<Response> {
    let client = &callback.client;
    let identity = call.identity();
    let request = AuthorizationRequest::read(call, client, parameters).await?;
    let me = session_cookie::read(call)
        .await?
        .map(|grant| call.me(grant));
    let me = match me {
        Some(me) if request.sign_in.is_met_by(&me, identity.now()) => me,
        unfit => return send_to_sign_in(call, parameters, &request.sign_in, unfit),
    };
    let requested = request.requested;
    let needs_consent = client.needs_consent(&callback.redirect_uri, requested.resource());
    // This comes before the access decision, of which such a client may learn nothing unasked.
    if needs_consent && is_silent(parameters) {
        let why = "This client needs the person's consent each time that it asks for an app.";
        return Err(ErrorCode::ConsentRequired.because(why));
    }
    let approved = identity
        .grants
        .approve(&me, client, requested.clone(), &*call.gate)
        .map_err(|error| access_denied(call, &me, &error))?;

    if needs_consent {
        let answer = match arrival {
            Arrival::FromClient => None,
            Arrival::FromConsentPage => consent_answer(call, &me),
        };
        match answer {
            Some(Answer::Allow) => {}
            Some(Answer::Deny) => {
                let denied = ErrorCode::AccessDenied.because("The person did not consent.");
                return Ok(callback.with_error(&denied));
            }
            None => return consent_page(call, &me, parameters, callback, &requested.scopes),
        }
    }
    let binding = Binding {
        redirect_uri: callback.redirect_uri.clone(),
        challenge: request.challenge,
        nonce: request.nonce,
    };
    let code = identity
        .authorization_codes
        .issue(approved, binding)
        .await?;
    Ok(callback.with_code(&code))
}

/// `unfit` is the holder of the browser's session, if that does not meet the demand.
fn send_to_sign_in(
    call: &Call,
    parameters: &Parameters,
    demand: &SignInDemand,
    unfit: Option<Me>,
) -> OAuthResult<Response> {
    if is_silent(parameters) {
        let why = "The person must sign in, and prompt=none allows no page.";
        return Err(ErrorCode::LoginRequired.because(why));
    }
    let now = call.identity().now();
    if unfit
        .as_ref()
        .is_some_and(|me| demand.was_made_anew(me, now))
    {
        let why = "Someone else has signed in than the id_token_hint names.";
        return Err(ErrorCode::LoginRequired.because(why));
    }
    let sent = form_urlencoded::parse(query(call).as_bytes());
    let mut query = form_urlencoded::Serializer::new(String::new());
    query.extend_pairs(sent.filter(|(name, _)| name != FORMER_SESSION));
    if unfit.is_some() || demand.limits_age() {
        let former = unfit.and_then(|me| me.session()).unwrap_or_default();
        query.append_pair(FORMER_SESSION, &former.to_string());
    }
    let next = format!("{AUTHORIZE}?{}", query.finish());
    if return_address::parse(&next, &call.visit.origin).is_none() {
        return Err(too_long());
    }
    let login = return_address::with_next(LOGIN, &next);
    Ok(reply::redirect(StatusCode::SEE_OTHER, &login))
}

fn consent_page(
    call: &Call,
    me: &Me,
    parameters: &Parameters,
    callback: &Callback,
    scopes: &[String],
) -> OAuthResult<Response> {
    let resource = wire::resource(call, parameters)?.ok_or(Error::NotFound("resource"))?;
    let client = &callback.client;
    let uri = &callback.redirect_uri;
    Ok(ask_consent(call, me, client, &resource, scopes, uri))
}

/// The log names the person. The client does not learn who it was.
fn access_denied(call: &Call, me: &Me, error: &Error) -> OAuthError {
    if call.gate.may_log_refusal() {
        tracing::info!(
            user = me.account().username,
            "not admitted to a client: see its users, groups, min_role, two_factor and organization"
        );
    }
    ErrorCode::AccessDenied.because(error.to_string())
}

fn query(call: &Call) -> &str {
    call.visit.target.query().unwrap_or_default()
}

fn read_parameters(encoded: &[u8]) -> OAuthResult<Parameters> {
    if encoded.len() > MAX_REQUEST_BYTES {
        return Err(too_long());
    }
    Parameters::parse(encoded)
}

fn too_long() -> OAuthError {
    ErrorCode::InvalidRequest.because("The request is over 7 KiB.")
}

fn error_page(call: &Call, error: OAuthError) -> Response {
    wire::log(call, &error);
    let code = wire::code_of(&error);
    let status = match error {
        OAuthError::Core(error) if error.retry_after().is_some() => {
            return Failure::Core(error).into_response();
        }
        OAuthError::Refused(ErrorCode::AccessDenied, _) => StatusCode::FORBIDDEN,
        _ => StatusCode::BAD_REQUEST,
    };
    let is_page = true;
    let text = format!("{error} ({code})");
    notice(is_page, status, "This sign-in cannot go on", &text)
}
