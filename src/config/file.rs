//! Reads the config file, and the files that settings name.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::pem;
use crate::model::{decode_text, without_blank_lines, without_line_ending};

/// For a secret or a PEM file. A system's whole bundle of authorities is far smaller.
const MAX_MEBIBYTES: u64 = 4;

pub(crate) fn read_text(path: &Path) -> Result<String, String> {
    let bytes = read_bytes(path)?;
    decode_text(&bytes)
}

pub(crate) fn read_pem(path: &Path) -> Result<String, String> {
    pem::decode(&read_small(path)?)
}

/// The certificates that a provider is trusted by count among its secrets.
pub(super) fn read_secret(path: &Path) -> Result<String, String> {
    let bytes = read_small(path)?;
    let text = if pem::is_certificate_file(&bytes) {
        pem::decode(&bytes)?
    } else {
        decode_text(&bytes)?
    };
    Ok(without_blank_lines(&text).into())
}

pub(super) fn read_secret_with_blank_lines(path: &Path) -> Result<String, String> {
    let text = decode_text(&read_small(path)?)?;
    Ok(without_line_ending(&text).into())
}

fn read_small(path: &Path) -> Result<Vec<u8>, String> {
    let most = MAX_MEBIBYTES << 20;
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(most + 1).read_to_end(&mut bytes));
    match read {
        Ok(length) if length as u64 > most => Err(format!("it is over {MAX_MEBIBYTES} MiB")),
        Ok(_) => Ok(bytes),
        Err(error) => Err(format!("cannot read it: {error}")),
    }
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
