//! Turns a credential into its caller, from memory when it can.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;

use uuid::Uuid;

use super::api_keys::{prefix_of, secret_part};
use super::jwt;
use super::last_uses::LastUses;
use super::tokens::TokenIssuer;
use crate::identity::apps::signing_key::AppSigningKeys;
use crate::identity::clients::grants::scopes::ScopeMask;
use crate::identity::clients::grants::tokens::{AccessToken, SealedToken, has_token_form};
use crate::identity::secrets::keyring::Keyring;
use crate::identity::sign_in::pending::PendingSignIns;
use crate::identity::sign_in::repeats::Repeats;
use crate::identity::{Error, Grant, Result};
use crate::model::{Caller, Clock, Digest, NO_APP, Proof, Secret, SessionKind, Timestamp};
use crate::store::{Conn, Refusal, Store};

/// A credential as a request carried it.
#[derive(Clone, Copy)]
pub(crate) enum Credential<'a> {
    /// The secret of a session of that kind.
    Handle(SessionKind, &'a str),
    AccessToken(&'a str),
    /// What a page cookie holds. It is made from an access token, and cannot stand in for one.
    PageToken(&'a str),
    Key(&'a str),
    /// A session's secret, sealed.
    Sealed(&'a str),
    /// A session's secret, inside a token that the app's own key signed.
    Signed(&'a str),
    /// A token of a client's grant. Only an access token is ever accepted.
    OAuth(&'a str),
}

impl<'a> Credential<'a> {
    fn cache_key(self) -> Digest {
        match self {
            // The prefix is not UTF-8, so what is known of a page token is never found for another
            // kind of credential.
            Self::PageToken(text) => Digest::of([&[0xFE], text.as_bytes()].concat()),
            Self::Handle(_, text)
            | Self::AccessToken(text)
            | Self::Key(text)
            | Self::Sealed(text)
            | Self::Signed(text)
            | Self::OAuth(text) => Digest::of(text),
        }
    }

    fn fits(self, proof: &Proof, app: &str) -> bool {
        match (self, proof) {
            (Self::Handle(kind, _), Proof::Session(session)) => {
                session.kind == kind && session.app == app
            }
            (Self::AccessToken(_) | Self::PageToken(_), Proof::Session(session)) => {
                matches!(session.kind, SessionKind::Api | SessionKind::ShortJwt)
                    && session.app == app
            }
            (Self::Sealed(_), Proof::Session(session)) => {
                session.kind == SessionKind::Sealed && session.app == app
            }
            (Self::Signed(_), Proof::Session(session)) => {
                session.kind == SessionKind::AppSigned && session.app == app
            }
            (Self::OAuth(_), Proof::Session(session)) => {
                session.kind == SessionKind::OAuth && session.app == app
            }
            (Self::Key(_), Proof::Key(key)) => key.app.as_ref().is_none_or(|own| own == app),
            _ => false,
        }
    }
}

/// What the store says of a credential. The cache remembers either answer.
type Found = std::result::Result<Arc<Grant>, Refusal>;

/// How to find a session or a key in the store.
enum Lookup {
    SessionSecret(Digest),
    Session(Uuid),
    /// A client's grant, with only those of its scopes that the token has.
    Delegated(Uuid, ScopeMask),
    KeySecret(Digest),
    Key(Uuid),
}

/// What a grant needs to know of a session or a key.
struct Validity {
    account: Uuid,
    is_live: bool,
    ends_at: Timestamp,
    last_used_at: Timestamp,
}

/// Turns a credential into its caller.
pub(crate) struct Credentials {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) last_uses: Arc<LastUses>,
    pub(in crate::identity) tokens: Arc<TokenIssuer>,
    pub(in crate::identity) pending: Arc<PendingSignIns>,
    pub(in crate::identity) app_keys: Arc<AppSigningKeys>,
    pub(in crate::identity) repeats: Arc<Repeats>,
    pub(in crate::identity) install_id: String,
}

impl Credentials {
    pub fn install_id(&self) -> &str {
        &self.install_id
    }

    /// Whether it has the form of our tokens, and not this install's tag.
    pub fn is_of_another_install(&self, token: &str) -> bool {
        Secret::has_generated_form(token) && !self.keyring.is_opaque_token(token)
    }

    /// What a bearer token is by its shape, if it is ours at all. An app's own tokens are left
    /// alone.
    pub fn recognise<'a>(&self, text: &'a str) -> Option<Credential<'a>> {
        if text.starts_with(jwt::HEADER) {
            return Some(Credential::AccessToken(text));
        }
        if has_token_form(text) {
            return Some(Credential::OAuth(text));
        }
        if secret_part(text).is_some() {
            return Some(Credential::Key(text));
        }
        self.keyring
            .is_opaque_token(text)
            .then_some(Credential::Handle(SessionKind::Opaque, text))
    }

    /// For a cookie that must show nothing of what it holds.
    pub fn seal(&self, app: &str, secret: &Secret) -> String {
        self.keyring.seal("cookie", app, secret.expose())
    }

    pub fn unseal(&self, app: &str, sealed: &str) -> Option<Secret> {
        self.keyring.open("cookie", app, sealed)
    }

    /// A credential holds only at the app, and through the kind of door, that issued it.
    pub async fn authenticate(&self, app: &str, credential: Credential<'_>) -> Result<Arc<Grant>> {
        let key = credential.cache_key();
        let grant = match self.store.cache.grant(&key, self.clock.now()) {
            Some(grant) => grant,
            None => Box::pin(self.look_up(app, key, credential)).await?,
        };
        if !credential.fits(&grant.caller.proof, app) {
            return Err(Error::BadCredential);
        }
        self.last_uses.note(&grant);
        Ok(grant)
    }

    /// The holder of a client's access token, whichever app it is for.
    pub(in crate::identity) async fn authenticate_grant(&self, token: &str) -> Result<Arc<Grant>> {
        let credential = Credential::OAuth(token);
        let key = credential.cache_key();
        let grant = match self.store.cache.grant(&key, self.clock.now()) {
            Some(grant) => grant,
            None => Box::pin(self.look_up(NO_APP, key, credential)).await?,
        };
        if grant.caller.grant().is_none() {
            return Err(Error::BadCredential);
        }
        self.last_uses.note(&grant);
        Ok(grant)
    }

    /// The same caller as they stand now, for a stream that outlasts the check of its request.
    pub async fn recheck(&self, earlier: &Caller) -> Result<Arc<Grant>> {
        let (id, lookup) = match &earlier.proof {
            Proof::Session(session) => (session.id, Lookup::Session(session.id)),
            Proof::Key(key) => (key.id, Lookup::Key(key.id)),
        };
        // The prefix is not UTF-8, so no credential can have this key.
        let key = Digest::of([&[0xFF], id.as_bytes().as_slice()].concat());
        let grant = match self.store.cache.grant(&key, self.clock.now()) {
            Some(grant) => grant,
            None => self.load(key, lookup, Timestamp::NEVER).await?,
        };
        self.last_uses.note(&grant);
        Ok(grant)
    }

    /// Nothing that we did not issue costs a query.
    async fn look_up(
        &self,
        app: &str,
        key: Digest,
        credential: Credential<'_>,
    ) -> Result<Arc<Grant>> {
        let (lookup, expires_at) = match credential {
            Credential::Handle(_, text) if self.keyring.is_opaque_token(text) => {
                (Lookup::SessionSecret(key), Timestamp::NEVER)
            }
            Credential::Key(text) if self.is_our_key(text) => {
                (Lookup::KeySecret(key), Timestamp::NEVER)
            }
            Credential::Handle(..) | Credential::Key(_) => return Err(Error::BadCredential),
            Credential::AccessToken(text) => self.token_lookup(app, text, "access")?,
            Credential::PageToken(text) => self.token_lookup(app, text, "page")?,
            Credential::OAuth(text) => self.grant_lookup(text)?,
            Credential::Sealed(text) => {
                let secret = self.unseal_session_secret(app, text).await?;
                (Lookup::SessionSecret(secret.digest()), Timestamp::NEVER)
            }
            Credential::Signed(text) => {
                let (secret, expires_at) = self.app_keys.read_signed(app, text).await?;
                (Lookup::SessionSecret(secret.digest()), expires_at)
            }
        };
        let grant = self.load(key, lookup, expires_at).await?;
        if let Some(session) = grant.caller.session() {
            self.repeats.note_use(session.id);
        }
        Ok(grant)
    }

    /// The session that a token points at, and when the token expires.
    fn token_lookup(&self, app: &str, token: &str, purpose: &str) -> Result<(Lookup, Timestamp)> {
        let claims = self.tokens.read_token(app, token, purpose)?;
        let expires_at = Timestamp::from_seconds(claims.exp);
        Ok((Lookup::Session(claims.sid), expires_at))
    }

    /// The grant that a client's access token points at, and when the token expires.
    fn grant_lookup(&self, text: &str) -> Result<(Lookup, Timestamp)> {
        let token = AccessToken::open(&self.keyring, text).ok_or(Error::BadCredential)?;
        let expires_at = Timestamp::from_seconds(token.expires_at);
        if expires_at <= self.clock.now() {
            return Err(Error::Expired);
        }
        Ok((Lookup::Delegated(token.grant, token.scopes), expires_at))
    }

    /// Refuses a cookie that holds the token of a pending sign-in in place of a session's secret.
    async fn unseal_session_secret(&self, app: &str, sealed: &str) -> Result<Secret> {
        let secret = self.unseal(app, sealed).ok_or(Error::BadCredential)?;
        if !secret.expose().starts_with(jwt::HEADER) {
            return Ok(secret);
        }
        let is_waiting = self
            .pending
            .is_waiting(app, SessionKind::Sealed, secret.expose())
            .await?;
        if is_waiting {
            Err(Error::CodeOwed)
        } else {
            Err(Error::BadCredential)
        }
    }

    /// Refusals are remembered too, so that replaying a credential does not cost a query each time.
    async fn load(&self, key: Digest, lookup: Lookup, expires_at: Timestamp) -> Result<Arc<Grant>> {
        let cache = &self.store.cache;
        if let Some(refusal) = cache.refusal(&key, self.clock.now()) {
            return Err(refusal.into());
        }
        let mark = cache.mark();
        let found = self.read_grant(lookup, expires_at).await?;
        match &found {
            Ok(grant) => cache.keep_grant(key, mark, grant.clone()),
            Err(refusal) => cache.keep_refusal(key, mark, *refusal, self.clock.now()),
        }
        Ok(found?)
    }

    async fn read_grant(&self, lookup: Lookup, expires_at: Timestamp) -> Result<Found> {
        self.store.metrics.lookups.inc();
        let mut conn = self.store.read().await?;
        let Some(mut proof) = find_proof(&mut conn, lookup).await? else {
            return Ok(Err(Refusal::Ended));
        };
        match &mut proof {
            Proof::Session(session) => self.last_uses.apply_to(session),
            // No check reads the description, and the cache is sized by its number of entries.
            Proof::Key(key) => key.description = None,
        }
        let validity = self.validity(&mut conn, &proof).await?;
        let now = self.clock.now();
        let account = match conn.account(validity.account).await? {
            Some(account) if !account.is_usable(now) => {
                return Ok(Err(Refusal::Disabled(account.id)));
            }
            Some(account) if validity.is_live => account,
            _ => return Ok(Err(Refusal::Ended)),
        };

        let account_ends_at = account.expires_at.unwrap_or(Timestamp::NEVER);
        let caller = conn.caller(account, proof).await?;
        let grant = Grant {
            good_until: validity.ends_at.min(expires_at).min(account_ends_at),
            noted_at: AtomicI64::new(validity.last_used_at.0),
            headers: Default::default(),
            statements: Default::default(),
            caller,
        };
        Ok(Ok(Arc::new(grant)))
    }

    async fn validity(&self, conn: &mut Conn, proof: &Proof) -> Result<Validity> {
        match proof {
            Proof::Session(session) => {
                let idle_limit = self.last_uses.idle_limit;
                let ends_at = match self.last_uses.live_root(conn, session).await? {
                    Some(root) => root.ends_at(idle_limit).min(session.ends_at(idle_limit)),
                    None => Timestamp::default(),
                };
                Ok(Validity {
                    account: session.account,
                    is_live: !session.revoked && self.clock.now() < ends_at,
                    ends_at,
                    last_used_at: session.last_seen_at,
                })
            }
            Proof::Key(key) => Ok(Validity {
                account: key.account,
                is_live: key.is_live(self.clock.now()),
                ends_at: key.expires_at.unwrap_or(Timestamp::NEVER),
                last_used_at: key.last_used_at.unwrap_or_default(),
            }),
        }
    }

    /// Whether we issued this API key at some time. Takes no query.
    fn is_our_key(&self, text: &str) -> bool {
        secret_part(text).is_some_and(|secret| {
            self.keyring.is_opaque_token(secret) && text.starts_with(&prefix_of(secret))
        })
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Ended => Self::BadCredential,
            Refusal::Disabled(_) => Self::Disabled,
        }
    }
}

async fn find_proof(conn: &mut Conn, lookup: Lookup) -> Result<Option<Proof>> {
    let proof = match lookup {
        Lookup::SessionSecret(secret) => conn.session_by_secret(secret).await?.map(Proof::Session),
        Lookup::Session(id) => conn.session(id).await?.map(Proof::Session),
        Lookup::Delegated(id, scopes) => {
            let grant = conn.session(id).await?;
            grant.map(|grant| Proof::Session(scopes.narrow(grant)))
        }
        Lookup::KeySecret(secret) => conn.key_by_secret(secret).await?.map(Proof::Key),
        Lookup::Key(id) => conn.key(id).await?.map(Proof::Key),
    };
    Ok(proof)
}
