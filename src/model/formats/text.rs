//! Turns a file, as any editor saved it, into text.

/// Decodes UTF-8 or UTF-16, drops a byte-order mark and makes every line end in `\n`.
///
/// A legacy code page cannot be told from another, so it is refused with the line where it shows.
pub(crate) fn decode_text(bytes: &[u8]) -> Result<String, String> {
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    Ok(text
        .trim_start_matches('\u{FEFF}')
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

fn utf8(bytes: &[u8]) -> Result<String, String> {
    String::from_utf8(bytes.to_vec()).map_err(|error| {
        let valid = &bytes[..error.utf8_error().valid_up_to()];
        let line = valid.iter().filter(|&&byte| byte == b'\n').count() + 1;
        format!("line {line} is not UTF-8; save the file as UTF-8")
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, rest) = bytes.as_chunks();
    let units = pairs.iter().copied().map(unit);
    match char::decode_utf16(units).collect::<Result<String, _>>() {
        Ok(text) if rest.is_empty() && !text.contains('\0') => Ok(text),
        _ => Err("it is neither UTF-8 nor whole UTF-16; save the file as UTF-8".to_owned()),
    }
}

/// Drops one line ending, as `echo` and editors add it.
pub(crate) fn without_line_ending(text: &str) -> &str {
    text.strip_suffix("\r\n")
        .or_else(|| text.strip_suffix('\n'))
        .unwrap_or(text)
}

/// Drops the blank lines around a secret, and the marks that joining files on Windows leaves there.
/// Spaces on the secret's own line stay, since a password may hold them.
pub(crate) fn without_blank_lines(text: &str) -> &str {
    // Ctrl-Z is how `copy a+b` ends a file.
    const LINE_ENDS: [char; 3] = ['\n', '\r', '\u{1A}'];
    let is_blank = |c: char| c.is_whitespace() || matches!(c, '\0' | '\u{1A}' | '\u{FEFF}');
    let Some(first) = text.find(|c| !is_blank(c)) else {
        return "";
    };
    let last = text.trim_end_matches(is_blank).len();
    let start = text[..first].rfind(LINE_ENDS).map_or(0, |at| at + 1);
    let end = text[last..]
        .find(LINE_ENDS)
        .map_or(text.len(), |at| last + at);
    text[start..end].trim_matches('\u{FEFF}')
}

/// Whether a query has `_method`, from which some frameworks take the request's method.
pub(crate) fn overrides_method(query: Option<&str>) -> bool {
    let mut parameters = form_urlencoded::parse(query.unwrap_or_default().as_bytes());
    parameters.any(|(name, _)| name.eq_ignore_ascii_case("_method"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_save_a_text_reads_the_same() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..500 {
            let tail =
                (0..rng.usize(..30)).filter_map(|_| rng.choice(['a', '=', '\n', 'ü', '李', '🔑']));
            let text: String = std::iter::once('#').chain(tail).collect();
            for saved in [
                text.clone(),
                text.replace('\n', "\r\n"),
                format!("\u{FEFF}{text}"),
            ] {
                let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [saved.as_bytes(), &little, &big] {
                    assert_eq!(decode_text(bytes).as_ref(), Ok(&text));
                }
            }
        }
    }

    #[test]
    fn blank_lines_around_a_secret_are_no_part_of_it() {
        let mut rng = fastrand::Rng::with_seed(3);
        let blank_lines = ["\n", "\r\n", "\n \t\n", "\u{FEFF}\n", "\u{1A}"];
        for _ in 0..500 {
            let secret = rng.choice(["pw", " p w ", "ü李", "a\n\nb"]).unwrap();
            let mut text = secret.to_owned();
            for _ in 0..rng.usize(..5) {
                let blank = rng.choice(blank_lines).unwrap();
                let at = if rng.bool() { 0 } else { text.len() };
                text.insert_str(at, blank);
            }
            assert_eq!(without_blank_lines(&text), secret, "{text:?}");
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert!(
            decode_text(b"a\nM\xFCller")
                .unwrap_err()
                .starts_with("line 2 ")
        );
    }
}
