//! Reads Tinyauth's users, each `name:hash` or `name:hash:totp-secret`, from wherever it takes
//! them: a users file, a variable in an env or Compose file, or its own YAML.

use super::entries::{Result, add, numbered_lines};
use super::yaml::{self, Node, Value};
use crate::identity::{Import, ImportedAccount};

/// Releases before 5 have the variables without it.
const PREFIX: &str = "TINYAUTH_AUTH_";

/// A variable, or a key of the YAML.
struct Setting<'a> {
    line: usize,
    name: &'a str,
    value: &'a str,
}

/// What a setting says about who signs in.
#[derive(PartialEq)]
enum Meaning {
    Users,
    UsersFile,
    Provider,
}

pub(in crate::dialects) fn from_text(file: &str) -> Result<Import> {
    let mut import = Import::default();
    let is_yaml =
        |line: &str| matches!(line.split_whitespace().next(), Some("services:" | "auth:"));
    let sets_variables = |line| variable(0, line).is_some_and(|it| it.meaning().is_some());
    if numbered_lines(file).any(|(_, line)| is_yaml(line)) {
        read_yaml(&mut import, &yaml::parse(file)?)?;
    } else if numbered_lines(file).any(|(_, line)| sets_variables(line)) {
        read_variables(&mut import, file)?;
    } else {
        read_users_file(&mut import, file)?;
    }
    Ok(import)
}

/// Whether the text is a list of users itself, and not the name of a file.
pub(in crate::dialects) fn is_list(source: &str) -> bool {
    source.contains(":$")
}

/// Whether the line sets Tinyauth's variable of users. A colon may instead end a user's name.
pub(super) fn sets_users(line: &str) -> bool {
    variable(0, line)
        .is_some_and(|it| it.meaning() == Some(Meaning::Users) && it.value.contains(':'))
}

fn read_users_file(import: &mut Import, file: &str) -> Result<()> {
    for (number, line) in numbered_lines(file) {
        if line == "users:" || line == "{" || line.starts_with("{\"") {
            return Err(format!(
                "it is not Tinyauth's: line {number} looks like another product's YAML or JSON"
            ));
        }
        read_list(import, number, unquoted(line));
    }
    Ok(())
}

fn read_variables(import: &mut Import, file: &str) -> Result<()> {
    let mut settings = Vec::new();
    for (number, line) in numbered_lines(file) {
        match variable(number, line) {
            Some(setting) => settings.push(setting),
            None if is_list(line) => import.problems.push(format!(
                "line {number}: it looks like a user, but is not on the line of the variable"
            )),
            None => {}
        }
    }
    read_settings(import, &settings)
}

fn read_yaml(import: &mut Import, root: &Node) -> Result<()> {
    if let Some(services) = root.get("services")? {
        let environment = tinyauth_service(services)?.get("environment")?;
        let environment = environment.ok_or("its service has no environment; name the env_file")?;
        return read_settings(import, &settings_in(environment));
    }
    let auth = root
        .get("auth")?
        .ok_or("it has neither services nor auth")?;
    if let Some(Value::List(users)) = auth.get("users")?.map(|users| &users.value) {
        for user in users {
            match &user.value {
                Value::Text(list) => read_list(import, user.line, list),
                _ => import
                    .problems
                    .push(format!("line {}: expected name:hash", user.line)),
            }
        }
    }
    let mut settings = settings_in(auth);
    let providers = root
        .entries()
        .iter()
        .filter(|entry| matches!(&*entry.key, "oauth" | "ldap"));
    settings.extend(providers.map(|entry| Setting {
        line: entry.line,
        name: &entry.key,
        value: &entry.key,
    }));
    read_settings(import, &settings)
}

/// Other services have a variable called `USERS` too.
fn tinyauth_service(services: &Node) -> Result<&Node> {
    let mut found = Vec::new();
    for service in services.entries() {
        let name = service.node.text("image")?.unwrap_or(&service.key);
        let environment = service.node.get("environment")?;
        let settings = environment.map(settings_in).unwrap_or_default();
        let has_prefix = settings.iter().any(|it| it.name.starts_with(PREFIX));
        if has_prefix || name.contains("tinyauth") || service.key == "tinyauth" {
            found.push(&service.node);
        }
    }
    match found[..] {
        [service] => Ok(service),
        _ => Err(format!(
            "expected one service that runs Tinyauth, and found {}",
            found.len()
        )),
    }
}

/// From a map, or from a list of `NAME=value`.
fn settings_in(node: &Node) -> Vec<Setting<'_>> {
    let mut settings = Vec::new();
    for entry in node.entries() {
        if let Value::Text(value) = &entry.node.value {
            settings.push(Setting {
                line: entry.line,
                name: &entry.key,
                value,
            });
        }
    }
    if let Value::List(items) = &node.value {
        for item in items {
            if let Value::Text(text) = &item.value {
                settings.extend(variable(item.line, text));
            }
        }
    }
    settings
}

fn read_settings(import: &mut Import, settings: &[Setting<'_>]) -> Result<()> {
    let set_to = |meaning: Meaning| {
        let is_set = move |it: &&Setting<'_>| {
            it.meaning().as_ref() == Some(&meaning) && !it.value.is_empty()
        };
        settings.iter().filter(is_set)
    };
    let mut lists = set_to(Meaning::Users);
    if let Some(list) = lists.next() {
        read_list(import, list.line, list.value);
    }
    // Only one of them counts, and the other may hold people who were removed.
    if let Some(second) = lists.next() {
        return Err(format!("line {} sets the users a second time", second.line));
    }
    if let Some(Setting { value, .. }) = set_to(Meaning::UsersFile).next() {
        if import.accounts.is_empty() && import.problems.is_empty() {
            return Err(format!("its users are in the file {value:?}; import that"));
        }
        import.notes.push(format!(
            "WARNING: The users in {value:?} are not imported. Import that file too."
        ));
    }
    if set_to(Meaning::Provider).next().is_some() {
        let note =
            "Those who sign in by OAuth or LDAP are not imported. Add their provider in Doorward.";
        import.notes.push(note.into());
    }
    Ok(())
}

fn read_list(import: &mut Import, line: usize, list: &str) {
    let users = list.split([',', '\n']).map(str::trim);
    let users: Vec<_> = users.filter(|user| !user.is_empty()).collect();
    for (number, user) in (1..).zip(&users) {
        let location = match users.len() {
            1 => format!("line {line}"),
            _ => format!("line {line}, user {number}"),
        };
        add(import, location, |location| read_account(location, user));
    }
}

fn read_account(location: String, user: &str) -> Result<ImportedAccount> {
    // Compose wants each `$` doubled, and Tinyauth takes that in every form.
    let user = user.replace("$$", "$");
    let fields: Vec<_> = user.split(':').map(str::trim).collect();
    let (name, hash, secret) = match fields[..] {
        [name, hash] => (name, hash, None),
        [name, hash, secret] => (name, hash, Some(secret)),
        _ if user.starts_with('$') => {
            return Err("it names a variable; import the file that sets it".into());
        }
        _ => return Err("expected name:hash or name:hash:totp-secret".into()),
    };
    if !hash.starts_with("$2") {
        return Err(
            "its password is no bcrypt hash, the only kind that Tinyauth has; for an \
                    htpasswd file use: doorward import htpasswd"
                .into(),
        );
    }
    if secret.is_some_and(|secret| secret.contains(' ')) {
        return Err(
            "what follows its hash is no TOTP secret; for a file with comments there \
                    use: doorward import htpasswd"
                .into(),
        );
    }
    let mut new = ImportedAccount::new(location, name, Some(hash));
    new.totp_secret = secret.map(Into::into);
    Ok(new)
}

/// `NAME=value` or `NAME: value`, as env files, shells and Compose write it.
fn variable(line: usize, text: &str) -> Option<Setting<'_>> {
    let starts = ["- ", "export ", "-e ", "--env "];
    let rest = starts.iter().find_map(|start| text.strip_prefix(start));
    let text = unquoted(rest.unwrap_or(text));
    let (name, value) = text.split_at(text.find(['=', ':'])?);
    let value = value
        .strip_prefix('=')
        .or_else(|| value.strip_prefix(": "))?;
    let name = name.trim();
    let is_name = name
        .bytes()
        .all(|byte| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'_'));
    is_name.then_some(Setting {
        line,
        name,
        value: unquoted(value),
    })
}

/// Without a comment or a shell's backslash at its end, and without the quotes around it.
fn unquoted(text: &str) -> &str {
    let text = text.split(" #").next().unwrap_or_default();
    let text = text.trim_end_matches('\\').trim();
    let inside = |quote| text.strip_prefix(quote)?.strip_suffix(quote);
    inside('"').or_else(|| inside('\'')).unwrap_or(text)
}

impl Setting<'_> {
    fn meaning(&self) -> Option<Meaning> {
        match self.name.trim_start_matches(PREFIX) {
            "USERS" | "users" => Some(Meaning::Users),
            "USERS_FILE" | "USERSFILE" | "usersFile" => Some(Meaning::UsersFile),
            "oauth" | "ldap" | "LDAP_ADDRESS" | "TINYAUTH_LDAP_ADDRESS" => Some(Meaning::Provider),
            name if name.ends_with("_CLIENT_ID") => Some(Meaning::Provider),
            name if name.starts_with("TINYAUTH_OAUTH_PROVIDERS_") => Some(Meaning::Provider),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_yields_each_user_with_its_secret() {
        let forms = [
            "@",
            "USERS=@ # people",
            "A=b\r\nexport TINYAUTH_AUTH_USERS='@'\r\n",
            "  - \"USERS=@\"",
            "services:\n  tinyauth:\n    environment:\n      USERS: \"@\"",
            "auth:\n  users:\n    - \"@\"",
        ];
        let mut rng = fastrand::Rng::with_seed(16);
        for _ in 0..500 {
            let secrets: Vec<_> = (0..rng.usize(1..5))
                .map(|_| rng.bool().then_some("ABCD===="))
                .collect();
            let mut list = Vec::new();
            for secret in &secrets {
                let hash = rng.choice(["$2a$04$x", "$$2a$$04$$x"]).unwrap();
                let fields = [Some("李"), Some(hash), *secret];
                list.push(Vec::from_iter(fields.into_iter().flatten()).join(":"));
            }
            let list = list.join(rng.choice([",", ", "]).unwrap());
            let file = rng.choice(forms).unwrap().replace('@', &list);
            let import = from_text(&file).unwrap();
            assert_eq!(import.accounts.len(), secrets.len(), "{file}");
            for (new, secret) in import.accounts.iter().zip(secrets) {
                assert_eq!(new.account.username, "李");
                assert_eq!(new.password_hash.as_ref().unwrap().expose(), "$2a$04$x");
                assert_eq!(new.totp_secret.as_ref().map(|it| it.expose()), secret);
            }
        }
    }
}
