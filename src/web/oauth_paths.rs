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
/// Takes a person's answer to the question whether a client may act for them.
pub(crate) const CONSENT: &str = "/_doorward/oauth/consent";
/// At the host of an app with `oauth = true`. The path of the resource may follow.
pub(crate) const RESOURCE_METADATA: &str = "/.well-known/oauth-protected-resource";

// At the issuer's host.
pub(crate) const OPENID_METADATA: &str = "/.well-known/openid-configuration";
pub(crate) const OAUTH_METADATA: &str = "/.well-known/oauth-authorization-server";
pub(crate) const WEBFINGER: &str = "/.well-known/webfinger";
pub(crate) const DISCOVERY: [&str; 3] = [OPENID_METADATA, OAUTH_METADATA, WEBFINGER];

/// A parameter that the authorization endpoint adds to its own address when a client wants a new
/// sign-in. It holds the id of the session that will not do, or the nil id.
pub(crate) const FORMER_SESSION: &str = "doorward_former_session";
