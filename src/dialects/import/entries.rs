//! Reads the entries of a source, and the fields of an entry.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::Value;

use crate::identity::{Import, ImportedAccount};
use crate::model::{parse_json, parse_json_file};

/// Why a source, or one entry of it, cannot be read.
pub(in crate::dialects) type Result<T> = std::result::Result<T, String>;

/// The source itself or, if that is a folder, the first of these files in it.
pub(in crate::dialects) fn file_in(source: &Path, names: &[&str]) -> Result<PathBuf> {
    if !source.is_dir() {
        return Ok(source.to_owned());
    }
    let mut files = names.iter().map(|name| source.join(name));
    let file = files.find(|file| file.exists());
    file.ok_or_else(|| format!("the folder has no {}; name the file itself", names[0]))
}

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

/// Refuses an entry with a second factor in a field that is not `known`. The product has no such
/// field, so the entry is another product's, or of a release that is newer than this reader.
pub(in crate::dialects) fn refuse_unknown_factor(entry: &Value, known: &[&str]) -> Result<()> {
    for (field, value) in entry.as_object().into_iter().flatten() {
        let is_unset = flag(entry, field) == Ok(false) || value == "";
        if names_a_factor(field) && !is_unset && !known.contains(&field.as_str()) {
            return Err(format!(
                "its field {field:?} would be lost, and may be a second factor"
            ));
        }
    }
    Ok(())
}

pub(super) fn names_a_factor(field: &str) -> bool {
    let field = field.to_ascii_lowercase().replace(['_', '-'], "");
    let words = [
        "totp",
        "otpsecret",
        "mfa",
        "2fa",
        "twofactor",
        "webauthn",
        "passkey",
    ];
    words.iter().any(|word| field.contains(word))
}

/// The lines that are neither empty nor comments, trimmed and with their numbers.
pub(super) fn numbered_lines(file: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = file.lines().flat_map(|line| line.trim_end().split('\r'));
    // Files that were joined have a byte order mark at each seam.
    let lines = lines.map(|line| line.trim_start_matches('\u{feff}').trim());
    (1..)
        .zip(lines)
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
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
