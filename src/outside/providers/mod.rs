//! The clients of OpenID providers and of GitHub.

pub(super) mod claims;
pub(crate) mod github;
pub(super) mod id_token;
pub(super) mod issuer;
pub(crate) mod oauth;
pub(crate) mod oidc;
pub(super) mod signature;
