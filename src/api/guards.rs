//! Who may call a route. Each handler takes one of these.
//!
//! An app's scripts share the origin of its cookies, so only the API's own tokens and keys reach
//! more than `me` and logout.

use http::header::{AUTHORIZATION, COOKIE};

use crate::gate::{Call, Carrier};
use crate::identity::{Admin, Error, Me, Result};
use crate::model::SessionKind;

pub(super) trait Access: Sized + Send + 'static {
    /// Completes "Open to …".
    const WHO: &str;
    /// The OpenAPI security schemes that the guard accepts.
    const SCHEMES: &[&str] = &["bearer", "cookie", "key"];
    /// The statuses that the guard refuses with.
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
        call.refuse_other_origins()?;
        Ok(Self)
    }
}

pub(super) struct AnySession(pub Me);

impl Access for AnySession {
    const WHO: &str = "any session of this app";
    const SCHEMES: &[&str] = &["bearer", "cookie"];

    async fn admit(call: &Call) -> Result<Self> {
        let me = caller(call, |kind| kind.is_some()).await?;
        Ok(Self(me))
    }
}

pub(super) struct ApiSession(pub Me);

impl Access for ApiSession {
    const WHO: &str = "a session from this API's own sign-in";
    const SCHEMES: &[&str] = &["bearer", "cookie"];

    async fn admit(call: &Call) -> Result<Self> {
        let me = caller(call, |kind| kind == Some(SessionKind::Api)).await?;
        Ok(Self(me))
    }
}

pub(super) struct SessionOrKey(pub Me);

impl Access for SessionOrKey {
    const WHO: &str = "a session from this API's own sign-in, or a key";

    async fn admit(call: &Call) -> Result<Self> {
        let me = caller(call, |kind| matches!(kind, None | Some(SessionKind::Api)))
            .await
            .map_err(Error::into_ended_session)?;
        Ok(Self(me))
    }
}

pub(super) struct Administrator(pub Admin);

impl Access for Administrator {
    const WHO: &str = "administrators, and their keys without scopes";

    async fn admit(call: &Call) -> Result<Self> {
        let SessionOrKey(me) = SessionOrKey::admit(call).await?;
        Admin::new(me, None).map(Self)
    }
}

/// For routes that change whom the server trusts. A cookie counts only at a sign-in host that no
/// app shares, since an app's scripts could have the browser send it.
pub(super) struct ServerAdministrator(pub Admin);

impl Access for ServerAdministrator {
    const WHO: &str = "a super_admin; by cookie only at a sign-in host that no app shares";

    async fn admit(call: &Call) -> Result<Self> {
        let Administrator(admin) = Administrator::admit(call).await?;
        admin.require_super()?;
        let (_, carrier) = call.gate.identify(&call.visit, &call.headers).await?;
        if !matches!(carrier, Carrier::Header) && !call.visit.app.is_portal() {
            return Err(Error::Forbidden(
                "An app shares this origin, so this route takes no cookie. \
                 Send a Bearer token or a key.",
            ));
        }
        Ok(Self(admin))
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
        let SessionOrKey(me) = SessionOrKey::admit(call).await?;
        Admin::new(me, Some(scope)).map(Self)
    }
}

/// `accepts` is given the kind of the session, or nothing for a key.
async fn caller(call: &Call, accepts: fn(Option<SessionKind>) -> bool) -> Result<Me> {
    let has_no_credential = [AUTHORIZATION.as_str(), "x-api-key", COOKIE.as_str()]
        .iter()
        .all(|name| !call.headers.contains_key(*name));
    if has_no_credential && !call.visit.only_reads() {
        return Err(Error::Forbidden(
            "A write needs a Bearer token, a key, or the cookies with their CSRF token.",
        ));
    }
    let grant = call.gate.caller_of(&call.visit, &call.headers).await?;
    let kind = grant.caller.session().map(|session| session.kind);
    if !accepts(kind) {
        return Err(Error::WrongDoor);
    }
    Ok(call.me(grant))
}
