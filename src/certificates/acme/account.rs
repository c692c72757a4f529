//! The account at the authority, which all nodes share.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use instant_acme::{Account, AccountCredentials, ExternalAccountKey, NewAccount};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::failure::OrderError;
use crate::certificates::vault::Vault;
use crate::config;
use crate::outside::acme::Transport;

const SECRET_NAME: &str = "acme_account";

#[derive(Serialize, Deserialize)]
struct Stored {
    directory: String,
    email: Option<String>,
    credentials: AccountCredentials,
}

/// The stored account, or a new one if there is none for this directory.
pub(super) async fn open(
    settings: &config::Acme,
    vault: &Vault,
    transport: &Transport,
) -> Result<Account, OrderError> {
    let secret = vault.secret(SECRET_NAME).await?;
    let read = || serde_json::from_str::<Stored>(secret.as_ref()?.expose()).ok();
    let Some(stored) = read().filter(|it| it.directory == settings.directory.as_str()) else {
        return create(settings, vault, transport).await;
    };
    let builder = Account::builder_with_http(Box::new(transport.clone()));
    let account = builder.from_credentials(stored.credentials).await?;
    // The library has taken the credentials, so they are read once more.
    if let Some(stored) = read().filter(|it| it.email != settings.email) {
        let contact = contact(settings);
        let contacts = contact.as_deref();
        // The old address must not stand in the way of a renewal.
        match account.update_contacts(contacts.as_slice()).await {
            Ok(()) => save(settings, vault, stored.credentials).await?,
            Err(error) => {
                let error = OrderError::from(error);
                tracing::warn!("cannot change the email address of the ACME account: {error}");
            }
        }
    }
    Ok(account)
}

/// The new account takes the place of the stored one.
pub(super) async fn create(
    settings: &config::Acme,
    vault: &Vault,
    transport: &Transport,
) -> Result<Account, OrderError> {
    let contact = contact(settings);
    let contacts = contact.as_deref();
    let request = NewAccount {
        contact: contacts.as_slice(),
        // The settings are refused without `accept_terms`.
        terms_of_service_agreed: true,
        only_return_existing: false,
    };
    let binding = external_account(settings)?;
    let directory = settings.directory.to_string();
    let builder = Account::builder_with_http(Box::new(transport.clone()));
    let (account, credentials) = builder
        .create(&request, directory, binding.as_ref())
        .await?;
    save(settings, vault, credentials).await?;
    Ok(account)
}

async fn save(
    settings: &config::Acme,
    vault: &Vault,
    credentials: AccountCredentials,
) -> Result<(), OrderError> {
    let stored = Stored {
        directory: settings.directory.to_string(),
        email: settings.email.clone(),
        credentials,
    };
    let json = serde_json::to_string(&stored).map_err(instant_acme::Error::from)?;
    let json = Zeroizing::new(json);
    vault.replace_secret(SECRET_NAME, &json).await?;
    Ok(())
}

fn contact(settings: &config::Acme) -> Option<String> {
    let email = settings.email.as_ref()?;
    Some(format!("mailto:{email}"))
}

fn external_account(settings: &config::Acme) -> Result<Option<ExternalAccountKey>, OrderError> {
    let Some(external) = &settings.external_account else {
        return Ok(None);
    };
    let encoded = external.hmac_key.expose().trim_end_matches('=');
    let key = URL_SAFE_NO_PAD
        .decode(encoded)
        .map_err(|_| OrderError::Other("acme.eab_hmac_key must be in base64url.".into()))?;
    Ok(Some(ExternalAccountKey::new(external.key_id.clone(), &key)))
}
