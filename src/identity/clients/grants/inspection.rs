//! What is done with a token that was issued: userinfo, introspection and revocation.

use std::sync::Arc;

use serde_json::{Value, json};
use uuid::Uuid;

use super::claims;
use super::issuing::{Admission, Grants, admit};
use super::refusal::{ErrorCode, OAuthError, OAuthResult};
use super::scopes::OPENID;
use super::tokens::{AccessToken, RefreshToken, SealedToken};
use crate::identity::clients::registry::Clients;
use crate::identity::secrets::keyring::Keyring;
use crate::identity::sessions::credentials::Credentials;
use crate::identity::{Error, Grant, Result};
use crate::model::{Caller, Client, Delegation, Session, Source};
use crate::store::Store;

/// Answers questions about tokens, and revokes them.
pub(crate) struct TokenInspection {
    pub(in crate::identity) store: Arc<Store>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) credentials: Arc<Credentials>,
    pub(in crate::identity) clients: Arc<Clients>,
    pub(in crate::identity) grants: Arc<Grants>,
}

impl TokenInspection {
    /// Does no I/O for a token that was seen before.
    pub async fn userinfo(&self, token: &str, admission: &dyn Admission) -> OAuthResult<Value> {
        let holder = self.admitted_holder(token, admission).await;
        let holder = holder.map_err(|error| ErrorCode::InvalidToken.unless_outage(error))?;
        let (_, delegation) = holder.caller.grant().ok_or(Error::BadCredential)?;
        if !delegation.scopes.iter().any(|scope| scope == OPENID) {
            let why = "Userinfo needs a token with the scope openid.";
            return Err(ErrorCode::InsufficientScope.because(why));
        }
        let account = &holder.caller.account;
        Ok(claims::of_person(account, &delegation.scopes))
    }

    /// What a live token stands for (RFC 7662). `None` for any other, and for another client's.
    pub async fn introspect(
        &self,
        client: &Client,
        token: &str,
        admission: &dyn Admission,
    ) -> OAuthResult<Option<Value>> {
        if !client.has_secret {
            let why = "Introspection is for clients that have a secret.";
            return Err(ErrorCode::InvalidClient.because(why));
        }
        if let Some(refresh) = RefreshToken::open(&self.keyring, token) {
            return self.describe_refresh(client, refresh, admission).await;
        }
        let Some(access) = AccessToken::open(&self.keyring, token) else {
            return Ok(None);
        };
        let holder = match self.admitted_holder(token, admission).await {
            Ok(holder) => holder,
            Err(error) if error.is_outage() => return Err(error.into()),
            Err(_) => return Ok(None),
        };
        let Some(mut facts) = describe(client, &holder.caller) else {
            return Ok(None);
        };
        facts["token_type"] = "Bearer".into();
        facts["iat"] = access.issued_at.into();
        facts["exp"] = access.expires_at.into();
        Ok(Some(facts))
    }

    /// Either kind of token takes its whole grant with it. Nothing happens for a token that is
    /// unknown or another client's (RFC 7009).
    pub async fn revoke(&self, client: &Client, token: &str, source: &Source) -> Result<()> {
        let Some(id) = self.grant_of(token) else {
            return Ok(());
        };
        let mut tx = self.store.write().await?;
        if let Some(grant) = tx.session(id).await?
            && is_of(client, &grant)
        {
            self.grants
                .end(&mut tx, &grant, "grant_revoked", source)
                .await?;
        }
        Ok(tx.commit().await?)
    }

    fn grant_of(&self, token: &str) -> Option<Uuid> {
        if let Some(access) = AccessToken::open(&self.keyring, token) {
            return Some(access.grant);
        }
        RefreshToken::open(&self.keyring, token).map(|refresh| refresh.grant)
    }

    async fn admitted_holder(&self, token: &str, admission: &dyn Admission) -> Result<Arc<Grant>> {
        let holder = self.credentials.authenticate_grant(token).await;
        let holder = holder.map_err(Error::into_ended_session)?;
        let (_, delegation) = holder.caller.grant().ok_or(Error::BadCredential)?;
        let client = self.clients.find(&delegation.client).await?;
        let client = client.ok_or(Error::BadCredential)?;
        admission.admit_grant(&client, delegation.resource.as_deref(), &holder.caller)?;
        Ok(holder)
    }

    async fn describe_refresh(
        &self,
        client: &Client,
        token: RefreshToken,
        admission: &dyn Admission,
    ) -> OAuthResult<Option<Value>> {
        let mut conn = self.store.read().await?;
        let grant = conn.session(token.grant).await?;
        let Some(grant) = grant.filter(|grant| grant.generation == token.generation) else {
            return Ok(None);
        };
        if self.grants.live_root(&mut conn, &grant).await?.is_none() {
            return Ok(None);
        }
        let now = self.grants.clock.now();
        match admit(&mut conn, client, grant, admission, now).await {
            Ok(caller) => Ok(describe(client, &caller)),
            Err(OAuthError::Refused(..)) => Ok(None),
            Err(outage) => Err(outage),
        }
    }
}

/// `None` if the caller's grant is another client's.
fn describe(client: &Client, caller: &Caller) -> Option<Value> {
    let (grant, delegation) = caller.grant()?;
    if !is_of(client, grant) {
        return None;
    }
    let mut facts = claims::of_person(&caller.account, &delegation.scopes);
    facts["active"] = true.into();
    facts["client_id"] = client.id.as_str().into();
    facts["aud"] = json!(delegation.resource.as_ref().unwrap_or(&client.id));
    facts["scope"] = delegation.scopes.join(" ").into();
    facts["exp"] = grant.expires_at.seconds().into();
    if let Some(username) = facts.get("preferred_username").cloned() {
        facts["username"] = username;
    }
    Some(facts)
}

fn is_of(client: &Client, grant: &Session) -> bool {
    let is_its = |delegation: &Delegation| delegation.client == client.id;
    grant.delegation.as_deref().is_some_and(is_its)
}
