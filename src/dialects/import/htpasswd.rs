//! Reads the `htpasswd` files of Apache and nginx.

use super::entries::{Result, add};
use crate::identity::{Import, ImportedAccount};

pub(in crate::dialects) fn from_text(file: &str) -> Import {
    let mut import = Import::default();
    for (number, line) in (1..).zip(file.lines()) {
        let line = line.trim();
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let location = format!("line {number}");
        add(&mut import, location, |location| {
            read_account(location, line)
        });
    }
    import
}

fn read_account(location: String, line: &str) -> Result<ImportedAccount> {
    let (name, rest) = line.split_once(':').ok_or("expected name:hash")?;
    // nginx allows a comment after a second colon.
    let hash = rest.trim_start().split([':', ' ', '\t']).next();
    Ok(ImportedAccount::new(location, name, hash))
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
            let import = from_text(&file);
            assert_eq!(import.accounts.len() + import.problems.len(), meant);
        }
    }
}
