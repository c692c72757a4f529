//! Characters that clients send raw in a request's target and nginx passes on, but that the `http`
//! crate refuses. Their escapes mean the same to every app.

/// The escape of a byte that cannot stand in a path.
pub(crate) fn escape_in_path(byte: u8) -> Option<&'static [u8]> {
    match byte {
        b'<' => Some(b"%3C"),
        b'>' => Some(b"%3E"),
        b'`' => Some(b"%60"),
        _ => None,
    }
}

/// The escape of a byte that cannot stand in a query.
pub(crate) fn escape_in_query(byte: u8) -> Option<&'static [u8]> {
    match byte {
        b'"' => Some(b"%22"),
        b'<' => Some(b"%3C"),
        b'>' => Some(b"%3E"),
        _ => None,
    }
}

/// Whether a byte has an escape in a path or in a query.
pub(crate) fn has_escape(byte: u8) -> bool {
    escape_in_path(byte).is_some() || escape_in_query(byte).is_some()
}

/// A path and query with those characters escaped.
pub(crate) fn escaped(target: &[u8]) -> Vec<u8> {
    if !target.iter().copied().any(has_escape) {
        return target.to_vec();
    }
    let mut escaped = Vec::with_capacity(target.len());
    let mut is_query = false;
    for &byte in target {
        is_query |= byte == b'?';
        let escape = if is_query {
            escape_in_query(byte)
        } else {
            escape_in_path(byte)
        };
        match escape {
            Some(escape) => escaped.extend_from_slice(escape),
            None => escaped.push(byte),
        }
    }
    escaped
}
