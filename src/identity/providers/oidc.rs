//! The two halves of a sign-in at an OIDC provider, and the single-use state between them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::links::Links;
use super::lookup::ProviderLookup;
use super::sign_in::ProviderSignIn;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::sign_in::address_limit::AddressLimits;
use crate::identity::{AddressLimit, Attempt, Error, Me, Result, Step};
use crate::model::{Clock, Digest, MINUTE, Origin, Protocol, Secret, SessionKind};
use crate::outside::oidc::{Client, Flow};
use crate::store::{Purpose, Store, Ticket};

const PAGES_CALLBACK: &str = "/_doorward/sso/callback";
const API_CALLBACKS: [&str; 2] = ["/auth/sso/callback", "/auth/callback"];
const STALE: Error = Error::Impossible(
    "This sign-in has expired, was used already, or began in another browser. Start again.",
);

pub(crate) struct SsoStart<'a> {
    pub slug: &'a str,
    pub redirect_uri: String,
    /// The origins at which this door's usual callbacks need no listing.
    pub own_origins: Vec<Origin>,
    /// A secret that the browser keeps, if a browser is asking.
    pub browser: Option<&'a Secret>,
    /// To link the identity to this caller's account, instead of signing in.
    pub linking: Option<&'a Me>,
    /// Handed back at the end.
    pub next: String,
}

pub(crate) enum Returned {
    SignIn(Step),
    Linked,
}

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
        start.linking.map(Me::require_confirmed).transpose()?;
        let provider = self
            .provider_lookup
            .usable_by_slug(start.slug, Protocol::Oidc)
            .await?;
        let secrets = &self.provider_lookup.secrets(&provider)?;
        check_redirect(
            attempt.door.kind,
            &start,
            &secrets.extra_settings.allowed_redirect_uris,
        )?;
        let flow = self.flow(Secret::generate(), start.redirect_uri.clone());
        let url = Client {
            settings: &provider.settings,
            secrets,
            reach: self.provider_lookup.reach(&provider),
        }
        .authorize_url(&flow)
        .await?;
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

    /// `browser` is the secret that a browser kept, empty if it has none, and `None` for other clients. So a browser
    /// can finish only what it began, and nobody else can.
    pub async fn finish(
        &self,
        attempt: &Attempt,
        (state, code, issuer): (&str, &str, Option<&str>),
        browser: Option<&str>,
    ) -> Result<Returned> {
        let browser = browser.map(|secret| Digest::of(secret).to_hex());
        let ticket = self.spend_state(state).await?;
        let is_ours = |it: &Begun| {
            it.app == attempt.source.app && it.kind == attempt.door.kind && it.browser == browser
        };
        let Ticket {
            account,
            data: begun,
            ..
        } = ticket.filter(|ticket| is_ours(&ticket.data)).ok_or(STALE)?;
        let mut conn = self.store.read().await?;
        let found = conn.provider(begun.provider).await?;
        let provider = self
            .provider_lookup
            .usable(&mut conn, found, Protocol::Oidc)
            .await?;
        drop(conn);

        let client = Client {
            settings: &provider.settings,
            secrets: &self.provider_lookup.secrets(&provider)?,
            reach: self.provider_lookup.reach(&provider),
        };
        let person = client
            .finish(
                &self.flow(state.into(), begun.redirect_uri),
                code,
                issuer,
                self.clock.now(),
            )
            .await?;
        let Some(account) = account else {
            return self
                .provider_sign_in
                .sign_in(attempt, &provider, person)
                .await
                .map(Returned::SignIn);
        };
        let mut tx = self.store.write().await?;
        let account = tx
            .account(account)
            .await?
            .filter(|account| Some(account.token_version) == begun.linking)
            .ok_or(STALE)?;
        self.links
            .link(&mut tx, &account, &provider, &person, &attempt.source)
            .await?;
        tx.commit().await?;
        Ok(Returned::Linked)
    }

    /// For a person who comes back without a code.
    pub async fn abandon(&self, state: &str) -> Result<()> {
        self.spend_state(state).await.map(drop)
    }

    /// Where the sign-in with this state was to lead, for another try.
    pub async fn return_address(&self, state: &str) -> Result<Option<String>> {
        Ok(self
            .store
            .read()
            .await?
            .ticket::<Begun>(Purpose::Sso, Digest::of(state), self.clock.now())
            .await?
            .map(|ticket| ticket.data.next))
    }

    /// Comes before every other check: a code that was shown in the wrong place may have been read there.
    async fn spend_state(&self, state: &str) -> Result<Option<Ticket<Begun>>> {
        let key = Digest::of(state);
        let ticket = self
            .store
            .read()
            .await?
            .ticket::<Begun>(Purpose::Sso, key, self.clock.now())
            .await?;
        if ticket.is_none() {
            return Ok(None);
        }
        let mut tx = self.store.write().await?;
        let is_first = tx.spend_ticket(key).await?;
        tx.commit().await?;
        Ok(ticket.filter(|_| is_first))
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

/// Each door has callbacks of its own. An app's script can read the pages' callback, where it shares the origin, and
/// must not turn the code there into a token of the API.
fn check_redirect(door: SessionKind, start: &SsoStart<'_>, listed: &[String]) -> Result<()> {
    let uri = &start.redirect_uri;
    let is_for_pages = door == SessionKind::Browser;
    if is_pages_callback(uri) != is_for_pages {
        return Err(Error::Impossible(
            "The sign-in pages return to /_doorward/sso/callback, and nothing else may. Use another redirect URI.",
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
    let Ok(url) = url::Url::parse(uri) else {
        return false;
    };
    let path = percent_encoding::percent_decode_str(url.path()).decode_utf8_lossy();
    path.trim_end_matches('/').ends_with(PAGES_CALLBACK)
}
