//! An app's icon: a small image whose type is told by its content.

/// In base64 it still fits into a form.
pub(crate) const MAX_ICON_BYTES: usize = 256 << 10;

pub(crate) struct Icon {
    bytes: Vec<u8>,
    media_type: &'static str,
}

impl Icon {
    pub fn new(bytes: Vec<u8>) -> Result<Self, &'static str> {
        if bytes.len() > MAX_ICON_BYTES {
            return Err("An icon can have 256 KiB at most.");
        }
        match media_type(&bytes) {
            Some(media_type) => Ok(Self { bytes, media_type }),
            None => Err("An icon must be a PNG, JPEG, GIF, WebP, ICO or SVG image."),
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn media_type(&self) -> &'static str {
        self.media_type
    }
}

fn media_type(bytes: &[u8]) -> Option<&'static str> {
    match bytes {
        [0x89, b'P', b'N', b'G', ..] => Some("image/png"),
        [0xff, 0xd8, 0xff, ..] => Some("image/jpeg"),
        [b'G', b'I', b'F', b'8', ..] => Some("image/gif"),
        [b'R', b'I', b'F', b'F', _, _, _, _, rest @ ..] if rest.starts_with(b"WEBP") => {
            Some("image/webp")
        }
        [0, 0, 1, 0, ..] => Some("image/x-icon"),
        _ => is_svg(bytes).then_some("image/svg+xml"),
    }
}

/// Whether the first element is `svg`. Many apps answer any path with a page that merely holds one.
fn is_svg(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    let mut rest = text.trim_start_matches('\u{feff}').trim_start();
    while rest.starts_with("<?") || rest.starts_with("<!") {
        let end = if rest.starts_with("<!--") { "-->" } else { ">" };
        let Some((_, after)) = rest.split_once(end) else {
            return false;
        };
        rest = after.trim_start();
    }
    rest.starts_with("<svg")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_type_comes_from_the_content() {
        let svg = b"\xef\xbb\xbf<?xml version='1.0'?>\n<!-- a > b --><!DOCTYPE svg><svg/>";
        assert_eq!(media_type(svg), Some("image/svg+xml"));
        assert_eq!(media_type(b"RIFF0000WEBPVP8"), Some("image/webp"));
        assert_eq!(media_type(b"RIFF0000WAVE"), None);
        assert_eq!(media_type(b"<!doctype html><html><svg/></html>"), None);
        assert_eq!(media_type(b""), None);
    }

    #[test]
    fn no_text_without_an_svg_element_is_an_image() {
        let pieces = ["<?", "<!", "<!--", "-->", ">", "<svg", "<html", " ", "é"];
        let mut rng = fastrand::Rng::with_seed(18);
        for _ in 0..5_000 {
            let text: String = (0..6).filter_map(|_| rng.choice(pieces)).collect();
            assert!(!is_svg(text.as_bytes()) || text.contains("<svg"), "{text}");
        }
    }
}
