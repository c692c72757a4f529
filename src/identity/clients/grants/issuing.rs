//! A client's grant: how a person approves it, how it is opened, and how it is refreshed.
//!
//! A grant is a session of the kind `OAuth`. It rests on the browser's session that approved it,
//! unless it has `offline_access`.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::claims;
use super::refusal::{ErrorCode, OAuthError, OAuthResult};
use super::scopes::{OFFLINE_ACCESS, OPENID, Requested, ScopeMask};
use super::tokens::{AccessToken, RefreshToken, SealedToken};
use crate::identity::audit::Audit;
use crate::identity::clients::rsa_key::TokenKind;
use crate::identity::clients::signing_keys::SigningKeys;
use crate::identity::policy::Policy;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::sessions::last_uses::LastUses;
use crate::identity::sessions::tokens::RACE_WINDOW;
use crate::identity::{Error, Me, Result};
use crate::model::{
    Caller, Client, Clock, Delegation, HOUR, NO_APP, Proof, Secret, Session, SessionKind, Source,
    Timestamp,
};
use crate::store::{Conn, Lock, Store, Tx};

pub(crate) const NO_ISSUER: Error = Error::Impossible(
    "OpenID Connect and OAuth need the setting public_url, which is the issuer's address.",
);

/// Of access tokens and ID tokens.
const TOKEN_LIFE: Duration = HOUR;
/// For each account and client. The one that was used longest ago gives way.
const MAX_GRANTS: i64 = 100;

/// The access decision. It is the gate's, and each operation on a grant asks it.
pub(crate) trait Admission: Sync {
    /// `resource` is the origin of the app that the grant opens, if it opens one.
    fn admit_grant(&self, client: &Client, resource: Option<&str>, caller: &Caller) -> Result<()>;
}

/// A grant that a person has approved, and that its client has yet to collect.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Approved {
    /// The id that the grant will have.
    pub(super) grant: Uuid,
    pub(super) account: Uuid,
    pub(super) client: String,
    pub(super) requested: Requested,
    token_version: i64,
    /// The browser's.
    session: Uuid,
    address: Option<IpAddr>,
    user_agent: Option<String>,
}

/// A request to trade a refresh token.
pub(crate) struct Refresh<'a> {
    pub token: &'a str,
    pub scope: Option<&'a str>,
    /// The origin of the resource, if the request names one.
    pub resource: Option<String>,
    pub source: Source,
}

/// What a client gets from the token endpoint.
pub(crate) struct Issued {
    pub access_token: Secret,
    pub refresh_token: Secret,
    pub id_token: Option<Secret>,
    pub expires_in: i64,
    pub scopes: Vec<String>,
}

/// A refresh that is stored, and whose tokens are yet to be made.
struct Renewal {
    caller: Caller,
    scopes: ScopeMask,
}

/// Opens and refreshes grants.
pub(crate) struct Grants {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) audit: Arc<Audit>,
    pub(in crate::identity) last_uses: Arc<LastUses>,
    pub(in crate::identity) signing_keys: Arc<SigningKeys>,
    pub(in crate::identity) policy: Arc<Policy>,
    /// How long a grant with `offline_access` lasts after each refresh.
    pub(in crate::identity) offline_life: Duration,
}

impl Grants {
    pub fn approve(
        &self,
        me: &Me,
        client: &Client,
        requested: Requested,
        admission: &dyn Admission,
    ) -> Result<Approved> {
        let session = me.browser_session()?;
        admission.admit_grant(client, requested.resource(), me.caller())?;
        Ok(Approved {
            grant: Uuid::new_v4(),
            account: me.account().id,
            client: client.id.clone(),
            requested,
            token_version: me.account().token_version,
            session: session.id,
            address: me.source.address,
            user_agent: me.source.user_agent.clone(),
        })
    }

    /// `tx` has spent the code that stood for the approval. It is committed even if the person is
    /// no longer admitted.
    pub(in crate::identity) async fn open(
        &self,
        mut tx: Tx<'_>,
        client: &Client,
        approved: &Approved,
        nonce: Option<&str>,
        admission: &dyn Admission,
    ) -> OAuthResult<Issued> {
        let caller = match self.admit_new(&mut tx, client, approved, admission).await {
            Ok(caller) => caller,
            Err(OAuthError::Core(outage)) => return Err(outage.into()),
            Err(refusal) => {
                tx.commit_without_waiting().await?;
                return Err(refusal);
            }
        };
        let (grant, _) = caller.grant().ok_or_else(ended)?;
        // Nobody is given this secret: tokens name their grant by its id.
        tx.insert_session(grant, Secret::generate().digest())
            .await?;
        tx.trim_grants(grant, &client.id, MAX_GRANTS).await?;
        keep_registration(&mut tx, client, grant).await?;
        let source = approved.source();
        let event = self
            .audit
            .event("client_authorized", Some(&caller.account), &source);
        tx.audit(event.detail(client.id.as_str())).await?;
        tx.commit_without_waiting().await?;
        self.issue(&caller, ScopeMask::ALL, nonce).await
    }

    /// Trades a refresh token, once, for new tokens of the same grant.
    pub async fn refresh(
        &self,
        client: &Client,
        request: Refresh<'_>,
        admission: &dyn Admission,
    ) -> OAuthResult<Issued> {
        let token = RefreshToken::open(&self.keyring, request.token).ok_or_else(|| {
            ErrorCode::InvalidGrant.because("This is no refresh token that Doorward issued.")
        })?;
        let renew = |lock| self.renew_under(lock, client, &request, &token, admission);
        let renewal = match renew(Lock::AccountOfSession(token.grant)).await {
            Err(OAuthError::Core(Error::Store(error))) if error.is_contention() => {
                renew(Lock::Whole).await?
            }
            outcome => outcome?,
        };
        self.issue(&renewal.caller, renewal.scopes, None).await
    }

    /// Must keep to what [`Lock::AccountOfSession`] allows. A client's row is shared among
    /// accounts, but its end only ever moves later, in one statement.
    async fn renew_under(
        &self,
        lock: Lock,
        client: &Client,
        request: &Refresh<'_>,
        token: &RefreshToken,
        admission: &dyn Admission,
    ) -> OAuthResult<Renewal> {
        let mut tx = self.store.write_under(lock).await?;
        let mut grant = tx.session(token.grant).await?.ok_or_else(ended)?;
        let delegation = grant.delegation.clone().ok_or_else(ended)?;
        if delegation.client != client.id {
            let why = "The refresh token was issued to another client.";
            return Err(ErrorCode::InvalidGrant.because(why));
        }
        let root = self.live_root(&mut tx, &grant).await?.ok_or_else(ended)?;
        if token.generation != grant.generation {
            return self.refuse_replay(tx, &grant, token, &request.source).await;
        }
        require_same_resource(request.resource.as_deref(), delegation.resource.as_deref())?;
        let scopes = ScopeMask::narrowing(client, &delegation.scopes, request.scope)?;

        let now = self.clock.now();
        grant.generation += 1;
        grant.rotations = vec![now];
        grant.last_seen_at = now;
        grant.expires_at = self.end_of(&grant, &root);
        let caller = admit(&mut tx, client, grant.clone(), admission, self.clock.now()).await?;
        tx.save_renewal(&grant).await?;
        if grant.parent.is_some() {
            tx.note_session_use(root.id, now).await?;
        }
        keep_registration(&mut tx, client, &grant).await?;
        tx.commit_quietly().await?;
        Ok(Renewal { caller, scopes })
    }

    /// Ends a grant, and records why.
    pub(super) async fn end(
        &self,
        tx: &mut Tx<'_>,
        grant: &Session,
        action: &str,
        source: &Source,
    ) -> Result<()> {
        let Some(delegation) = grant.delegation.as_ref().filter(|_| !grant.revoked) else {
            return Ok(());
        };
        tx.revoke_grant(grant).await?;
        let account = tx.account(grant.account).await?;
        let event = self.audit.event(action, account.as_ref(), source);
        Ok(tx.audit(event.detail(delegation.client.as_str())).await?)
    }

    /// The session that this one rests on, unless either has ended.
    pub(super) async fn live_root(
        &self,
        conn: &mut Conn,
        session: &Session,
    ) -> Result<Option<Session>> {
        if session.revoked || session.expires_at <= self.clock.now() {
            return Ok(None);
        }
        self.last_uses.live_root(conn, session).await
    }

    /// The holder of the grant that an approval leads to, as they stand now.
    async fn admit_new(
        &self,
        conn: &mut Conn,
        client: &Client,
        approved: &Approved,
        admission: &dyn Admission,
    ) -> OAuthResult<Caller> {
        if approved.client != client.id {
            let why = "The code was issued to another client.";
            return Err(ErrorCode::InvalidGrant.because(why));
        }
        let browser = conn.session(approved.session).await?.ok_or_else(ended)?;
        let root = self.live_root(conn, &browser).await?.ok_or_else(ended)?;
        let mut grant = approved.to_session(browser, root.id, self.clock.now());
        grant.expires_at = self.end_of(&grant, &root);
        let caller = admit(conn, client, grant, admission, self.clock.now()).await?;
        if caller.account.token_version != approved.token_version {
            return Err(ended());
        }
        Ok(caller)
    }

    fn end_of(&self, grant: &Session, root: &Session) -> Timestamp {
        match grant.parent {
            Some(_) => root.expires_at,
            None => self.clock.now() + self.offline_life,
        }
    }

    /// A token that was replaced a moment ago has lost a race within its client. Any other has two
    /// holders, so the grant ends.
    async fn refuse_replay(
        &self,
        mut tx: Tx<'_>,
        grant: &Session,
        token: &RefreshToken,
        source: &Source,
    ) -> OAuthResult<Renewal> {
        let is_recent = |at: &Timestamp| self.clock.now() <= *at + RACE_WINDOW;
        let is_previous = token.generation + 1 == grant.generation;
        if is_previous && grant.rotations.last().is_some_and(is_recent) {
            let why = "The refresh token has just been replaced. Use the new one.";
            return Err(ErrorCode::InvalidGrant.because(why));
        }
        self.end(&mut tx, grant, "refresh_token_reused", source)
            .await?;
        tx.commit().await?;
        let why = "The refresh token was used before, so its grant has been ended.";
        Err(ErrorCode::InvalidGrant.because(why))
    }

    /// Signs, so the write lock must have been given up.
    async fn issue(
        &self,
        caller: &Caller,
        mask: ScopeMask,
        nonce: Option<&str>,
    ) -> OAuthResult<Issued> {
        let (grant, delegation) = caller.grant().ok_or_else(ended)?;
        let now = self.clock.now();
        let access = AccessToken {
            grant: grant.id,
            issued_at: now.seconds(),
            expires_at: grant.expires_at.min(now + TOKEN_LIFE).seconds(),
            scopes: mask,
        };
        let refresh = RefreshToken {
            grant: grant.id,
            generation: grant.generation,
        };
        let mut issued = Issued {
            access_token: access.seal(&self.keyring),
            refresh_token: refresh.seal(&self.keyring),
            id_token: None,
            expires_in: access.expires_at - access.issued_at,
            scopes: mask.apply(&delegation.scopes),
        };
        if !issued.scopes.iter().any(|scope| scope == OPENID) {
            return Ok(issued);
        }

        let issuer = self.policy.public_url().ok_or(NO_ISSUER)?;
        let mut claims = claims::of_person(&caller.account, &issued.scopes);
        claims::add_sign_in(&mut claims, grant);
        claims["iss"] = issuer.to_string().into();
        claims["aud"] = delegation.client.as_str().into();
        claims["azp"] = delegation.client.as_str().into();
        claims["sid"] = delegation.sid.to_string().into();
        claims["iat"] = access.issued_at.into();
        claims["exp"] = access.expires_at.into();
        claims["at_hash"] = claims::half_hash(&issued.access_token).into();
        if let Some(nonce) = nonce {
            claims["nonce"] = nonce.into();
        }
        let id_token = self.signing_keys.sign(TokenKind::Id, &claims).await?;
        issued.id_token = Some(id_token);
        Ok(issued)
    }
}

impl Approved {
    /// A grant is no fresher and no stronger than the sign-in that it comes from.
    fn to_session(&self, browser: Session, root: Uuid, now: Timestamp) -> Session {
        let Requested { scopes, audience } = &self.requested;
        let is_offline = scopes.iter().any(|scope| scope == OFFLINE_ACCESS);
        let delegation = Delegation {
            client: self.client.clone(),
            scopes: scopes.clone(),
            resource: self.requested.resource().map(str::to_owned),
            sid: root,
        };
        let audience = audience.as_ref();
        let app = audience.map_or(NO_APP, |audience| audience.app.as_str());
        Session {
            id: self.grant,
            app: app.into(),
            host: audience.and_then(|audience| audience.host.clone()),
            kind: SessionKind::OAuth,
            address: self.address.map(|address| address.to_string()),
            user_agent: self.user_agent.clone(),
            last_seen_at: now,
            parent: (!is_offline).then_some(root),
            generation: 0,
            rotations: Vec::new(),
            delegation: Some(Box::new(delegation)),
            ..browser
        }
    }

    fn source(&self) -> Source {
        let audience = self.requested.audience.as_ref();
        Source {
            app: audience.map(|it| it.app.clone()).unwrap_or_default(),
            address: self.address,
            ..Source::default()
        }
    }
}

/// The grant's holder as they stand now, if the access decision admits them.
pub(super) async fn admit(
    conn: &mut Conn,
    client: &Client,
    grant: Session,
    admission: &dyn Admission,
    now: Timestamp,
) -> OAuthResult<Caller> {
    let account = conn.account(grant.account).await?;
    let account = account
        .filter(|account| account.is_usable(now))
        .ok_or_else(ended)?;

    let caller = conn.caller(account, Proof::Session(grant)).await?;
    let (_, delegation) = caller.grant().ok_or_else(ended)?;
    admission
        .admit_grant(client, delegation.resource.as_deref(), &caller)
        .map_err(|error| ErrorCode::InvalidGrant.unless_outage(error))?;
    Ok(caller)
}

/// A token request may repeat the grant's resource, and cannot name another.
pub(super) fn require_same_resource(named: Option<&str>, granted: Option<&str>) -> OAuthResult<()> {
    if named.is_some() && named != granted {
        let why = "The resource is not the one that the person approved.";
        return Err(ErrorCode::InvalidTarget.because(why));
    }
    Ok(())
}

/// A client that registered itself is kept for as long as it has a grant.
async fn keep_registration(tx: &mut Tx<'_>, client: &Client, grant: &Session) -> Result<()> {
    if client.is_self_registered() {
        tx.keep_client(&client.id, grant.expires_at).await?;
    }
    Ok(())
}

fn ended() -> OAuthError {
    ErrorCode::InvalidGrant.because("The grant, or the sign-in that it rests on, has ended.")
}
