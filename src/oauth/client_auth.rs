//! Finds out which client is calling: by Basic, by a secret in the form, or by a public one's id.

use std::sync::Arc;

use http::header::AUTHORIZATION;
use percent_encoding::percent_decode_str;

use super::wire::{self, Parameters};
use crate::gate::Call;
use crate::identity::{ErrorCode, OAuthResult};
use crate::model::{Client, Secret};
use crate::web::authorization::basic_credentials;

pub(super) async fn authenticate(call: &Call, parameters: &Parameters) -> OAuthResult<Arc<Client>> {
    wire::issuer(call)?;
    let named = parameters.get("client_id");
    let basic = call.headers.get(AUTHORIZATION).and_then(basic_credentials);
    let client = match (basic, named) {
        (Some((id, secret)), _) => by_basic(call, &id, &secret).await?,
        (None, Some(id)) => find(call, id, parameters.get("client_secret")).await?,
        (None, None) => {
            let why = "The request names no client, by Basic or by client_id in its form.";
            return Err(ErrorCode::InvalidClient.because(why));
        }
    };
    let client = client.filter(|client| named.is_none_or(|id| id == client.id));
    client.ok_or_else(|| {
        ErrorCode::InvalidClient.because(
            "The client's id or secret is wrong. Compare the app's settings with the client's.",
        )
    })
}

/// The standard has both parts form-encoded, and many clients send them as they are.
async fn by_basic(call: &Call, id: &str, secret: &str) -> OAuthResult<Option<Arc<Client>>> {
    let decoded_id = form_decoded(id);
    let decoded_secret = form_decoded(secret);
    let client = find(call, &decoded_id, Some(&decoded_secret)).await?;
    if client.is_some() || (decoded_id == id && decoded_secret == secret) {
        return Ok(client);
    }
    find(call, id, Some(secret)).await
}

/// Some public clients send Basic with an empty secret.
async fn find(call: &Call, id: &str, secret: Option<&str>) -> OAuthResult<Option<Arc<Client>>> {
    let secret = secret.filter(|text| !text.is_empty()).map(Secret::from);
    let clients = &call.identity().clients;
    Ok(clients.authenticate(id, secret.as_ref()).await?)
}

fn form_decoded(text: &str) -> String {
    let spaced = text.replace('+', " ");
    percent_decode_str(&spaced).decode_utf8_lossy().into_owned()
}
