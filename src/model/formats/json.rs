//! The one reader of JSON that comes from outside.
//!
//! serde_json takes an object with a certain key for a wrapper, parses the string in it as JSON,
//! and counts depth from zero again. Nested strings could so overflow the stack, or make a value
//! that can be stored and never read back.

use std::cell::Cell;
use std::fmt;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde::Deserialize;
use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

const RESERVED_KEY: &str = "$serde_json::private::RawValue";

/// One less than serde_json allows, so that the refusal is ours and names the limit.
const MOST_LEVELS: usize = 126;

/// In memory, a value can take a hundred times the size of its text.
const MOST_VALUES: usize = 50_000;

/// For a request or an answer.
pub(crate) fn parse_json<'a, T: Deserialize<'a>>(text: &'a [u8]) -> serde_json::Result<T> {
    check_json(text, MOST_LEVELS)?;
    serde_json::from_slice(text)
}

/// For a file that the operator named, which may list any number of accounts.
pub(crate) fn parse_json_file<'a, T: Deserialize<'a>>(text: &'a [u8]) -> serde_json::Result<T> {
    read(text, MOST_LEVELS, usize::MAX, ReservedKey::Refuse)?;
    serde_json::from_slice(text)
}

/// For a database row that may have been stored unchecked, by an earlier release or by a backend.
/// The reserved key is a key like any other.
pub(crate) fn parse_stored_json(text: &[u8]) -> serde_json::Result<Value> {
    read(text, usize::MAX, usize::MAX, ReservedKey::Keep)
}

pub(crate) fn check_json(text: &[u8], most_levels: usize) -> serde_json::Result<()> {
    read(text, most_levels, MOST_VALUES, ReservedKey::Refuse)?;
    Ok(())
}

/// Whether another crate may be given this text to parse.
pub(crate) fn is_safe_json(text: &[u8]) -> bool {
    check_json(text, MOST_LEVELS).is_ok()
}

/// The same for a JWT, whose header is parsed before its signature is checked.
pub(crate) fn is_safe_jwt(token: &str) -> bool {
    let is_safe = |part| {
        BASE64_URL_SAFE_NO_PAD
            .decode(part)
            .is_ok_and(|json| is_safe_json(&json))
    };
    let parts: Vec<&str> = token.splitn(4, '.').collect();
    matches!(parts[..], [header, claims, _] if is_safe(header) && is_safe(claims))
}

fn read(
    text: &[u8],
    most_levels: usize,
    most_values: usize,
    reserved_key: ReservedKey,
) -> serde_json::Result<Value> {
    let limits = Limits {
        most_levels,
        values_left: Cell::new(most_values),
        reserved_key,
    };
    let mut parser = serde_json::Deserializer::from_slice(text);
    let reader = Reader {
        limits: &limits,
        level: 0,
    };
    let value = reader.deserialize(&mut parser)?;
    parser.end()?;
    Ok(value)
}

#[derive(PartialEq)]
enum ReservedKey {
    Refuse,
    Keep,
}

struct Limits {
    most_levels: usize,
    values_left: Cell<usize>,
    reserved_key: ReservedKey,
}

/// Builds a value exactly as it is written.
#[derive(Clone, Copy)]
struct Reader<'a> {
    limits: &'a Limits,
    level: usize,
}

impl Reader<'_> {
    fn one_level_down<E: Error>(self) -> Result<Self, E> {
        if self.level == self.limits.most_levels {
            return Err(E::custom(format!(
                "it is nested more than {} levels deep",
                self.level
            )));
        }
        Ok(Self {
            level: self.level + 1,
            ..self
        })
    }
}

impl<'de> DeserializeSeed<'de> for Reader<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<Value, D::Error> {
        let Some(left) = self.limits.values_left.get().checked_sub(1) else {
            return Err(D::Error::custom(format!(
                "it holds more than {MOST_VALUES} values"
            )));
        };
        self.limits.values_left.set(left);
        from.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Reader<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, flag: bool) -> Result<Value, E> {
        Ok(flag.into())
    }

    fn visit_i64<E>(self, number: i64) -> Result<Value, E> {
        Ok(number.into())
    }

    fn visit_u64<E>(self, number: u64) -> Result<Value, E> {
        Ok(number.into())
    }

    fn visit_f64<E>(self, number: f64) -> Result<Value, E> {
        Ok(number.into())
    }

    fn visit_str<E>(self, text: &str) -> Result<Value, E> {
        Ok(text.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut given: A) -> Result<Value, A::Error> {
        let inner = self.one_level_down::<A::Error>()?;
        let mut items = Vec::new();
        while let Some(item) = given.next_element_seed(inner)? {
            items.push(item);
        }
        Ok(Value::Array(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut given: A) -> Result<Value, A::Error> {
        let inner = self.one_level_down::<A::Error>()?;
        let mut fields = Map::new();
        while let Some(key) = given.next_key::<String>()? {
            // In any position, since an object is written back with its keys sorted.
            if key == RESERVED_KEY && self.limits.reserved_key == ReservedKey::Refuse {
                return Err(A::Error::custom(format!(
                    "the key {RESERVED_KEY} is reserved"
                )));
            }
            fields.insert(key, given.next_value_seed(inner)?);
        }
        Ok(Value::Object(fields))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_reads_as_serde_json_reads_it() {
        let pieces = [
            "[",
            "]",
            "{",
            "}",
            "{\"a\":",
            ",\"\\u00fc\":",
            ",",
            "-1",
            "2.5",
            "7",
            "null",
            "true",
            "\"x\"",
        ];
        let mut rng = fastrand::Rng::with_seed(13);
        let mut accepted = 0;
        for _ in 0..30_000 {
            let text: String = (0..rng.usize(1..8))
                .filter_map(|_| rng.choice(pieces))
                .collect();
            let expected = serde_json::from_str::<Value>(&text).ok();
            assert_eq!(parse_stored_json(text.as_bytes()).ok(), expected, "{text}");
            assert_eq!(is_safe_json(text.as_bytes()), expected.is_some(), "{text}");
            accepted += usize::from(expected.is_some());
        }
        assert!(accepted > 1000);
    }

    #[test]
    fn the_reserved_key_is_refused_in_any_place_and_spelling() {
        for key in [RESERVED_KEY, r"\u0024serde_json::private::Raw\u0056alue"] {
            for text in [
                format!(r#"[{{"{key}":"[1]"}}]"#),
                format!(r#"[{{"a":1,"{key}":"[1]"}}]"#),
            ] {
                assert!(
                    parse_json::<Value>(text.as_bytes())
                        .unwrap_err()
                        .to_string()
                        .contains("is reserved")
                );
                assert!(parse_json_file::<Value>(text.as_bytes()).is_err());
                assert_eq!(
                    parse_stored_json(text.as_bytes()).unwrap()[0][RESERVED_KEY],
                    "[1]"
                );
            }
        }
        assert!(is_safe_json(
            format!(r#"{{"a":"{RESERVED_KEY}"}}"#).as_bytes()
        ));
    }

    #[test]
    fn depth_and_the_number_of_values_have_limits() {
        let nested = |levels| "[".repeat(levels) + &"]".repeat(levels);
        assert!(is_safe_json(nested(126).as_bytes()));
        assert!(!is_safe_json(nested(127).as_bytes()));
        assert!(parse_stored_json(nested(127).as_bytes()).is_ok());
        assert!(parse_stored_json(nested(100_000).as_bytes()).is_err());

        let list = |items| Value::from(vec![0; items]).to_string();
        assert!(is_safe_json(list(49_999).as_bytes()));
        assert!(!is_safe_json(list(50_000).as_bytes()));
        assert!(parse_json_file::<Value>(list(50_000).as_bytes()).is_ok());
    }
}
