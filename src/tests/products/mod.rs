//! The dialects, and the products' backends.

pub(super) mod backends;
pub(super) mod codex_lb;
pub(super) mod dotnify;
pub(super) mod dumb;
pub(super) mod dumb_pages;
pub(super) mod freesdn;
pub(super) mod meshdash;
pub(super) mod together;
