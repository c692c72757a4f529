//! The short code that a device shows, and a person types.

use std::fmt;

use crate::model::random;

/// No vowels, so that no word is spelt. Eight of these give about 34 bits.
const ALPHABET: &[u8; 20] = b"BCDFGHJKLMNPQRSTVWXZ";
const LETTERS: usize = 8;
const MAX_TYPED_BYTES: usize = 64;

/// It displays as `BCDF-GHJK`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct UserCode(String);

impl UserCode {
    pub(super) fn generate() -> Self {
        // 64 random bits leave no letter noticeably likelier than another.
        let mut number = u64::from_le_bytes(random());
        let base = ALPHABET.len() as u64;
        let mut letters = String::new();
        for _ in 0..LETTERS {
            letters.push(ALPHABET[(number % base) as usize].into());
            number /= base;
        }
        Self(letters)
    }

    /// Case, spaces and punctuation do not matter.
    pub(super) fn parse(typed: &str) -> Option<Self> {
        if typed.len() > MAX_TYPED_BYTES {
            return None;
        }
        let letters = typed.replace(|c: char| !c.is_alphanumeric(), "");
        let letters = letters.to_ascii_uppercase();
        let is_code =
            letters.len() == LETTERS && letters.bytes().all(|byte| ALPHABET.contains(&byte));
        is_code.then_some(Self(letters))
    }

    pub(super) fn letters(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for UserCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (first, second) = self.0.split_at(LETTERS / 2);
        write!(f, "{first}-{second}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_code_is_read_however_it_is_typed() {
        let code = UserCode::generate();
        let shown = code.to_string();
        let spaced = format!(" {} ", shown.replace('-', " – "));
        for typed in [shown.to_lowercase(), spaced, code.0.clone(), shown] {
            assert_eq!(UserCode::parse(&typed), Some(code.clone()), "{typed}");
        }
    }

    #[test]
    fn whatever_is_read_as_a_code_is_shown_as_the_same_code() {
        let pieces = ["BCDF", "gh", "Z", "-", " ", "A", "1", "ß", "ſ", "\u{212a}"];
        let mut rng = fastrand::Rng::with_seed(17);
        let mut accepted = 0;
        for _ in 0..5000 {
            let typed: String = (0..rng.usize(..7))
                .filter_map(|_| rng.choice(pieces))
                .collect();
            if let Some(code) = UserCode::parse(&typed) {
                assert!(typed.is_ascii() && !typed.contains(['A', '1']), "{typed}");
                assert_eq!(UserCode::parse(&code.to_string()), Some(code));
                accepted += 1;
            }
        }
        assert!(accepted > 10);
    }
}
