//! Around HTTPS: what leads browsers there and keeps them there, and the metrics of certificates.

pub(super) mod hsts;
pub(super) mod metrics;
mod redirect;
