//! Reads the `htpasswd` files of Apache and nginx.

use super::entries::{Result, add, numbered_lines};
use super::tinyauth;
use crate::identity::{Import, ImportedAccount};

const PLAIN: &str = "{PLAIN}";

pub(in crate::dialects) fn from_text(file: &str) -> Result<Import> {
    let mut import = Import::default();
    let mut commented = Vec::new();
    for (number, line) in numbered_lines(file) {
        if let Some(what) = other_format(line) {
            return Err(format!(
                "it is no htpasswd file: line {number} looks like {what}"
            ));
        }
        let location = format!("line {number}");
        add(&mut import, location, |location| {
            let (name, rest) = line.split_once(':').ok_or("expected name:hash")?;
            let (hash, comment) = split_comment(rest.trim_start());
            check_comment(comment)?;
            if !comment.is_empty() {
                commented.push(number);
            }
            read_account(location, name, hash)
        });
    }
    if let Some(first) = commented.first() {
        import.notes.push(format!(
            "Text after a hash is a comment, and is not imported. Lines that have some: {}, \
             beginning with line {first}.",
            commented.len()
        ));
    }
    Ok(import)
}

/// What a file with this line is, if it is no `htpasswd` file.
fn other_format(line: &str) -> Option<&'static str> {
    let first_word = line.split_whitespace().next();
    let fields: Vec<_> = line.split(':').collect();
    let is_number = |field: &&str| field.bytes().all(|byte| byte.is_ascii_digit());
    if tinyauth::sets_users(line) {
        Some("Tinyauth's settings; use: doorward import tinyauth")
    } else if line == "users:" || first_word == Some("displayname:") {
        Some("YAML; use: doorward import authelia, or doorward import tinyauth")
    } else if line == "{" || line.starts_with("{\"") {
        Some("JSON; name the product that wrote it")
    } else if fields.len() == 9 && fields[2..].iter().all(is_number) {
        Some("a shadow file, whose expiry dates would be lost")
    } else {
        None
    }
}

/// nginx allows a comment after a second colon, and people put one after a space.
fn split_comment(rest: &str) -> (&str, &str) {
    const SHORTEST_SUM: usize = 22;
    let field = rest.split(':').next().unwrap_or_default();
    let word = field.split([' ', '\t']).next().unwrap_or_default();
    let ends_in_salt = word
        .rsplit_once('$')
        .is_some_and(|(_, end)| end.len() < SHORTEST_SUM);
    let hash = if ends_in_salt || field.starts_with(PLAIN) {
        field
    } else {
        word
    };
    (hash, rest[hash.len()..].trim_matches([':', ' ', '\t']))
}

/// Refuses a comment that is in truth a second factor, or more users.
fn check_comment(comment: &str) -> Result<()> {
    if comment.contains(":$") || comment.contains(":{") {
        return Err(
            "it holds several users; give each a line, or use: doorward import tinyauth".into(),
        );
    }
    let first_word = comment.split([':', ',', ' ', '\t']).next();
    if first_word.is_some_and(is_totp_secret) {
        return Err(
            "what follows its hash looks like a TOTP secret, which would be lost; use: \
                    doorward import tinyauth, or remove the text if it is a comment"
                .into(),
        );
    }
    Ok(())
}

fn is_totp_secret(word: &str) -> bool {
    let digits = word.trim_end_matches('=').as_bytes();
    let is_base32 = |digit: &u8| digit.is_ascii_alphabetic() || (b'2'..=b'7').contains(digit);
    let is_name = digits.iter().all(u8::is_ascii_alphabetic)
        && digits.iter().any(u8::is_ascii_uppercase)
        && digits.iter().any(u8::is_ascii_lowercase);
    digits.len() >= 16 && digits.iter().all(is_base32) && !is_name
}

fn read_account(location: String, name: &str, hash: &str) -> Result<ImportedAccount> {
    if hash.starts_with("$$") {
        return Err(
            "its hash has each $ doubled, as in a Compose file; make them single, or \
                    use: doorward import tinyauth"
                .into(),
        );
    }
    let Some(password) = hash.strip_prefix(PLAIN) else {
        return Ok(ImportedAccount::new(location, name, Some(hash)));
    };
    let mut new = ImportedAccount::new(location, name, None);
    new.plain_password = Some(password.into());
    Ok(new)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_line_that_says_something_is_taken_or_reported() {
        let pieces = ["a", ":", ":", "#", " ", "\n", "\n", "$", "李"];
        let mut rng = fastrand::Rng::with_seed(10);
        for _ in 0..3000 {
            let file: String = (0..rng.usize(..20))
                .filter_map(|_| rng.choice(pieces))
                .collect();
            let meant = file
                .lines()
                .filter(|line| line.trim().chars().next().is_some_and(|first| first != '#'))
                .count();
            let import = from_text(&file).unwrap();
            assert_eq!(import.accounts.len() + import.problems.len(), meant);
        }
    }
}
