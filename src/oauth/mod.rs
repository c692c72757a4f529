//! The door for clients: OpenID Connect and OAuth 2.

mod agents;
mod authorize;
mod client_auth;
mod discovery;
mod end_session;
mod jwks;
mod token;
mod wire;

pub(crate) use self::discovery::claims_well_known;
#[cfg(any(test, fuzzing))]
pub(crate) use self::wire::fuzz_parameters;
use crate::gate::Routes;
use crate::web::oauth_paths as paths;

pub(crate) fn routes() -> Routes {
    let for_clients = Routes::default()
        .get(paths::OPENID_METADATA, discovery::metadata)
        .get(paths::OAUTH_METADATA, discovery::metadata)
        .get(paths::WEBFINGER, discovery::webfinger)
        .post(paths::TOKEN, token::token)
        .get(paths::USERINFO, token::userinfo)
        .post(paths::USERINFO, token::userinfo)
        .post(paths::INTROSPECT, token::introspect)
        .post(paths::REVOKE, token::revoke);
    wire::open_to_scripts(for_clients)
        .get(paths::JWKS, jwks::keys)
        .get(paths::AUTHORIZE, authorize::by_get)
        .post(paths::AUTHORIZE, authorize::by_post)
        .post(paths::CONSENT, authorize::after_consent)
        .with("", &end_session::routes())
        .with("", &agents::routes())
}
