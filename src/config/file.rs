//! Reads the config file, and the files that settings name.

use std::path::Path;

use crate::model::decode_text;

pub(crate) fn read_text(path: &Path) -> Result<String, String> {
    let bytes = read_bytes(path)?;
    decode_text(&bytes)
}

pub(super) fn read_bytes(path: &Path) -> Result<Vec<u8>, String> {
    std::fs::read(path).map_err(|error| format!("cannot read it: {error}"))
}

pub(super) fn parse_toml(text: &str) -> Result<toml::Table, String> {
    text.parse()
        .map_err(|error| describe_syntax_error(text, &error))
}

/// Names the line but does not quote it, because it may hold a secret.
fn describe_syntax_error(text: &str, error: &toml::de::Error) -> String {
    let before = error
        .span()
        .and_then(|span| text.get(..span.start))
        .unwrap_or_default();
    let line_number = before.matches('\n').count() + 1;
    let line_start = before.rsplit('\n').next().unwrap_or_default();
    let hint = if line_start.contains('\\') {
        "; put text with backslashes in single quotes"
    } else {
        ""
    };
    format!(
        "line {line_number} is not valid TOML: {}{hint}",
        error.message()
    )
}
