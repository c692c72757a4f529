//! What the endpoints share: reading parameters, wording errors, and letting scripts call.

use std::collections::HashMap;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, AUTHORIZATION, PRAGMA, WWW_AUTHENTICATE,
};
use http::{HeaderName, HeaderValue, Method, StatusCode};
use serde_json::json;

use crate::gate::{Call, Resource, Route, Routes};
use crate::identity::{Audience, Error, ErrorCode, NO_ISSUER, OAuthError, OAuthResult, Requested};
use crate::model::Client;
use crate::web::authorization::basic_credentials;
use crate::web::reply;

const MAX_PARAMETER_BYTES: usize = 16 << 10;
const MAX_DESCRIPTION_CHARS: usize = 400;

/// No cookie counts at these endpoints, so any origin may call them.
const CORS: [(HeaderName, &str); 4] = [
    (ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
    (ACCESS_CONTROL_ALLOW_METHODS, "GET, POST"),
    (ACCESS_CONTROL_ALLOW_HEADERS, "Authorization, *"),
    (ACCESS_CONTROL_EXPOSE_HEADERS, "WWW-Authenticate"),
];

/// The parameters of a request. None may be repeated, and an empty one counts as missing.
pub(super) struct Parameters(HashMap<String, String>);

impl Parameters {
    pub fn of_body(call: &Call) -> OAuthResult<Self> {
        Self::parse(&call.body)
    }

    pub fn parse(encoded: &[u8]) -> OAuthResult<Self> {
        if encoded.len() > MAX_PARAMETER_BYTES {
            return Err(ErrorCode::InvalidRequest.because("The parameters are over 16 KiB."));
        }
        let mut values = HashMap::new();
        for (name, value) in form_urlencoded::parse(encoded).into_owned() {
            if values.contains_key(&name) {
                let why = format!("The parameter {name} was sent more than once.");
                return Err(ErrorCode::InvalidRequest.because(why));
            }
            if !value.is_empty() {
                values.insert(name, value);
            }
        }
        Ok(Self(values))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn required(&self, name: &str) -> OAuthResult<&str> {
        self.get(name).ok_or_else(|| {
            ErrorCode::InvalidRequest.because(format!("The parameter {name} is missing."))
        })
    }
}

pub(super) fn issuer(call: &Call) -> Result<String, Error> {
    let public_url = call.visit.public_url();
    public_url.map(ToString::to_string).ok_or(NO_ISSUER)
}

/// The app that the parameter `resource` names (RFC 8707).
pub(super) fn resource(call: &Call, parameters: &Parameters) -> OAuthResult<Option<Resource>> {
    let Some(address) = parameters.get("resource") else {
        return Ok(None);
    };
    let resource = call.gate.resource(address).ok_or_else(|| {
        let why = "The resource is not the address of an app that has oauth = true.";
        ErrorCode::InvalidTarget.because(why)
    })?;
    Ok(Some(resource))
}

/// What `scope` and `resource` ask for.
pub(super) fn requested(
    call: &Call,
    client: &Client,
    parameters: &Parameters,
) -> OAuthResult<Requested> {
    let audience = resource(call, parameters)?.map(|resource| Audience {
        origin: resource.origin.to_string(),
        app: resource.app.name().into(),
        host: resource.host(),
    });
    Requested::new(client, parameters.get("scope"), audience)
}

/// The reply of an endpoint that a client calls directly.
pub(super) fn answer(call: &Call, result: OAuthResult<impl IntoResponse>) -> Response {
    let response = match result {
        Ok(reply) => reply.into_response(),
        Err(error) => {
            log(call, &error);
            error_reply(&error)
        }
    };
    ([(PRAGMA, "no-cache")], response).into_response()
}

fn error_reply(error: &OAuthError) -> Response {
    let code = code_of(error);
    let body = Json(json!({ "error": code, "error_description": description(error) }));
    let challenged = |status: StatusCode, challenge: String| {
        (status, [(WWW_AUTHENTICATE, challenge)], body.clone()).into_response()
    };
    let bearer = format!("Bearer error=\"{code}\"");
    match error {
        OAuthError::Refused(ErrorCode::InvalidClient, _) => {
            challenged(StatusCode::UNAUTHORIZED, "Basic realm=\"Doorward\"".into())
        }
        OAuthError::Refused(ErrorCode::InvalidToken, _) => {
            challenged(StatusCode::UNAUTHORIZED, bearer)
        }
        OAuthError::Refused(ErrorCode::InsufficientScope, _) => {
            challenged(StatusCode::FORBIDDEN, bearer)
        }
        OAuthError::Core(error) if error.retry_after().is_some() => {
            let response = (reply::status(error), body).into_response();
            reply::finish_refusal(error, response)
        }
        _ => (StatusCode::BAD_REQUEST, body).into_response(),
    }
}

pub(super) fn code_of(error: &OAuthError) -> &'static str {
    match error {
        OAuthError::Refused(code, _) => code.as_str(),
        OAuthError::Core(error) if error.retry_after().is_some() => "temporarily_unavailable",
        OAuthError::Core(_) => ErrorCode::InvalidRequest.as_str(),
    }
}

/// The error's text, in the characters that RFC 6749 allows there.
pub(super) fn description(error: &OAuthError) -> String {
    let allowed = |c: char| match c {
        '"' => '\'',
        ' '..='~' if c != '\\' => c,
        _ => '?',
    };
    let text = error.to_string();
    text.chars()
        .take(MAX_DESCRIPTION_CHARS)
        .map(allowed)
        .collect()
}

/// Tells the operator what was wrong with a request. The client is the one that it claims to be.
pub(super) fn log(call: &Call, error: &OAuthError) {
    let is_routine = matches!(
        error,
        OAuthError::Refused(
            ErrorCode::AuthorizationPending | ErrorCode::LoginRequired,
            _
        )
    );
    if is_routine || !call.gate.may_log_refusal() {
        return;
    }
    let client = claimed_client(call).map(|id| id.chars().take(100).collect::<String>());
    tracing::info!(
        client,
        address = %call.visit.address,
        path = call.visit.path(),
        error = code_of(error),
        "refused a client's request: {}",
        description(error)
    );
}

fn claimed_client(call: &Call) -> Option<String> {
    let basic = call.headers.get(AUTHORIZATION).and_then(basic_credentials);
    basic
        .map(|(id, _)| id)
        .or_else(|| call.query("client_id"))
        .or_else(|| call.form("client_id"))
}

/// Lets the scripts of any origin call these routes, as clients that run in a browser must.
pub(super) fn open_to_scripts(mut routes: Routes) -> Routes {
    let paths: Vec<String> = routes.paths().map(str::to_owned).collect();
    for path in paths {
        routes = routes.on(Method::OPTIONS, &path, preflight);
    }
    routes.around(with_cors)
}

async fn preflight(_: Call) -> StatusCode {
    StatusCode::NO_CONTENT
}

async fn with_cors(call: Call, route: Route) -> Response {
    let mut response = route.answer(call).await;
    for (name, value) in CORS {
        let value = HeaderValue::from_static(value);
        response.headers_mut().insert(name, value);
    }
    response
}

/// No parameter is empty, and an error's text fits a header and a URL.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz_parameters(bytes: &[u8]) {
    match Parameters::parse(bytes) {
        Ok(parameters) => assert!(parameters.0.values().all(|value| !value.is_empty())),
        Err(error) => {
            let shown = description(&error);
            assert!(shown.len() <= MAX_DESCRIPTION_CHARS && !shown.contains(['"', '\\']));
            assert!(HeaderValue::from_str(&shown).is_ok());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameters_read_back_as_sent_unless_one_is_repeated() {
        let mut rng = fastrand::Rng::with_seed(17);
        let pieces = [
            "a", "b", " ", "&", "=", "%", "+", "ü", "\0", "\"", "\\", "\n",
        ];
        for _ in 0..2000 {
            let mut text = || -> String {
                let length = rng.usize(1..3);
                (0..length).filter_map(|_| rng.choice(pieces)).collect()
            };
            let pairs = [(text(), text()), (text(), text())];
            let encoded = form_urlencoded::Serializer::new(String::new())
                .extend_pairs(&pairs)
                .finish();
            match Parameters::parse(encoded.as_bytes()) {
                Ok(parsed) => {
                    assert_ne!(pairs[0].0, pairs[1].0);
                    for (name, value) in &pairs {
                        assert_eq!(parsed.get(name), Some(value.as_str()));
                    }
                }
                Err(error) => {
                    assert_eq!(pairs[0].0, pairs[1].0);
                    let shown = description(&error);
                    assert!(shown.is_ascii() && !shown.contains(['"', '\\', '\n', '\0']));
                }
            }
        }
    }
}
