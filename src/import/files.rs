//! Stores that are text: htpasswd, DUMB's `users.json` and Dotnify's record.

use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::{Result, add, flag, text};
use crate::identity::{Import, Newcomer};
use crate::model::Role;

pub(super) fn htpasswd(file: &str) -> Import {
    let mut import = Import::default();
    for (number, line) in
        (1..).zip(file.lines().map(str::trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
    {
        add(&mut import, format!("line {number}"), |place| {
            let (name, rest) = line.split_once(':').ok_or("expected name:hash")?;
            // nginx allows a comment after a second colon.
            let hash = rest.trim_start().split([':', ' ', '\t']).next();
            Ok(Newcomer::new(place, name, hash))
        });
    }
    import
}

pub(super) fn dumb(file: &str) -> Result<Import> {
    #[derive(Deserialize)]
    struct Users<'a> {
        #[serde(borrow)]
        users: Vec<&'a RawValue>,
        enabled: Option<bool>,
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
            Ok(Newcomer {
                disabled: flag(&user, "disabled")?,
                ..Newcomer::new(place, text(&user, "username")?, Some(hash))
            })
        });
    }
    if parsed.enabled == Some(false) {
        import.notes.push("Sign-in was switched off in DUMB. Here it is on.".into());
    }
    Ok(import)
}

pub(super) fn dotnify(file: &str) -> Result<Import> {
    let mut record: Value = parse(&without_comments(file))?;
    // `redis-cli` and Upstash's REST interface hand the record out as a quoted string.
    if let Some(quoted) = record.as_str().or(record["result"].as_str()) {
        record = parse(quoted)?;
    }
    let mut import = Import::default();
    add(&mut import, "line 1".into(), |place| {
        let mut admin = Newcomer::new(place, text(&record, "username")?, Some(text(&record, "passwordHash")?));
        admin.account.role = Role::SuperAdmin;
        Ok(admin)
    });
    Ok(import)
}

/// Comment lines become empty ones, so that the others keep their numbers.
fn without_comments(file: &str) -> String {
    let is_comment = |line: &str| line.trim_start().starts_with('#') || line.trim_start().starts_with("//");
    file.lines().map(|line| if is_comment(line) { "" } else { line }).collect::<Vec<_>>().join("\n")
}

fn parse<'a, T: Deserialize<'a>>(json: &'a str) -> Result<T> {
    serde_json::from_str(json).map_err(|error| format!("it is not the JSON that was expected: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_line_that_says_something_is_taken_or_reported() {
        let (pieces, mut rng) = (["a", ":", ":", "#", " ", "\n", "\n", "$", "李"], fastrand::Rng::with_seed(10));
        for _ in 0..3000 {
            let file: String = (0..rng.usize(..20)).filter_map(|_| rng.choice(pieces)).collect();
            let meant =
                file.lines().filter(|line| line.trim().chars().next().is_some_and(|first| first != '#')).count();
            let import = htpasswd(&file);
            assert_eq!(import.newcomers.len() + import.problems.len(), meant);
        }
    }

    #[test]
    fn a_json_entry_is_reported_with_its_line() {
        let import = dumb("// mine\n{\"users\": [\n{\"username\": \"a\", \"password\": \"x\"},\n\n{\"username\": \"b\", \"password\": \"x\", \"disabled\": \"yes\"}]}").unwrap();
        assert_eq!(
            (&*import.newcomers[0].place, &*import.problems[0]),
            ("line 3", "line 5: disabled is neither true nor false")
        );
    }
}
