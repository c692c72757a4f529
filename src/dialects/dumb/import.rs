//! Reads the accounts in DUMB's `users.json`.

use std::path::Path;

use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::users_file::{NO_PASSWORD, store_name};
use crate::config::read_text;
use crate::dialects::import::{Result, add, flag, parse, text, without_comments};
use crate::identity::{Import, ImportedAccount};

pub(in crate::dialects) fn read(path: &Path) -> Result<Import> {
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
    let (file, mut import) = (without_comments(file), Import::default());
    let parsed: Users<'_> = parse(&file)?;
    let (mut line, mut counted) = (1, 0);
    for raw in parsed.users {
        let start = raw.get().as_ptr().addr() - file.as_ptr().addr();
        (line, counted) = (line + file[counted..start].matches('\n').count(), start);
        add(&mut import, format!("line {line}"), |place| {
            let user: Value = parse(raw.get())?;
            let hash = text(&user, "hashed_password").or_else(|_| text(&user, "password"))?;
            let name = text(&user, "username")?;
            Ok(ImportedAccount {
                row_id: Some(name.to_owned()),
                disabled: flag(&user, "disabled")?,
                ..ImportedAccount::new(place, name, Some(hash).filter(|hash| *hash != NO_PASSWORD))
            })
        });
    }
    if parsed.enabled == Some(false) {
        import
            .notes
            .push("Sign-in was switched off in DUMB. Here it is on.".into());
    }
    if matches!(parsed.mode.as_deref(), Some("oidc" | "hybrid")) {
        import
            .notes
            .push("DUMB's single sign-on is not imported. Add its provider in Doorward.".into());
    }
    Ok(import)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_json_entry_is_reported_with_its_line() {
        let import = from_text("// mine\n{\"users\": [\n{\"username\": \"a\", \"password\": \"x\"},\n\n{\"username\": \"b\", \"password\": \"x\", \"disabled\": \"yes\"}]}").unwrap();
        assert_eq!(
            (&*import.accounts[0].place, &*import.problems[0]),
            ("line 3", "line 5: disabled is neither true nor false")
        );
    }
}
