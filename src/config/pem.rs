//! Reads certificates and keys, however their files were saved and joined.

const BEGIN: &str = "-----BEGIN ";

/// PEM is ASCII, and keeping only that undoes byte-order marks and UTF-16, even where the parts of
/// a joined file differ in them. A file in another format is refused with the way to convert it.
pub(super) fn decode(bytes: &[u8]) -> Result<String, String> {
    if let Some(content) = der_content(bytes) {
        return Err(describe_der(content).into());
    }
    let text = ascii(bytes);
    if text.contains("-----BEGIN PKCS7-----") && !has_certificate(&text) {
        return Err("it is a PKCS #7 (P7B) file; convert it with \
            `openssl pkcs7 -print_certs -in FILE -out certificate.pem`"
            .into());
    }
    // A joined file may have lacked its last line break.
    let text = text.replace(BEGIN, &format!("\n{BEGIN}"));
    let lines = text.split(['\r', '\n']).map(str::trim);
    let lines: Vec<_> = lines.filter(|line| !line.is_empty()).collect();
    Ok(lines.join("\n") + "\n")
}

/// Whether a file is meant as certificates, in PEM or not.
pub(super) fn is_certificate_file(bytes: &[u8]) -> bool {
    der_content(bytes).is_some() || has_certificate(&ascii(bytes))
}

fn has_certificate(text: &str) -> bool {
    text.contains("-----BEGIN CERTIFICATE-----")
}

fn ascii(bytes: &[u8]) -> String {
    let is_text = |byte: &u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
    let kept = bytes.iter().copied().filter(is_text);
    kept.map(char::from).collect()
}

/// What follows the header of an ASN.1 sequence. No text starts like this.
fn der_content(bytes: &[u8]) -> Option<&[u8]> {
    match bytes {
        [0x30, length @ 0x80..=0x84, rest @ ..] => rest.get(usize::from(length - 0x80)..),
        [0x30, _, 0x02, 0x01, ..] => bytes.get(2..),
        _ => None,
    }
}

/// The first element tells the formats apart: a version, an object identifier or a sequence.
fn describe_der(content: &[u8]) -> &'static str {
    match content {
        [0x02, 0x01, 0x03, ..] => {
            "it is a PFX (PKCS #12) file, not PEM; convert it with \
             `openssl pkcs12 -nodes -in FILE -out both.pem`"
        }
        [0x02, ..] => {
            "it is a key in DER, not PEM; convert it with \
             `openssl pkey -inform der -in FILE -out key.pem`"
        }
        [0x06, ..] => {
            "it is a PKCS #7 (P7B) file, not PEM; convert it with \
             `openssl pkcs7 -inform der -print_certs -in FILE -out certificate.pem`"
        }
        _ => {
            "it is in DER, not PEM; convert a certificate with \
             `openssl x509 -inform der -in FILE -out certificate.pem`"
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLOCK: &str = "-----BEGIN CERTIFICATE-----\nQUJD\nREVG\n-----END CERTIFICATE-----\n";

    fn saved_somehow(rng: &mut fastrand::Rng) -> Vec<u8> {
        let mut pick = |choices: &[&'static str]| *rng.choice(choices).unwrap();
        let mark = pick(&["", "\u{FEFF}"]);
        let line_break = pick(&["\n", "\r\n", "\r", " \r\n", "\r\n\r\n", "\n  "]);
        let end = pick(&["", "\n", "\r\n\r\n", "\r\n\u{1A}"]);
        let body = BLOCK.trim_end().replace('\n', line_break);
        let text = format!("{mark}{body}{end}");
        match rng.u8(..3) {
            0 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            1 => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            _ => text.into_bytes(),
        }
    }

    #[test]
    fn files_that_were_saved_in_any_way_can_be_joined() {
        let mut rng = fastrand::Rng::with_seed(16);
        for _ in 0..500 {
            let count = rng.usize(1..4);
            let joined: Vec<u8> = (0..count).flat_map(|_| saved_somehow(&mut rng)).collect();
            assert!(is_certificate_file(&joined));
            assert_eq!(decode(&joined), Ok(BLOCK.repeat(count)));
        }
    }
}
