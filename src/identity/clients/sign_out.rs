//! Judges a client's request to sign a browser out (OpenID Connect RP-Initiated Logout).

use std::sync::Arc;

use serde::Deserialize;
use uuid::Uuid;

use super::registry::Clients;
use super::signing_keys::SigningKeys;
use crate::identity::{Error, Me, Result};
use crate::model::Client;
use crate::store::Store;

/// The parameters as the client sent them.
pub(crate) struct SignOutRequest {
    pub id_token_hint: Option<String>,
    pub client_id: Option<String>,
    pub post_logout_redirect_uri: Option<String>,
}

/// A request that has passed its checks.
pub(crate) struct CheckedSignOut {
    pub client: Option<Arc<Client>>,
    /// An address that the client has registered.
    pub return_to: Option<String>,
    /// The sign-in for which the hint was issued.
    sid: Option<Uuid>,
}

/// The claims of one of our ID tokens. It is a good hint even after it has expired.
#[derive(Deserialize)]
struct Hint {
    aud: String,
    sid: Uuid,
}

pub(crate) struct ClientSignOut {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clients: Arc<Clients>,
    pub(in crate::identity) signing_keys: Arc<SigningKeys>,
}

impl ClientSignOut {
    /// A faulty request is [`Error::Invalid`].
    pub async fn check(&self, request: SignOutRequest) -> Result<CheckedSignOut> {
        let hint = match &request.id_token_hint {
            Some(token) => Some(self.read_hint(token).await?),
            None => None,
        };
        let client = self.client(&request, hint.as_ref()).await?;
        if let Some(uri) = &request.post_logout_redirect_uri {
            require_registered(client.as_deref(), uri)?;
        }
        Ok(CheckedSignOut {
            client,
            return_to: request.post_logout_redirect_uri,
            sid: hint.map(|hint| hint.sid),
        })
    }

    /// Any site can send a browser here, so the person is asked unless the hint was issued for the
    /// very sign-in that would end.
    pub async fn needs_confirmation(&self, request: &CheckedSignOut, me: &Me) -> Result<bool> {
        let Some(sid) = request.sid else {
            return Ok(true);
        };
        let session = me.browser_session()?;
        let root = session.parent.unwrap_or(session.id);
        // A repeated sign-in makes the earlier session a child of the new one.
        let mut conn = self.store.read().await?;
        let hinted = conn.session(sid).await?;
        Ok(hinted.is_none_or(|hinted| hinted.parent.unwrap_or(hinted.id) != root))
    }

    async fn read_hint(&self, token: &str) -> Result<Hint> {
        let claims = self.signing_keys.verify_id_token(token).await?;
        let hint = claims.and_then(|claims| serde_json::from_value(claims).ok());
        hint.ok_or_else(|| {
            let why = "The id_token_hint is not an ID token of this server, or is too old.";
            Error::invalid("id_token_hint", why)
        })
    }

    async fn client(
        &self,
        request: &SignOutRequest,
        hint: Option<&Hint>,
    ) -> Result<Option<Arc<Client>>> {
        let id = match (&request.client_id, hint) {
            (Some(id), Some(hint)) if *id != hint.aud => {
                let why = "The id_token_hint was issued to another client than client_id names.";
                return Err(Error::invalid("client_id", why));
            }
            (Some(id), _) => id,
            (None, Some(hint)) => &hint.aud,
            (None, None) => return Ok(None),
        };
        match self.clients.find(id).await? {
            // Anyone can register a client, and must not gain a redirect by it.
            Some(client) if !client.is_self_registered() => Ok(Some(client)),
            _ => {
                let why = format!("No admin has set up a client with the id {id:?}.");
                Err(Error::invalid("client_id", why))
            }
        }
    }
}

fn require_registered(client: Option<&Client>, uri: &str) -> Result<()> {
    let why = match client {
        Some(client) if client.allows_logout_redirect(uri) => return Ok(()),
        Some(client) => format!(
            "The address {uri:?} is not among the post_logout_redirect_uris of the client {}.",
            client.id
        ),
        None => "A post_logout_redirect_uri needs an id_token_hint or a client_id.".into(),
    };
    Err(Error::invalid("post_logout_redirect_uri", why))
}
