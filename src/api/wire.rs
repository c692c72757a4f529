//! The shapes that all routes share: checked input, replies, errors and pages.

use std::borrow::Cow;
use std::ops::Deref;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, StatusCode};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;

use crate::gate::Call;
use crate::identity::Error;
use crate::model::{Paged, Paging, Secret, parse_json};
use crate::web::reply;

/// Text of a length within bounds, without NUL.
pub(crate) struct Text<const MIN: usize, const MAX: usize>(pub String);

pub(crate) type Password = Text<1, 256>;

pub(super) type Email = Text<3, 254>;

pub(super) struct Number<const MIN: u32, const MAX: u32>(pub u32);

#[derive(Deserialize, JsonSchema)]
pub(super) struct Nothing {}

/// Input that cannot be read.
pub(crate) struct Unreadable {
    /// Dotted, like `body.password`.
    pub field: String,
    pub why: String,
}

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
    let (
        pages,
        Paged {
            items,
            total,
            paging,
        },
    ) = (found.pages(), found);
    ok(Page {
        items: items.into_iter().map(shape).collect(),
        total,
        page: paging.page,
        per_page: paging.size,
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
pub(super) fn id(call: &Call) -> Result<Uuid, Problem> {
    Ok(call.parameter.parse().map_err(|_| Unreadable {
        field: "path.id".into(),
        why: "expected a UUID".into(),
    })?)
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

/// Whatever the content type says. No body counts as `{}`.
pub(crate) fn json_body<T: DeserializeOwned>(body: &[u8]) -> Result<T, Unreadable> {
    let parsed = match body.trim_ascii() {
        b"" | b"null" => Ok(Value::Object(Map::new())),
        body => parse_json(body),
    };
    let why = match parsed {
        Ok(object @ Value::Object(_)) => return read("body", object),
        Ok(_) => "expected a JSON object".into(),
        // Any JSON fits a `Value`, so this is one of the parser's limits, and quotes nothing of the body.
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

pub(super) fn encoded<T: DeserializeOwned>(place: &str, pairs: &[u8]) -> Result<T, Unreadable> {
    read(
        place,
        serde_urlencoded::Deserializer::new(form_urlencoded::parse(pairs)),
    )
}

fn read<'de, T: Deserialize<'de>>(
    place: &str,
    from: impl Deserializer<'de>,
) -> Result<T, Unreadable> {
    serde_path_to_error::deserialize(from).map_err(|error| {
        let why: String = error.inner().to_string().chars().take(200).collect();
        let missing = why
            .strip_prefix("missing field `")
            .and_then(|rest| rest.split('`').next());
        let steps = error
            .path()
            .iter()
            .map(ToString::to_string)
            .chain(missing.map(str::to_owned));
        Unreadable {
            field: steps.fold(place.to_owned(), |field, step| {
                format!("{field}.{}", step.trim_matches(['[', ']']))
            }),
            why,
        }
    })
}

impl std::fmt::Display for Unreadable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}: {}", self.field, self.why)
    }
}

impl Problem {
    /// For the few refusals whose status depends on the route.
    pub fn with(status: StatusCode, applies: fn(&Error) -> bool) -> impl Fn(Error) -> Self {
        move |error| {
            if applies(&error) {
                Self::Core(status, error)
            } else {
                error.into()
            }
        }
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
            Self::Unreadable(it) => reply::field_error(
                StatusCode::UNPROCESSABLE_ENTITY,
                &it.to_string(),
                Some(it.field),
            ),
            Self::Core(status, Error::Invalid { field, why }) => {
                reply::field_error(status, &why, Some(format!("body.{field}")))
            }
            Self::Core(status, error) => {
                reply::refusing(&error, reply::json_error(status, &error.to_string()))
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
        match String::deserialize(from)? {
            text if text.contains('\0') => {
                Err(D::Error::custom("it must not hold a NUL character"))
            }
            text if (MIN..=MAX).contains(&text.chars().count()) => Ok(Self(text)),
            _ => Err(D::Error::custom(format!(
                "it must be {MIN} to {MAX} characters"
            ))),
        }
    }
}

impl<'de, const MIN: u32, const MAX: u32> Deserialize<'de> for Number<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let number = u32::deserialize(from)
            .ok()
            .filter(|number| (MIN..=MAX).contains(number));
        number.map(Self).ok_or_else(|| {
            D::Error::custom(format!("it must be a whole number from {MIN} to {MAX}"))
        })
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

bounded_schema!(Number, u32, "integer", "minimum", "maximum");
