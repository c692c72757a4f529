//! Who may call a route. Each handler takes one of these.
//!
//! An app's scripts share the origin of its cookies, so only the API's own tokens and keys reach more than `me` and
//! logout.

use http::header::{AUTHORIZATION, COOKIE};

use crate::gate::Call;
use crate::identity::{Admin, Error, Me, Result};
use crate::model::SessionKind;

pub(super) trait Access: Sized + Send + 'static {
    /// Completes "Open to …".
    const WHO: &str;
    const SCHEMES: &[&str] = &["bearer", "cookie", "key"];
    const REFUSALS: &[u16] = &[401, 403];

    fn admit(call: &Call) -> impl Future<Output = Result<Self>> + Send;
}

pub(super) struct Anyone;

impl Access for Anyone {
    const WHO: &str = "anyone";
    const SCHEMES: &[&str] = &[];
    const REFUSALS: &[u16] = &[];

    async fn admit(_: &Call) -> Result<Self> {
        Ok(Self)
    }
}

/// For routes that set the cookies, so that no other site can sign a browser in.
pub(super) struct OwnOrigin;

impl Access for OwnOrigin {
    const WHO: &str = "anyone but pages of other origins";
    const SCHEMES: &[&str] = &[];

    async fn admit(call: &Call) -> Result<Self> {
        call.refuse_other_origins().map(|()| Self)
    }
}

pub(super) struct AnySession(pub Me);

impl Access for AnySession {
    const WHO: &str = "any session of this app";
    const SCHEMES: &[&str] = &["bearer", "cookie"];

    async fn admit(call: &Call) -> Result<Self> {
        caller(call, |kind| kind.is_some()).await.map(Self)
    }
}

pub(super) struct ApiSession(pub Me);

impl Access for ApiSession {
    const WHO: &str = "a session from this API's own sign-in";
    const SCHEMES: &[&str] = &["bearer", "cookie"];

    async fn admit(call: &Call) -> Result<Self> {
        caller(call, |kind| kind == Some(SessionKind::Api))
            .await
            .map(Self)
    }
}

pub(super) struct SessionOrKey(pub Me);

impl Access for SessionOrKey {
    const WHO: &str = "a session from this API's own sign-in, or a key";

    async fn admit(call: &Call) -> Result<Self> {
        caller(call, |kind| {
            kind.is_none_or(|kind| kind == SessionKind::Api)
        })
        .await
        .map(Self)
        .map_err(Error::into_ended_session)
    }
}

pub(super) struct Administrator(pub Admin);

impl Access for Administrator {
    const WHO: &str = "administrators, and their keys without scopes";

    async fn admit(call: &Call) -> Result<Self> {
        Admin::new(SessionOrKey::admit(call).await?.0, None).map(Self)
    }
}

pub(super) struct UserWriter(pub Admin);

impl Access for UserWriter {
    const WHO: &str = "administrators; a scoped key needs user:create, user:update or user:delete";

    async fn admit(call: &Call) -> Result<Self> {
        let scope = match call.visit.method.as_str() {
            "POST" => "user:create",
            "PATCH" => "user:update",
            _ => "user:delete",
        };
        Admin::new(SessionOrKey::admit(call).await?.0, Some(scope)).map(Self)
    }
}

/// `takes` is given the kind of the session, or nothing for a key.
async fn caller(call: &Call, takes: fn(Option<SessionKind>) -> bool) -> Result<Me> {
    let is_bare = [AUTHORIZATION.as_str(), "x-api-key", COOKIE.as_str()]
        .iter()
        .all(|name| !call.headers.contains_key(*name));
    if is_bare && !call.visit.only_reads() {
        return Err(Error::Forbidden(
            "A write needs a Bearer token, a key, or the cookies with their CSRF token.",
        ));
    }
    let grant = call.gate.caller_of(&call.visit, &call.headers).await?;
    if !takes(grant.caller.session().map(|session| session.kind)) {
        return Err(Error::WrongDoor);
    }
    Ok(call.me(grant))
}
