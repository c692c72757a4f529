//! Accounts, sign-ins and sessions.

pub(super) mod accents;
pub(super) mod families;
pub(super) mod handover;
pub(super) mod provider_admission;
pub(super) mod provider_authors;
pub(super) mod provider_callbacks;
pub(super) mod provider_github;
pub(super) mod provider_logout;
pub(super) mod provider_pages;
pub(super) mod provider_shapes;
pub(super) mod provider_way_back;
pub(super) mod rank;
pub(super) mod repeated_import;
pub(super) mod session_limits;
pub(super) mod sessions;
pub(super) mod setup;
pub(super) mod sign_in;
pub(super) mod throttles;
