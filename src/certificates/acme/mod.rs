//! The ACME client (RFC 8555): it orders one certificate when it is told to, and asks the authority
//! when to renew one (RFC 9773).

mod account;
mod answers;
mod certificate;
mod failure;
mod order;

use std::sync::Arc;
use std::time::Duration;

use instant_acme::{ChallengeType, Error};
use rustls::ServerConfig;
use serde::Deserialize;

pub(crate) use self::answers::{HTTP_PREFIX, TLS_PROTOCOL};
pub(crate) use self::certificate::validity;
use self::failure::{OrderError, kind};
use self::order::Attempt;
pub(crate) use self::order::Issued;
use super::dns::Dns01;
use super::vault::Vault;
use crate::config::{self, Config};
use crate::model::{OutboundProxy, Timestamp};
use crate::outside::acme::{Transport, TransportError};

const TLS_FIRST: &[ChallengeType] = &[ChallengeType::TlsAlpn01, ChallengeType::Http01];
const HTTP_FIRST: &[ChallengeType] = &[ChallengeType::Http01, ChallengeType::TlsAlpn01];
const DNS_ONLY: &[ChallengeType] = &[ChallengeType::Dns01];

pub(crate) struct Acme {
    settings: config::Acme,
    proxy: Option<OutboundProxy>,
    vault: Vault,
    dns: Option<Dns01>,
    /// Without `redirect_from`, HTTP-01 works only if another program passes it on.
    has_plain_listener: bool,
}

#[derive(Debug)]
pub(crate) struct Failure {
    /// Whole sentences for an admin.
    pub why: String,
    /// As the authority gave it, without bounds.
    pub retry_after: Option<Duration>,
    /// Not one request got through to the authority.
    pub is_unreached: bool,
}

/// When the authority would like a certificate to be renewed.
#[derive(Debug, Deserialize)]
pub(crate) struct Window {
    pub start: Timestamp,
    pub end: Timestamp,
    /// When to ask again. As the authority gave it, without bounds.
    #[serde(skip)]
    pub retry_after: Option<Duration>,
}

impl Acme {
    pub fn new(settings: &config::Acme, config: &Config, vault: Vault) -> Self {
        let dns = settings.dns.as_ref();
        Self {
            dns: dns.map(|dns| Dns01::new(dns, vault.clock.clone())),
            settings: settings.clone(),
            proxy: config.outbound_proxy.clone(),
            has_plain_listener: config.redirect_from.is_some(),
            vault,
        }
    }

    /// `replaces` is the chain that is being renewed. `failures` counts the attempts that have
    /// failed in a row, so that the challenges take turns.
    pub async fn order(
        &self,
        name: &str,
        replaces: Option<&str>,
        failures: u32,
    ) -> Result<Issued, Failure> {
        let attempt = Attempt {
            store: &self.vault.store,
            dns: self.dns.as_ref(),
            name,
            replaces: replaces.and_then(certificate::identifier),
        };
        let transport = self.transport();
        let issued = self.try_order(&attempt, failures, &transport).await;
        issued.map_err(|error| self.failure(&error, &transport))
    }

    /// `None` if the authority offers no renewal information.
    pub async fn renewal_window(&self, chain: &str) -> Result<Option<Window>, Failure> {
        let transport = self.transport();
        let window = self.fetch_window(chain, &transport).await;
        window.map_err(|error| self.failure(&error.into(), &transport))
    }

    /// The body that answers a request for `path`, if that is an HTTP-01 challenge under way.
    pub async fn http_answer(&self, path: &str) -> Option<String> {
        answers::http_answer(&self.vault.store, path).await
    }

    /// The settings for a handshake that answers the TLS-ALPN-01 challenge under way for `name`.
    pub async fn tls_answer(&self, name: &str) -> Option<Arc<ServerConfig>> {
        answers::tls_answer(&self.vault.store, name).await
    }

    async fn try_order(
        &self,
        attempt: &Attempt<'_>,
        failures: u32,
        transport: &Transport,
    ) -> Result<Issued, OrderError> {
        let challenges = match self.dns {
            Some(_) => DNS_ONLY,
            None if attempt.name.starts_with("*.") => {
                let why = "A wildcard needs DNS-01. Set acme.dns_command or [acme.rfc2136].";
                return Err(OrderError::Other(why.into()));
            }
            None if self.has_plain_listener && failures % 2 == 1 => HTTP_FIRST,
            None => TLS_FIRST,
        };
        let mut account = account::open(&self.settings, &self.vault, transport).await?;
        let mut outcome = attempt.run(&account, challenges).await;
        if outcome.as_ref().is_err_and(is_account_gone) {
            account = account::create(&self.settings, &self.vault, transport).await?;
            outcome = attempt.run(&account, challenges).await;
        }
        match outcome {
            // Only the first attempt tries both: an authority allows few failures in an hour.
            Err(first @ OrderError::Validation(ChallengeType::TlsAlpn01, _)) if failures == 0 => {
                let second = attempt.run(&account, HTTP_FIRST).await;
                if !self.has_plain_listener {
                    return second.map_err(|_| first);
                }
                second.map_err(|second| OrderError::Other(format!("{first} {second}")))
            }
            outcome => outcome,
        }
    }

    async fn fetch_window(
        &self,
        chain: &str,
        transport: &Transport,
    ) -> Result<Option<Window>, Error> {
        let Some(identifier) = certificate::identifier(chain) else {
            return Ok(None);
        };
        let directory = transport.document(self.settings.directory.as_str()).await?;
        let Some(base) = directory["renewalInfo"].as_str() else {
            return Ok(None);
        };
        let url = format!("{}/{identifier}", base.trim_end_matches('/'));
        let information = transport.document(&url).await?;
        let mut window = Window::deserialize(&information["suggestedWindow"])?;
        if window.end <= window.start {
            return Err(Error::Other(
                "the renewal window ends before it starts".into(),
            ));
        }
        window.retry_after = transport.retry_after(self.vault.clock.now());
        Ok(Some(window))
    }

    fn transport(&self) -> Transport {
        Transport::new(self.proxy.clone(), self.settings.ca.clone())
    }

    fn failure(&self, error: &OrderError, transport: &Transport) -> Failure {
        let is_transport = matches!(
            error,
            OrderError::Acme(Error::Other(cause)) if cause.is::<TransportError>()
        );
        Failure {
            is_unreached: is_transport && !transport.has_reached(),
            why: error.to_string(),
            retry_after: transport.retry_after(self.vault.clock.now()),
        }
    }
}

/// The authority has forgotten the account, or has closed it.
fn is_account_gone(error: &OrderError) -> bool {
    let OrderError::Acme(Error::Api(problem)) = error else {
        return false;
    };
    let detail = problem.detail.as_deref().unwrap_or_default();
    match kind(problem) {
        "accountDoesNotExist" => true,
        "unauthorized" => detail.contains("deactivated"),
        _ => false,
    }
}
