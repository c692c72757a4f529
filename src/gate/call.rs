//! A request to one of Doorward's own routes, read whole.

use std::convert::Infallible;
use std::ops::Deref;
use std::sync::Arc;

use axum::response::Response;
use bytes::Bytes;
use http::{HeaderMap, Method};

use super::{Gate, Visit};
use crate::identity::{Attempt, Device, Door, Error, Grant, Identity, Me, SetupProof, SignedIn};
use crate::model::{Origin, Secret, SessionKind, Source};
use crate::web::cookies::tabs::TabCookie;
use crate::web::routes::{Guard, Incoming};
use crate::web::{browser, cookies};

/// What a handler gets. Clones share the one request.
#[derive(Clone)]
pub(crate) struct Call(Arc<CallParts>);

pub(crate) struct CallParts {
    pub gate: Arc<Gate>,
    pub visit: Arc<Visit>,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// The part of the path that its route leaves open.
    pub parameter: String,
    pub device: Arc<Device>,
}

impl Call {
    pub fn new(
        gate: Arc<Gate>,
        visit: Visit,
        headers: HeaderMap,
        body: Bytes,
        parameter: String,
    ) -> Self {
        let mark = gate.device_mark(&headers);
        let device = Arc::new(Device::new(mark));
        Self(Arc::new(CallParts {
            gate,
            visit: Arc::new(visit),
            headers,
            body,
            parameter,
            device,
        }))
    }

    /// The same request, with its body in another encoding.
    pub fn with_body(&self, body: Bytes) -> Self {
        Self(Arc::new(CallParts {
            gate: self.gate.clone(),
            visit: self.visit.clone(),
            headers: self.headers.clone(),
            body,
            parameter: self.parameter.clone(),
            device: self.device.clone(),
        }))
    }

    pub fn identity(&self) -> &Identity {
        &self.gate.identity
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub fn cookie<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        cookies::values(&self.headers, name).next()
    }

    pub fn query(&self, name: &str) -> Option<String> {
        field(self.visit.target.query()?.as_bytes(), name)
    }

    pub fn form_fields(&self) -> impl Iterator<Item = (String, String)> {
        form_urlencoded::parse(&self.body).into_owned()
    }

    /// A field of a URL-encoded body.
    pub fn form(&self, name: &str) -> Option<String> {
        field(&self.body, name)
    }

    pub fn source(&self) -> Source {
        self.visit.source(&self.headers)
    }

    pub fn attempt(&self, door: Door) -> Attempt {
        Attempt {
            door: door.under(self.gate.config.sessions),
            source: self.source(),
            device: self.device.mark.clone(),
            for_all_apps: self.visit.is_at_sign_in_host(),
            provider_session: None,
        }
    }

    pub fn me(&self, grant: Arc<Grant>) -> Me {
        Me::new(grant, self.source(), self.device.clone())
    }

    pub fn is_local(&self) -> bool {
        self.visit.is_local(&self.headers, &self.gate.config)
    }

    /// Whoever has a session at this app, through any door. Only an outage is an error.
    pub async fn signed_in(&self) -> Result<Option<Me>, Error> {
        let me = match self.gate.identify(&self.visit, &self.headers).await {
            Ok((grant, _)) => self.me(grant),
            Err(error) if error.is_outage() => return Err(error),
            Err(_) => return Ok(None),
        };
        let has_session = me.session().is_some() && me.caller().grant().is_none();
        Ok(has_session.then_some(me))
    }

    /// Ends the caller's session, if there is one.
    pub async fn sign_out(&self) -> Result<(), Error> {
        let sessions = &self.identity().sessions;
        match self.signed_in().await? {
            Some(me) => sessions.sign_out(&me).await?,
            None => sessions.sign_out_again().await,
        }
        Ok(())
    }

    /// The caller, by the credential of this app's dialect and no other.
    pub async fn caller_with_session(&self, kind: SessionKind) -> Result<Me, Error> {
        let grant = self.gate.caller_of(&self.visit, &self.headers).await?;
        let session = grant.caller.session();
        if session.is_none_or(|session| session.kind != kind) {
            return Err(Error::NoCredential);
        }
        Ok(self.me(grant))
    }

    /// The request's origin, unless the client could have made it up.
    pub fn known_origin(&self) -> Option<&Origin> {
        let origin = &self.visit.origin;
        let app = &self.visit.app.config;
        let is_known = (app.host.is_some() && !app.has_wildcard_host())
            || origin.host.is_loopback()
            || self.visit.public_url() == Some(origin);
        is_known.then_some(origin)
    }

    /// The secret that ties a flow to this browser. A new flow never breaks another tab's.
    pub fn flow_secret(&self, headers: &mut HeaderMap) -> Secret {
        let cookie = if self.visit.is_for_doorward() {
            TabCookie::FLOW
        } else {
            TabCookie::FLOW.on_all_paths()
        };
        let flow = cookie.secret(&self.headers);
        flow.set(&self.visit.origin, &self.headers, headers);
        flow.secret
    }

    /// The secrets of all flows that this browser may have begun.
    pub fn flow_secrets(&self) -> Vec<Secret> {
        TabCookie::FLOW.held(&self.headers)
    }

    pub fn refuse_other_origins(&self) -> Result<(), Error> {
        let is_cross_origin = browser::is_cross_origin(&self.visit.origin, &self.headers);
        if is_cross_origin && !self.visit.is_from_allowed_origin(&self.headers) {
            return Err(Error::Forbidden(
                "This request comes from another origin, which allowed_origins does not list.",
            ));
        }
        Ok(())
    }

    /// Completes a bare path with this request's origin. For links that go back to the caller,
    /// never into mail.
    pub fn absolute(&self, link: &str) -> String {
        if link.starts_with('/') {
            format!("{}{link}", self.visit.origin)
        } else {
            link.to_owned()
        }
    }

    /// The names of the apps that the caller may open.
    pub fn apps_open_to(&self, me: &Me) -> Vec<String> {
        self.gate
            .apps_open_to(me.caller())
            .iter()
            .map(|app| app.name().to_owned())
            .collect()
    }

    /// The setup tokens that the request shows. `field` is the token from the route's own form or
    /// body, if it has one.
    pub fn setup_proof(&self, field: Option<String>) -> SetupProof {
        // The cookie counts for nothing when another origin's page makes the browser send it.
        let is_cross_origin_write =
            !self.visit.only_reads() && browser::is_cross_origin(&self.visit.origin, &self.headers);
        let cookie = if is_cross_origin_write {
            None
        } else {
            self.gate.own_cookies(&self.headers, cookies::SETUP).next()
        };
        let tokens = [field.as_deref(), self.header("x-setup-token"), cookie];
        SetupProof {
            tokens: tokens.into_iter().flatten().map(Secret::from).collect(),
            local: self.is_local(),
        }
    }

    /// Lets this browser keep its own count of failures from now on.
    pub fn mark_device(&self, signed_in: &SignedIn, headers: &mut HeaderMap) {
        self.set_mark(signed_in.device.as_ref(), headers);
    }

    fn set_mark(&self, mark: Option<&Secret>, headers: &mut HeaderMap) {
        if let Some(mark) = mark {
            self.set_device_cookie(mark, headers);
        }
    }
}

impl Deref for Call {
    type Target = CallParts;

    fn deref(&self) -> &CallParts {
        &self.0
    }
}

/// For routes that anyone may call.
impl Guard<Call> for Call {
    type Refusal = Infallible;

    async fn admit(call: Call) -> Result<Self, Self::Refusal> {
        Ok(call)
    }
}

impl Incoming for Call {
    fn method(&self) -> &Method {
        &self.visit.method
    }

    /// Each change that ends an account's sessions also voids its marks, so any handler may have
    /// renewed this browser's mark.
    fn finish(&self, response: &mut Response) {
        let renewed = self.device.take_renewed_mark();
        self.set_mark(renewed.as_ref(), response.headers_mut());
    }
}

/// The first value of that name in a query or a URL-encoded body.
fn field(encoded: &[u8], name: &str) -> Option<String> {
    form_urlencoded::parse(encoded)
        .find(|(found, _)| found == name)
        .map(|(_, value)| value.into_owned())
}
