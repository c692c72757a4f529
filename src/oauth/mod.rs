//! The door for clients: OpenID Connect and OAuth 2.

mod jwks;

use crate::gate::Routes;
use crate::web::oauth_paths;

pub(crate) fn routes() -> Routes {
    Routes::default().get(oauth_paths::JWKS, jwks::keys)
}
