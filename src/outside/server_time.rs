//! Reads another server's clock from its HTTP answer.

use http::HeaderMap;
use http::header::{AGE, DATE};
use jiff::fmt::rfc2822::DateTimeParser;

use crate::model::Timestamp;

/// `None` for an answer from a cache, whose `Date` may be old.
pub(crate) fn server_time(headers: &HeaderMap) -> Option<Timestamp> {
    if headers.contains_key(AGE) {
        return None;
    }
    let date = headers.get(DATE)?.as_bytes();
    let time = DateTimeParser::new().parse_timestamp(date).ok()?;
    Some(Timestamp(time.as_millisecond()))
}
