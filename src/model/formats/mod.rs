//! Values that are read from text or written as text, each in its one canonical form.

pub(super) mod host;
pub(super) mod icon;
pub(super) mod json;
pub(super) mod name;
pub(super) mod password;
pub(super) mod qr;
pub(super) mod redirect_uri;
pub(super) mod secret;
pub(super) mod text;
