//! QR codes as images.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use qrcode::{Color, QrCode};

/// A `data:` URL of a PNG. `None` if the text is too long for a QR code.
pub(crate) fn qr_png(text: &str) -> Option<String> {
    const SCALE: usize = 6;
    const QUIET_ZONE: usize = 4;
    let code = QrCode::new(text).ok()?;
    let side = (code.width() + 2 * QUIET_ZONE) * SCALE;
    let module = |pixel: usize| {
        (pixel / SCALE)
            .checked_sub(QUIET_ZONE)
            .filter(|module| *module < code.width())
    };
    let is_dark = |pixel: usize| {
        module(pixel % side)
            .zip(module(pixel / side))
            .is_some_and(|at| code[at] == Color::Dark)
    };
    let pixels: Vec<u8> = (0..side * side)
        .map(|pixel| if is_dark(pixel) { 0 } else { 255 })
        .collect();
    let mut png = Vec::new();
    png::Encoder::new(&mut png, side as u32, side as u32)
        .write_header()
        .ok()?
        .write_image_data(&pixels)
        .ok()?;
    Some(format!(
        "data:image/png;base64,{}",
        BASE64_STANDARD.encode(png)
    ))
}
