//! Reads the accounts in DUMB's `users.json`.

use std::path::Path;

use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::users_file::{NO_PASSWORD, locate, store_name};
use crate::config::read_text;
use crate::dialects::import::{
    Result, add, flag, parse, refuse_unknown_factor, text, without_comments,
};
use crate::identity::{Import, ImportedAccount};

pub(in crate::dialects) fn read(source: &Path) -> Result<Import> {
    let path = &locate(source)?;
    let import = from_text(&read_text(path)?)?;
    Ok(Import {
        store: Some(store_name(path)),
        ..import
    })
}

pub(in crate::dialects) fn from_text(file: &str) -> Result<Import> {
    #[derive(Deserialize)]
    struct Users<'a> {
        #[serde(borrow)]
        users: Vec<&'a RawValue>,
        enabled: Option<bool>,
        mode: Option<String>,
    }
    let file = without_comments(file);
    let parsed: Users<'_> = parse(&file)?;
    let mut import = Import::default();
    let mut line = 1;
    let mut counted_to = 0;
    for entry in parsed.users {
        // The entry is a slice of `file`, so its address gives its offset.
        let start = entry.get().as_ptr().addr() - file.as_ptr().addr();
        line += file[counted_to..start].matches('\n').count();
        counted_to = start;
        let location = format!("line {line}");
        add(&mut import, location, |location| {
            read_account(location, entry)
        });
    }
    if parsed.enabled == Some(false) {
        let note = "Sign-in was switched off in DUMB. Here it is on.";
        import.notes.push(note.into());
    }
    let mode = parsed.mode.unwrap_or_default().trim().to_ascii_lowercase();
    if !matches!(mode.as_str(), "" | "local" | "hybrid" | "oidc") {
        return Err("its mode is none of local, hybrid and oidc".into());
    }
    if mode == "oidc" {
        for new in &mut import.accounts {
            new.password_hash = None;
        }
        let note = "Passwords were switched off in DUMB (\"mode\": \"oidc\"), so these accounts \
                    have none. To give one a password: doorward user passwd NAME";
        import.notes.push(note.into());
    }
    if mode == "oidc" || mode == "hybrid" {
        let note = "DUMB's single sign-on is not imported. Add its provider in Doorward.";
        import.notes.push(note.into());
    }
    Ok(import)
}

fn read_account(location: String, entry: &RawValue) -> Result<ImportedAccount> {
    let user: Value = parse(entry.get())?;
    refuse_unknown_factor(&user, &[])?;
    let stored = text(&user, "hashed_password").or_else(|_| text(&user, "password"))?;
    let hash = (stored != NO_PASSWORD).then_some(stored);
    let name = text(&user, "username")?;
    Ok(ImportedAccount {
        row_id: Some(name.to_owned()),
        disabled: flag(&user, "disabled")?,
        ..ImportedAccount::new(location, name, hash)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_json_entry_is_reported_with_its_line() {
        let file = r#"// mine
{"users": [
{"username": "a", "password": "x"},

{"username": "b", "password": "x", "disabled": "yes"}]}"#;
        let import = from_text(file).unwrap();
        assert_eq!(import.accounts[0].location, "line 3");
        assert_eq!(
            import.problems[0],
            "line 5: disabled is neither true nor false"
        );
    }
}
