//! The door for clients: OpenID Connect and OAuth 2.

use crate::gate::Routes;

pub(crate) fn routes() -> Routes {
    Routes::default()
}
