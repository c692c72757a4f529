//! What agents and devices need besides the code flow.

pub(in crate::identity) mod consent;
pub(in crate::identity) mod device_grant;
pub(in crate::identity) mod metadata;
pub(in crate::identity) mod self_registration;
mod user_code;
