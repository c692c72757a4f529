//! The two halves of a sign-in at an OIDC provider, and the single-use state between them.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{AddressLimit, Attempt, Error, Identity, Me, Result, Step};
use crate::model::{Digest, MINUTE, Origin, Protocol, Secret, SessionKind};
use crate::outside::oidc::{Client, Flow};
use crate::store::{Purpose, Ticket};

const CALLBACKS: [&str; 3] = ["/auth/sso/callback", "/auth/callback", "/_doorward/sso/callback"];

pub(crate) struct SsoStart<'a> {
    pub slug: &'a str,
    pub redirect_uri: String,
    /// The request's origin, if the settings vouch for it. Its usual callbacks need no listing.
    pub known_origin: Option<&'a Origin>,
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

impl Identity {
    /// Returns where to send the person, and the state that they will come back with.
    pub async fn begin_oidc(&self, attempt: &Attempt, start: SsoStart<'_>) -> Result<(String, Secret)> {
        self.knock(AddressLimit::Beginnings, &attempt.source).await?;
        start.linking.map(Me::require_confirmed).transpose()?;
        let provider = self.usable_by_slug(start.slug, Protocol::Oidc).await?;
        let secrets = &self.provider_secrets(&provider)?;
        let known = start
            .known_origin
            .into_iter()
            .chain(&self.link_base)
            .flat_map(|origin| CALLBACKS.map(|path| format!("{origin}{path}")));
        if !known
            .chain(secrets.extra_settings.allowed_redirect_uris.iter().cloned())
            .any(|allowed| allowed == start.redirect_uri)
        {
            return Err(Error::RedirectNotAllowed(start.redirect_uri));
        }
        let flow = self.flow(Secret::generate(), start.redirect_uri.clone());
        let url =
            Client { settings: &provider.settings, secrets, reach: self.reach(&provider) }.authorize_url(&flow).await?;
        let data = Begun {
            provider: provider.id,
            app: attempt.source.app.clone(),
            kind: attempt.door.kind,
            redirect_uri: start.redirect_uri,
            browser: start.browser.map(|secret| secret.digest().to_hex()),
            linking: start.linking.map(|me| me.account().token_version),
            next: start.next,
        };
        let ticket =
            Ticket { account: start.linking.map(|me| me.account().id), data, expires_at: self.now() + MINUTE * 10 };
        let mut tx = self.store.write().await?;
        tx.save_ticket(Purpose::Sso, flow.state.digest(), &ticket).await?;
        tx.commit().await?;
        Ok((url, flow.state))
    }

    /// `browser` is the secret that a browser kept, empty if it has none, and `None` for other clients. So a browser
    /// can finish only what it began, and nobody else can.
    pub async fn finish_oidc(
        &self,
        attempt: &Attempt,
        (state, code, issuer): (&str, &str, Option<&str>),
        browser: Option<&str>,
    ) -> Result<Returned> {
        const STALE: Error =
            Error::Impossible("This sign-in has expired, was used already, or began in another browser. Start again.");
        let (key, browser) = (Digest::of(state), browser.map(|secret| Digest::of(secret).to_hex()));
        let ticket = self.store.read().await?.ticket::<Begun>(Purpose::Sso, key, self.now()).await?;
        let is_ours =
            |it: &Begun| it.app == attempt.source.app && it.kind == attempt.door.kind && it.browser == browser;
        let Ticket { account, data: begun, .. } = ticket.filter(|ticket| is_ours(&ticket.data)).ok_or(STALE)?;
        let mut tx = self.store.write().await?;
        if !tx.spend_ticket(key).await? {
            return Err(STALE);
        }
        let found = tx.provider(begun.provider).await?;
        let provider = self.usable(&mut tx, found, Protocol::Oidc).await?;
        tx.commit().await?;

        let client = Client {
            settings: &provider.settings,
            secrets: &self.provider_secrets(&provider)?,
            reach: self.reach(&provider),
        };
        let person = client.finish(&self.flow(state.into(), begun.redirect_uri), code, issuer, self.now()).await?;
        let Some(account) = account else {
            return self.sign_in_vouched(attempt, &provider, person).await.map(Returned::SignIn);
        };
        let mut tx = self.store.write().await?;
        let account =
            tx.account(account).await?.filter(|account| Some(account.token_version) == begun.linking).ok_or(STALE)?;
        self.link(&mut tx, &account, &provider, &person, &attempt.source).await?;
        tx.commit().await?;
        Ok(Returned::Linked)
    }

    /// Where the sign-in with this state was to lead, for another try.
    pub async fn oidc_goal(&self, state: &str) -> Result<Option<String>> {
        Ok(self
            .store
            .read()
            .await?
            .ticket::<Begun>(Purpose::Sso, Digest::of(state), self.now())
            .await?
            .map(|ticket| ticket.data.next))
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
