//! When two names are the same, and which text may be a name at all.

use caseless::Caseless;
use unicode_normalization::UnicodeNormalization;

/// The longest name, password or code that is looked at. None that is kept comes near it.
pub(crate) const MOST_TYPED_BYTES: usize = 4096;

/// The form in which usernames and emails are compared: trimmed, case-folded,
/// compatibility-normalised.
pub(crate) fn name_key(name: &str) -> String {
    if name.len() > MOST_TYPED_BYTES {
        // Folding can make text eleven times as long. No real name holds this control character, so
        // the key finds none.
        return "\u{1}too long".into();
    }
    let folded: String = name
        .nfd()
        .default_case_fold()
        .nfkd()
        .default_case_fold()
        .nfkc()
        .collect();
    folded.trim().to_owned()
}

/// Characters that break a line, or that are invisible and so let one name pass for another.
pub(crate) fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(
            c,
            '\u{AD}' // soft hyphen
            | '\u{34F}' // combining grapheme joiner
            | '\u{61C}' | '\u{200E}' | '\u{200F}' // direction marks
            | '\u{115F}' | '\u{1160}' | '\u{3164}' | '\u{FFA0}' // Hangul fillers
            | '\u{180E}' | '\u{200B}' | '\u{FEFF}' // spaces of no width
            | '\u{2028}'..='\u{202E}' // line separators and direction overrides
            | '\u{2060}'..='\u{206F}' // invisible operators and direction isolates
            | '\u{E0000}'..='\u{E007F}' // tags
        )
}

/// A plain `local@domain`: no display name, comment or quoting, so it is safe in a mail header.
pub(crate) fn is_email(text: &str) -> bool {
    let Some((local, domain)) = text.split_once('@') else {
        return false;
    };
    text.len() <= 254
        && local
            .split('.')
            .all(|part| is_atom(part, "!#$%&'*+-/=?^_`{|}~"))
        && domain.split('.').all(|label| is_atom(label, "-"))
}

/// One part between the dots of an address: letters, digits and the given symbols.
fn is_atom(part: &str, symbols: &str) -> bool {
    let is_allowed = |c: char| (c.is_alphanumeric() && !is_unprintable(c)) || symbols.contains(c);
    !part.is_empty() && part.chars().all(is_allowed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_name_share_a_key() {
        for spelling in ["Müller", " MÜLLER\t", "Mu\u{308}ller", "Ｍüller\u{A0}"] {
            assert_eq!(name_key(spelling), "müller");
        }
        assert_eq!(name_key("STRASSE"), name_key("Straße"));
        assert_ne!(name_key("muller"), name_key("müller"));
    }

    #[test]
    fn a_key_is_its_own_key() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let name: String = (0..rng.usize(..8))
                .map(|_| rng.char(' '..'\u{3000}'))
                .collect();
            assert_eq!(name_key(&name_key(&name)), name_key(&name), "{name:?}");
        }
    }

    #[test]
    fn only_plain_addresses_are_emails() {
        for good in ["a@b", "first.last+tag@example.com", "jörg@müller.de"] {
            assert!(is_email(good), "{good}");
        }
        for bad in [
            "",
            "a",
            "@b",
            "a@",
            "a@b@c",
            "a b@c",
            "a@b\r\nBcc: c",
            "<a@b>",
            "a,b@c",
            "a..b@c",
            "a@b.",
        ] {
            assert!(!is_email(bad), "{bad}");
        }
    }
}
