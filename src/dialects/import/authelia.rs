//! Reads Authelia's users file.

use std::collections::BTreeSet;

use super::entries::{Result, add, names_a_factor};
use super::yaml::{self, Entry, Node, Value};
use crate::identity::{Import, ImportedAccount};

pub(in crate::dialects) const FILE_NAMES: &[&str] = &[
    "users_database.yml",
    "users_database.yaml",
    "users.yml",
    "users.yaml",
];

const FIELDS: [&str; 5] = ["password", "displayname", "email", "groups", "disabled"];
const SECOND_FACTORS: &str = "WARNING: Authelia keeps TOTP, WebAuthn and Duo in its database, and \
    they are not imported. These accounts sign in with a password alone until they enrol again, \
    which a rule with two_factor = true demands.";

pub(in crate::dialects) fn from_text(file: &str) -> Result<Import> {
    let root = yaml::parse(file)?;
    let Some(Value::Map(users)) = root.get("users")?.map(|users| &users.value) else {
        return Err(
            "it is not Authelia's users file, which has the names under \"users:\"; \
                    authentication_backend.file.path in its configuration names that file"
                .into(),
        );
    };
    let mut import = Import::default();
    let mut left_out = BTreeSet::new();
    for user in users {
        let location = format!("line {}", user.line);
        add(&mut import, location, |location| {
            read_account(location, user)
        });
        let fields = user.node.entries().iter().map(|field| field.key.as_str());
        left_out.extend(fields.filter(|field| !FIELDS.contains(field)));
    }
    for stray in root.entries().iter().filter(|entry| entry.key != "users") {
        if stray.node.get("password")?.is_some() {
            let Entry { line, key, .. } = stray;
            import
                .problems
                .push(format!("line {line}: {key:?} is not indented under users"));
        }
    }
    if !left_out.is_empty() {
        let fields = Vec::from_iter(left_out);
        import
            .notes
            .push(format!("These fields are not imported: {fields:?}."));
    }
    import.notes.push(SECOND_FACTORS.into());
    Ok(import)
}

fn read_account(location: String, user: &Entry) -> Result<ImportedAccount> {
    let fields = &user.node;
    for Entry { key, node, .. } in fields.entries() {
        if names_a_factor(key) {
            return Err(format!(
                "its field {key:?} would be lost, and may be a second factor"
            ));
        }
        if node.get("password")?.is_some() {
            return Err(format!(
                "{key:?} is indented as one of its fields, but looks like a user"
            ));
        }
    }
    let hash = fields.text("password")?.ok_or("it has no password")?;
    let hash = without_ldap_prefix(hash);

    let mut new = ImportedAccount::new(location, &user.key, Some(&hash));
    new.disabled = is_disabled(fields)?;
    new.account.full_name = fields.text("displayname")?.map(str::to_owned);
    new.account.email = fields.text("email")?.map(str::to_owned);
    new.account.groups = groups(fields)?;
    Ok(new)
}

/// Authelia also takes hashes as OpenLDAP writes them, like `{CRYPT}$6$…` and `{PBKDF2-SHA256}…`.
fn without_ldap_prefix(hash: &str) -> String {
    match hash.strip_prefix('{').and_then(|rest| rest.split_once('}')) {
        Some(("CRYPT" | "ARGON2", rest)) => rest.to_owned(),
        Some((kind, rest)) if kind.starts_with("PBKDF2") => {
            format!("${}${rest}", kind.to_ascii_lowercase())
        }
        _ => hash.to_owned(),
    }
}

fn is_disabled(fields: &Node) -> Result<bool> {
    let word = fields.text("disabled")?.unwrap_or("false");
    match word.to_ascii_lowercase().as_str() {
        "true" | "yes" | "y" | "on" => Ok(true),
        "false" | "no" | "n" | "off" => Ok(false),
        _ => Err("disabled is neither true nor false".into()),
    }
}

fn groups(fields: &Node) -> Result<Vec<String>> {
    const NO_LIST: &str = "groups is not a list of names";
    let items = match fields.get("groups")?.map(|groups| &groups.value) {
        None => return Ok(Vec::new()),
        Some(Value::List(items)) => items,
        Some(_) => return Err(NO_LIST.into()),
    };
    let mut groups = Vec::new();
    for item in items {
        match &item.value {
            Value::Text(name) => groups.push(name.clone()),
            Value::Null => {}
            _ => return Err(NO_LIST.into()),
        }
    }
    Ok(groups)
}
