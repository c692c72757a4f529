//! The two halves of a sign-in at an OIDC provider or GitHub, the single-use state between them,
//! and the provider's word that it has ended.

use std::sync::Arc;

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use url::Url;
use uuid::Uuid;

use super::admission;
use super::links::Links;
use super::lookup::ProviderLookup;
use super::sign_in::ProviderSignIn;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::sign_in::address_limit::{AddressLimits, Outcome};
use crate::identity::{AddressLimit, Attempt, Error, Me, Result, Step};
use crate::model::{
    Assertion, Clock, Digest, MINUTE, Origin, Protocol, Provider, Secret, SessionKind, Source,
};
use crate::outside::dial::Failure;
use crate::outside::providers::github::GitHub;
use crate::outside::providers::oauth::Flow;
use crate::outside::providers::oidc::{Ended, Logout, Oidc};
use crate::store::{Purpose, Store, Ticket};

const PAGES_CALLBACK: &str = "/_doorward/sso/callback";
const API_CALLBACKS: [&str; 2] = ["/auth/sso/callback", "/auth/callback"];
const STALE: Error = Error::Impossible(
    "This sign-in has expired, was used already, or began in another browser. Start again.",
);

/// What a door asks for when it sends someone to a provider.
pub(crate) struct SsoStart<'a> {
    pub slug: &'a str,
    pub redirect_uri: String,
    /// The origins at which this door's usual callbacks need no listing.
    pub own_origins: Vec<Origin>,
    /// A secret that the browser keeps, if a browser is asking.
    pub browser: Option<&'a Secret>,
    /// To link the identity to this caller's account, instead of signing in.
    pub linking: Option<&'a Me>,
    /// Whether the provider is asked not to answer from a session that it has.
    pub forces_sign_in: bool,
    /// Handed back at the end.
    pub next: String,
}

/// What the provider sent back through the browser.
pub(crate) struct Callback<'a> {
    pub state: &'a str,
    pub code: &'a str,
    pub issuer: Option<&'a str>,
}

/// What the provider sent back in place of a code.
pub(crate) struct NoCode<'a> {
    pub state: &'a str,
    pub error: Option<&'a str>,
    pub description: Option<&'a str>,
}

/// What came of a person's return from the provider.
pub(crate) enum Returned {
    SignIn(Step),
    Linked,
}

/// What the ticket of a sign-in holds while the person is at the provider.
#[derive(Serialize, Deserialize)]
struct Begun {
    provider: Uuid,
    app: String,
    kind: SessionKind,
    redirect_uri: String,
    browser: Option<String>,
    /// The token version of the account that is being linked.
    linking: Option<i64>,
    next: String,
}

impl Begun {
    /// Whether it began at this door, and in this client.
    fn is_by(&self, attempt: &Attempt, browser: Option<&[Secret]>) -> bool {
        let is_same_client = match (&self.browser, browser) {
            (Some(digest), Some(held)) => held.iter().any(|it| it.digest().to_hex() == *digest),
            (None, None) => true,
            _ => false,
        };
        self.app == attempt.source.app && self.kind == attempt.door.kind && is_same_client
    }
}

/// Signs people in at an OIDC provider.
pub(crate) struct OidcSignIn {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) address_limits: Arc<AddressLimits>,
    pub(in crate::identity) provider_lookup: Arc<ProviderLookup>,
    pub(in crate::identity) links: Arc<Links>,
    pub(in crate::identity) provider_sign_in: Arc<ProviderSignIn>,
}

impl OidcSignIn {
    /// Returns where to send the person, and the state that they will come back with.
    pub async fn begin(&self, attempt: &Attempt, start: SsoStart<'_>) -> Result<(String, Secret)> {
        self.address_limits
            .throttle(AddressLimit::Beginnings, &attempt.source)
            .await?;
        if let Some(me) = start.linking {
            me.require_confirmed()?;
        }
        let provider = self
            .provider_lookup
            .usable_by_slug(start.slug, Protocol::Oidc)
            .await?;
        let secrets = &self.provider_lookup.secrets(&provider)?;
        let listed_uris = &secrets.extra_settings.allowed_redirect_uris;
        check_redirect(attempt.door.kind, &start, listed_uris)?;

        let flow = self.flow(Secret::generate(), start.redirect_uri.clone());
        let client = self.provider_lookup.client(&provider, secrets);
        let mut url = match provider.protocol {
            Protocol::GitHub => GitHub(client).authorize_url(&flow)?,
            _ => Oidc(client).authorize_url(&flow).await?,
        };
        if start.forces_sign_in && provider.protocol == Protocol::Oidc {
            url.push_str("&prompt=login");
        }
        let data = Begun {
            provider: provider.id,
            app: attempt.source.app.clone(),
            kind: attempt.door.kind,
            redirect_uri: start.redirect_uri,
            browser: start.browser.map(|secret| secret.digest().to_hex()),
            linking: start.linking.map(|me| me.account().token_version),
            next: start.next,
        };
        let ticket = Ticket {
            account: start.linking.map(|me| me.account().id),
            data,
            expires_at: self.clock.now() + MINUTE * 10,
        };
        let mut tx = self.store.write().await?;
        tx.save_ticket(Purpose::Sso, flow.state.digest(), &ticket)
            .await?;
        tx.commit().await?;
        Ok((url, flow.state))
    }

    /// `browser` has the secrets that a browser keeps, perhaps none, and is `None` for other
    /// clients. So a browser can finish only what it began, and nobody else can.
    pub async fn finish(
        &self,
        attempt: &Attempt,
        Callback {
            state,
            code,
            issuer,
        }: Callback<'_>,
        browser: Option<&[Secret]>,
    ) -> Result<Returned> {
        let ticket = self.spend_state(state).await?.ok_or(STALE)?;
        let begun = ticket.data;
        if !begun.is_by(attempt, browser) {
            return Err(STALE);
        }

        let provider = self.usable_provider(begun.provider).await?;
        let flow = self.flow(state.into(), begun.redirect_uri);
        let assertion = self.exchange_code(&provider, &flow, code, issuer).await?;
        let Some(account_id) = ticket.account else {
            let step = self
                .provider_sign_in
                .sign_in(attempt, &provider, assertion)
                .await?;
            return Ok(Returned::SignIn(step));
        };

        let extra = self.provider_lookup.extra_settings(&provider)?;
        admission::check(&provider, &extra, &assertion)?;
        let mut tx = self.store.write().await?;
        let account = tx.account(account_id).await?;
        let account = account
            .filter(|account| Some(account.token_version) == begun.linking)
            .ok_or(STALE)?;
        self.links
            .link(
                &mut tx,
                &account,
                &provider,
                &assertion.person,
                &attempt.source,
            )
            .await?;
        tx.commit_without_waiting().await?;
        Ok(Returned::Linked)
    }

    /// For a person who comes back without a code. Fails with the provider's error, if it named
    /// one, and only for the client that began: anyone can write such words into a link.
    pub async fn abandon(
        &self,
        attempt: &Attempt,
        refusal: NoCode<'_>,
        browser: Option<&[Secret]>,
    ) -> Result<()> {
        let ticket = self.spend_state(refusal.state).await?;
        let is_awaited = ticket.is_some_and(|ticket| ticket.data.is_by(attempt, browser));
        match refusal.error {
            Some(error) if is_awaited => {
                let description = refusal.description.unwrap_or_default();
                Err(Failure::refusal(error, description).into())
            }
            _ => Ok(()),
        }
    }

    /// Back-channel logout. A token works once, so that a repeat ends no later session.
    pub async fn log_out(&self, slug: &str, token: &str, source: &Source) -> Result<()> {
        self.address_limits
            .throttle(AddressLimit::LogoutTokens, source)
            .await?;
        let provider = self
            .provider_lookup
            .usable_by_slug(slug, Protocol::Oidc)
            .await?;
        let logout = self.verify_logout(&provider, token, source).await?;

        let key = Digest::of(format!("logout {} {}", provider.id, logout.id));
        let mut tx = self.store.write().await?;
        let now = self.clock.now();
        let earlier: Option<Ticket<()>> = tx.ticket(Purpose::Answered, key, now).await?;
        if earlier.is_some() {
            return Ok(());
        }
        let ticket = Ticket {
            account: None,
            data: (),
            expires_at: logout.void_at,
        };
        tx.save_ticket(Purpose::Answered, key, &ticket).await?;
        let sign_in = &self.provider_sign_in;
        match &logout.ended {
            Ended::Subject(subject) => {
                sign_in
                    .sign_out(&mut tx, &provider, subject, source)
                    .await?
            }
            Ended::Session(sid) => sign_in.end_session(&mut tx, &provider, sid, source).await?,
        }
        Ok(tx.commit().await?)
    }

    async fn verify_logout(
        &self,
        provider: &Provider,
        token: &str,
        source: &Source,
    ) -> Result<Logout> {
        if provider.protocol != Protocol::Oidc {
            return Err(Error::NotFound("provider"));
        }
        let secrets = self.provider_lookup.secrets(provider)?;
        let oidc = Oidc(self.provider_lookup.client(provider, &secrets));
        let failure = match oidc.logout(token, self.clock.now()).await {
            Ok(logout) => return Ok(logout),
            Err(failure) => failure,
        };
        tracing::warn!(detail = failure.detail, "a logout token was refused");
        self.address_limits
            .record_outcome(AddressLimit::LogoutTokens, source, Outcome::Failure)
            .await?;
        Err(Error::Impossible(
            "The logout token was not accepted. Doorward's log has the cause.",
        ))
    }

    /// Where the sign-in with this state was to lead, for another try.
    pub async fn return_address(&self, state: &str) -> Result<Option<String>> {
        let ticket = self.find_ticket(Digest::of(state)).await?;
        Ok(ticket.map(|ticket| ticket.data.next))
    }

    /// Comes before every other check: a code that was shown in the wrong place may have been read
    /// there.
    async fn spend_state(&self, state: &str) -> Result<Option<Ticket<Begun>>> {
        let key = Digest::of(state);
        let Some(ticket) = self.find_ticket(key).await? else {
            return Ok(None);
        };
        let mut tx = self.store.write().await?;
        let is_first_use = tx.spend_ticket(key).await?;
        tx.commit().await?;
        Ok(is_first_use.then_some(ticket))
    }

    async fn find_ticket(&self, key: Digest) -> Result<Option<Ticket<Begun>>> {
        let mut conn = self.store.read().await?;
        Ok(conn.ticket(Purpose::Sso, key, self.clock.now()).await?)
    }

    async fn usable_provider(&self, id: Uuid) -> Result<Provider> {
        let mut conn = self.store.read().await?;
        let found = conn.provider(id).await?;
        self.provider_lookup
            .usable(&mut conn, found, Protocol::Oidc)
            .await
    }

    async fn exchange_code(
        &self,
        provider: &Provider,
        flow: &Flow,
        code: &str,
        issuer: Option<&str>,
    ) -> Result<Assertion> {
        let secrets = self.provider_lookup.secrets(provider)?;
        let client = self.provider_lookup.client(provider, &secrets);
        let now = self.clock.now();
        Ok(match provider.protocol {
            Protocol::GitHub => GitHub(client).finish(flow, code).await?,
            _ => Oidc(client).finish(flow, code, issuer, now).await?,
        })
    }

    /// The nonce and the verifier follow from the state and the secret key, so neither is stored.
    fn flow(&self, state: Secret, redirect_uri: String) -> Flow {
        Flow {
            nonce: self.keyring.mac("nonce", state.expose()),
            verifier: self.keyring.mac("pkce", state.expose()),
            state,
            redirect_uri,
        }
    }
}

/// Each door has callbacks of its own. An app's script can read the pages' callback, where it
/// shares the origin, and must not turn the code there into a token of the API.
fn check_redirect(door: SessionKind, start: &SsoStart<'_>, listed: &[String]) -> Result<()> {
    let uri = &start.redirect_uri;
    let is_for_pages = door == SessionKind::Browser;
    if is_pages_callback(uri) != is_for_pages {
        return Err(Error::Impossible(
            "The sign-in pages return to /_doorward/sso/callback, and nothing else may. \
             Use another redirect URI.",
        ));
    }
    let paths: &[&str] = if is_for_pages {
        &[PAGES_CALLBACK]
    } else {
        &API_CALLBACKS
    };
    let is_usual_at = |origin: &Origin| paths.iter().any(|path| format!("{origin}{path}") == *uri);
    if !start.own_origins.iter().any(is_usual_at) && !listed.contains(uri) {
        return Err(Error::RedirectNotAllowed(uri.clone()));
    }
    Ok(())
}

fn is_pages_callback(uri: &str) -> bool {
    let Ok(url) = Url::parse(uri) else {
        return false;
    };
    let path = percent_decode_str(url.path()).decode_utf8_lossy();
    path.trim_end_matches('/').ends_with(PAGES_CALLBACK)
}
