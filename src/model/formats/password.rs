//! The spellings of a password. One keyboard sends `ü` as one character, and another as `u` and a
//! combining mark. Both are the same password.

use unicode_normalization::UnicodeNormalization;

use super::name::MOST_TYPED_BYTES;
use super::secret::Secret;

/// Normalization makes UTF-8 three times as long at most.
const MOST_GROWTH: usize = 3;

/// The form that is measured, compared and hashed: Unicode's NFC. Text that is too long to be a
/// password stays as it is.
pub(crate) fn composed_password(typed: &str) -> Secret {
    if typed.len() > MOST_TYPED_BYTES {
        return typed.into();
    }
    collect_secret(typed.nfc(), typed.len())
}

/// In characters, however the accents were typed.
pub(crate) fn password_length(typed: &str) -> usize {
    composed_password(typed).expose().chars().count()
}

/// For a new password that is typed twice.
pub(crate) fn is_same_password(first: &str, second: &str) -> bool {
    composed_password(first) == composed_password(second)
}

/// What a stored hash may have been made from, each once. Other products and earlier releases
/// hashed a password as it was typed.
pub(crate) fn password_spellings(typed: &str) -> Vec<Secret> {
    let mut spellings = vec![Secret::from(typed)];
    if typed.len() > MOST_TYPED_BYTES {
        return spellings;
    }
    let decomposed = collect_secret(typed.nfd(), typed.len());
    for spelling in [composed_password(typed), decomposed] {
        if !spellings.contains(&spelling) {
            spellings.push(spelling);
        }
    }
    spellings
}

/// A string that grew would leave a copy behind that is never wiped.
fn collect_secret(characters: impl Iterator<Item = char>, typed_bytes: usize) -> Secret {
    let mut text = String::with_capacity(typed_bytes * MOST_GROWTH);
    text.extend(characters);
    text.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spellings(typed: &str) -> Vec<String> {
        let spellings = password_spellings(typed);
        let texts = spellings.iter().map(|text| text.expose().to_owned());
        texts.collect()
    }

    #[test]
    fn only_accents_bring_more_spellings() {
        assert_eq!(spellings("Correct-horse-9"), ["Correct-horse-9"]);
        assert_eq!(spellings("ß-密码-ﬁ²"), ["ß-密码-ﬁ²"]);
        assert_eq!(spellings("\u{fc}"), ["\u{fc}", "u\u{308}"]);
        assert_eq!(spellings("u\u{308}"), ["u\u{308}", "\u{fc}"]);
        assert_eq!(
            spellings("\u{ea}\u{323}"),
            ["\u{ea}\u{323}", "\u{1ec7}", "e\u{323}\u{302}"]
        );
    }

    #[test]
    fn overlong_text_is_not_normalized() {
        let typed = "u\u{308}".repeat(1366);
        assert_eq!(spellings(&typed).len(), 1);
        assert_eq!(password_length(&typed), 2732);
    }

    #[test]
    fn every_spelling_is_the_same_password_of_the_same_length() {
        let alphabet: Vec<char> =
            "aeuA1üêÅ\u{212b}\u{308}\u{323}\u{302}한\u{1112}\u{1161}\u{958}が"
                .chars()
                .collect();
        let mut rng = fastrand::Rng::with_seed(15);
        for _ in 0..500 {
            let typed: String = (0..6).map(|_| rng.choice(&alphabet).unwrap()).collect();
            let hashed = composed_password(&typed);
            for spelling in spellings(&typed) {
                assert!(password_spellings(&spelling).contains(&hashed), "{typed}");
                assert!(is_same_password(&spelling, &typed), "{typed}");
                assert_eq!(password_length(&spelling), password_length(&typed));
            }
        }
    }
}
