//! Posts a logout token to a client's back-channel address.

use http::StatusCode;

use super::dial::{self, Reach};
use super::web::Web;
use crate::model::{OutboundProxy, Secret};

/// Each text is for the log.
pub(crate) enum Delivery {
    Accepted,
    /// The client has read the token, and would answer the same again.
    Refused(String),
    Failed(String),
}

/// Only the operator and a `super_admin` can name such an address, so it may be a private one. No
/// redirect is followed.
pub(crate) async fn deliver(uri: &str, token: &Secret, proxy: Option<&OutboundProxy>) -> Delivery {
    let web = Web {
        reach: Reach::Anywhere,
        proxy,
        authorities: None,
    };
    let form = format!("logout_token={}", token.expose());
    let status = match dial::in_time(web.send(uri, None, Some(form))).await {
        Ok(reply) => reply.status,
        Err(failure) => return Delivery::Failed(failure.detail),
    };
    match status {
        _ if status.is_success() => Delivery::Accepted,
        StatusCode::BAD_REQUEST => Delivery::Refused(format!("it answered {status}")),
        _ if status.is_redirection() => Delivery::Failed(format!(
            "it answered {status}; name the final address, and open it to anyone if it is behind \
             a sign-in"
        )),
        _ => Delivery::Failed(format!("it answered {status}")),
    }
}
