//! The shapes that all routes share: checked input, replies, errors and pages.

use std::borrow::Cow;
use std::fmt;
use std::ops::Deref;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, Method, StatusCode};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;

use crate::gate::Call;
use crate::identity::Error;
use crate::model::{Paged, Paging, Secret, parse_json, password_length};
use crate::web::reply;

/// Text of a length within bounds, without NUL.
pub(crate) struct Text<const MIN: usize, const MAX: usize>(pub String);

/// Like [`Text`], but a letter and its combining accent count as one character.
pub(crate) struct PasswordText<const MIN: usize, const MAX: usize>(pub String);

pub(crate) type Password = PasswordText<1, 256>;

pub(super) type Email = Text<3, 254>;

/// A whole number within bounds.
pub(super) struct Number<const MIN: u32, const MAX: u32>(pub u32);

#[derive(Deserialize, JsonSchema)]
pub(super) struct Nothing {}

/// How a route's body is encoded.
#[derive(Clone, Copy)]
pub(super) enum BodyFormat {
    Json,
    Form,
}

/// Input that cannot be read.
pub(crate) struct Unreadable {
    /// Dotted, like `body.password`.
    pub field: String,
    pub why: String,
}

/// Why a handler stops early.
pub(crate) enum Problem {
    Core(StatusCode, Error),
    Unreadable(Unreadable),
}

pub(super) struct Reply<T, const STATUS: u16> {
    pub body: T,
    pub headers: HeaderMap,
}

pub(super) type Answer<T, const STATUS: u16 = 200> = Result<Reply<T, STATUS>, Problem>;

#[derive(Serialize, JsonSchema)]
pub(super) struct Message {
    message: &'static str,
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct PageQuery {
    pub page: Option<Number<1, 1_000_000>>,
    pub per_page: Option<Number<1, 200>>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "PageOf{T}")]
pub(super) struct Page<T> {
    items: Vec<T>,
    total: i64,
    page: i64,
    per_page: i64,
    pages: i64,
}

pub(super) fn ok<T, const STATUS: u16>(body: T) -> Answer<T, STATUS> {
    Ok(Reply {
        body,
        headers: HeaderMap::new(),
    })
}

pub(super) fn say<const STATUS: u16>(message: &'static str) -> Answer<Message, STATUS> {
    ok(Message { message })
}

pub(super) fn page<T, U>(found: Paged<T>, shape: impl Fn(T) -> U) -> Answer<Page<U>> {
    let pages = found.pages();
    ok(Page {
        items: found.items.into_iter().map(shape).collect(),
        total: found.total,
        page: found.paging.page,
        per_page: found.paging.size,
        pages,
    })
}

impl PageQuery {
    pub fn paging(&self) -> Paging {
        Paging {
            page: self.page.as_ref().map_or(1, |n| n.0.into()),
            size: self.per_page.as_ref().map_or(20, |n| n.0.into()),
        }
    }
}

/// The id in the path.
pub(super) fn path_id(call: &Call) -> Result<Uuid, Problem> {
    call.parameter.parse().map_err(|_| {
        Problem::Unreadable(Unreadable {
            field: "path.id".into(),
            why: "expected a UUID".into(),
        })
    })
}

pub(super) fn text<const MIN: usize, const MAX: usize>(
    given: Option<Text<MIN, MAX>>,
) -> Option<String> {
    given.map(|text| text.0)
}

/// For a field where `null` removes the value, and leaving it out keeps it.
pub(super) fn nullable<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    from: D,
) -> Result<Option<Option<T>>, D::Error> {
    Option::deserialize(from).map(Some)
}

/// As the core takes such a field: empty to remove it.
pub(super) fn clearable<const MIN: usize, const MAX: usize>(
    given: Option<Option<Text<MIN, MAX>>>,
) -> Option<String> {
    given.map(|given| text(given).unwrap_or_default())
}

pub(super) fn full_name(first: Option<&str>, last: Option<&str>) -> Option<String> {
    match (first, last) {
        (Some(first), Some(last)) => Some(format!("{first} {last}")),
        (first, last) => first.or(last).map(str::to_owned),
    }
}

pub(super) fn exposed(codes: &[Secret]) -> Vec<String> {
    codes.iter().map(|code| code.expose().into()).collect()
}

impl BodyFormat {
    pub fn content_type(self) -> &'static str {
        match self {
            Self::Json => "application/json",
            Self::Form => "application/x-www-form-urlencoded",
        }
    }
}

/// A handler's input: the query of a read or a DELETE, and the body of any other request.
pub(super) fn input<T: DeserializeOwned>(call: &Call, format: BodyFormat) -> Result<T, Problem> {
    let input = if call.visit.only_reads() || call.visit.method == Method::DELETE {
        let query = call.visit.target.query().unwrap_or_default();
        url_encoded("query", query.as_bytes())?
    } else {
        check_content_type(call, format)?;
        match format {
            BodyFormat::Json => json_body(&call.body)?,
            BodyFormat::Form => url_encoded("body", &call.body)?,
        }
    };
    Ok(input)
}

/// A request without a body or without the header passes.
fn check_content_type(call: &Call, format: BodyFormat) -> Result<(), Unreadable> {
    let Some(header) = call.header("content-type") else {
        return Ok(());
    };
    let given = header.split(';').next().unwrap_or_default().trim();
    let expected = format.content_type();
    if call.body.is_empty() || given.eq_ignore_ascii_case(expected) {
        return Ok(());
    }
    Err(Unreadable {
        field: "body".into(),
        why: format!("its Content-Type must be {expected}"),
    })
}

/// Reads a JSON object, whatever the content type says. No body counts as `{}`.
pub(crate) fn json_body<T: DeserializeOwned>(body: &[u8]) -> Result<T, Unreadable> {
    let parsed = match body.trim_ascii() {
        b"" | b"null" => Ok(Value::Object(Map::new())),
        body => parse_json(body),
    };
    let why = match parsed {
        Ok(object @ Value::Object(_)) => return read("body", object),
        Ok(_) => "expected a JSON object".into(),
        // Any JSON fits a `Value`, so this is one of the parser's limits, and quotes nothing of
        // the body.
        Err(error) if error.is_data() => error.to_string(),
        Err(error) => format!(
            "expected a JSON object (line {}, column {})",
            error.line(),
            error.column()
        ),
    };
    Err(Unreadable {
        field: "body".into(),
        why,
    })
}

fn url_encoded<T: DeserializeOwned>(location: &str, pairs: &[u8]) -> Result<T, Unreadable> {
    let pairs = form_urlencoded::parse(pairs);
    read(location, serde_urlencoded::Deserializer::new(pairs))
}

/// `location` is `body` or `query`, and starts the name of the field that an error is about.
fn read<'de, T: Deserialize<'de>>(
    location: &str,
    from: impl Deserializer<'de>,
) -> Result<T, Unreadable> {
    serde_path_to_error::deserialize(from).map_err(|error| {
        let why: String = error.inner().to_string().chars().take(200).collect();
        // The error's path stops short of a field that is missing.
        let missing = why
            .strip_prefix("missing field `")
            .and_then(|rest| rest.split('`').next());
        let segments = error.path().iter().map(ToString::to_string);
        let mut field = location.to_owned();
        for segment in segments.chain(missing.map(str::to_owned)) {
            field.push('.');
            field.push_str(segment.trim_matches(['[', ']']));
        }
        Unreadable { field, why }
    })
}

impl fmt::Display for Unreadable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.field, self.why)
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        Self::Core(reply::status(&error), error)
    }
}

impl From<Unreadable> for Problem {
    fn from(unreadable: Unreadable) -> Self {
        Self::Unreadable(unreadable)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        match self {
            Self::Unreadable(unreadable) => {
                let status = StatusCode::UNPROCESSABLE_ENTITY;
                reply::field_error(status, &unreadable.to_string(), Some(unreadable.field))
            }
            Self::Core(status, Error::Invalid { field, why }) => {
                reply::field_error(status, &why, Some(format!("body.{field}")))
            }
            Self::Core(status, error) => {
                reply::finish_refusal(&error, reply::json_error(status, &error.to_string()))
            }
        }
    }
}

impl<T: Serialize, const STATUS: u16> IntoResponse for Reply<T, STATUS> {
    fn into_response(self) -> Response {
        match StatusCode::from_u16(STATUS).unwrap_or(StatusCode::OK) {
            StatusCode::NO_CONTENT => StatusCode::NO_CONTENT.into_response(),
            status => (status, self.headers, Json(self.body)).into_response(),
        }
    }
}

impl<const MIN: usize, const MAX: usize> Text<MIN, MAX> {
    pub fn secret(self) -> Secret {
        self.0.into()
    }
}

impl<const MIN: usize, const MAX: usize> Deref for Text<MIN, MAX> {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl<'de, const MIN: usize, const MAX: usize> Deserialize<'de> for Text<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let text = String::deserialize(from)?;
        let length = text.chars().count();
        check_text::<MIN, MAX>(&text, length).map_err(D::Error::custom)?;
        Ok(Self(text))
    }
}

impl<const MIN: usize, const MAX: usize> PasswordText<MIN, MAX> {
    pub fn secret(self) -> Secret {
        self.0.into()
    }
}

impl<'de, const MIN: usize, const MAX: usize> Deserialize<'de> for PasswordText<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let text = String::deserialize(from)?;
        // A few letters grow when they are composed, and a stored password may be made of those.
        let length = password_length(&text).min(text.chars().count());
        check_text::<MIN, MAX>(&text, length).map_err(D::Error::custom)?;
        Ok(Self(text))
    }
}

fn check_text<const MIN: usize, const MAX: usize>(text: &str, length: usize) -> Result<(), String> {
    if text.contains('\0') {
        return Err("it must not hold a NUL character".into());
    }
    if !(MIN..=MAX).contains(&length) {
        return Err(format!("it must be {MIN} to {MAX} characters"));
    }
    Ok(())
}

impl<'de, const MIN: u32, const MAX: u32> Deserialize<'de> for Number<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        match u32::deserialize(from) {
            Ok(number) if (MIN..=MAX).contains(&number) => Ok(Self(number)),
            _ => {
                let why = format!("it must be a whole number from {MIN} to {MAX}");
                Err(D::Error::custom(why))
            }
        }
    }
}

macro_rules! bounded_schema {
    ($type:ident, $bound:ty, $kind:literal, $least:literal, $most:literal) => {
        impl<const MIN: $bound, const MAX: $bound> JsonSchema for $type<MIN, MAX> {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> Cow<'static, str> {
                format!("{}{MIN}To{MAX}", stringify!($type)).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({ "type": $kind, $least: MIN, $most: MAX })
            }
        }
    };
}

bounded_schema!(Text, usize, "string", "minLength", "maxLength");

bounded_schema!(PasswordText, usize, "string", "minLength", "maxLength");

bounded_schema!(Number, u32, "integer", "minimum", "maximum");
