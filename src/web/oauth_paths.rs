//! The paths of the provider's endpoints.

pub(crate) const AUTHORIZE: &str = "/_doorward/oauth/authorize";
pub(crate) const TOKEN: &str = "/_doorward/oauth/token";
pub(crate) const USERINFO: &str = "/_doorward/oauth/userinfo";
pub(crate) const REVOKE: &str = "/_doorward/oauth/revoke";
pub(crate) const INTROSPECT: &str = "/_doorward/oauth/introspect";
pub(crate) const END_SESSION: &str = "/_doorward/oauth/logout";
pub(crate) const REGISTER: &str = "/_doorward/oauth/register";
pub(crate) const DEVICE_AUTHORIZATION: &str = "/_doorward/oauth/device";
/// Where a person types a device's code.
pub(crate) const DEVICE_PAGE: &str = "/_doorward/device";
/// On every host.
pub(crate) const JWKS: &str = "/_doorward/jwks.json";
