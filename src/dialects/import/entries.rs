//! Reads the entries of a source, and the fields of an entry.

use serde::Deserialize;
use serde_json::Value;

use crate::identity::{Import, ImportedAccount};
use crate::model::{parse_json, parse_json_file};

/// Why a source, or one entry of it, cannot be read.
pub(in crate::dialects) type Result<T> = std::result::Result<T, String>;

/// Adds the account that `read` makes of an entry, or else a problem. `location` says where the
/// entry is in the source, such as "line 3".
pub(in crate::dialects) fn add(
    import: &mut Import,
    location: String,
    read: impl FnOnce(String) -> Result<ImportedAccount>,
) {
    match read(location.clone()) {
        Ok(imported) => import.accounts.push(imported),
        Err(why) => import.problems.push(format!("{location}: {why}")),
    }
}

pub(in crate::dialects) fn text<'a>(entry: &'a Value, field: &str) -> Result<&'a str> {
    entry[field]
        .as_str()
        .filter(|text| !text.is_empty())
        .ok_or_else(|| format!("it has no text in {field}"))
}

/// A flag that cannot be read is never taken for "no": it may say that the account is disabled.
pub(in crate::dialects) fn flag(entry: &Value, field: &str) -> Result<bool> {
    let written = entry[field].to_string();
    let word = written.trim_matches('"').to_ascii_lowercase();
    match word.as_str() {
        "true" | "1" => Ok(true),
        "false" | "0" | "null" => Ok(false),
        _ => Err(format!("{field} is neither true nor false")),
    }
}

/// The hashes of backup codes, from a JSON list or from text that holds one.
pub(in crate::dialects) fn hashes(stored: &Value) -> Result<Vec<String>> {
    let list = match stored.as_str() {
        Some("") => Ok(None),
        Some(text) => parse_json(text.as_bytes()),
        None => serde_json::from_value(stored.clone()),
    };
    list.map(Option::unwrap_or_default)
        .map_err(|_| "its backup codes are no list of hashes".into())
}

/// Comment lines become empty ones, so that the others keep their numbers.
pub(in crate::dialects) fn without_comments(file: &str) -> String {
    let lines: Vec<_> = file
        .lines()
        .map(|line| if is_comment(line) { "" } else { line })
        .collect();
    lines.join("\n")
}

pub(in crate::dialects) fn parse<'a, T: Deserialize<'a>>(json: &'a str) -> Result<T> {
    parse_json_file(json.as_bytes())
        .map_err(|error| format!("it is not the JSON that was expected: {error}"))
}

fn is_comment(line: &str) -> bool {
    let line = line.trim_start();
    line.starts_with('#') || line.starts_with("//")
}
