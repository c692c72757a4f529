//! Lets a dialect's handler ask the app itself, for a route that both must handle.

use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, CONTENT_LENGTH};
use http::response::Parts;
use http::uri::PathAndQuery;
use http::{Method, Request};

use super::forward::{UpstreamError, forward};
use crate::gate::{Call, Holder, Pass, Visit};
use crate::identity::{Admin, Error, Result, SetupProof};

/// The most that is read of an answer that a handler looks into.
const MAX_ANSWER_BYTES: usize = 1 << 20;

/// A request to the app with the caller's headers. Its answer is not compressed, so the handler can
/// read it.
pub(crate) struct Relay<'a> {
    call: &'a Call,
    visit: Visit,
    body: Bytes,
}

impl<'a> Relay<'a> {
    /// This very request, until something of it is replaced.
    pub fn new(call: &'a Call) -> Self {
        Self {
            call,
            visit: Visit::clone(&call.visit),
            body: call.body.clone(),
        }
    }

    pub fn to(mut self, method: Method, target: &'static str) -> Self {
        self.visit.method = method;
        self.visit.target = PathAndQuery::from_static(target);
        self
    }

    pub fn with_body(self, body: impl Into<Bytes>) -> Self {
        Self {
            body: body.into(),
            ..self
        }
    }

    /// As the caller, if the gate lets them.
    pub async fn send(self) -> Result<Response> {
        let call = self.call;
        let pass = call.gate.authorize(&self.visit, &call.headers).await?;
        self.send_with(pass).await
    }

    /// For the app's own first run: as nobody, if the caller may run setup.
    pub async fn send_for_setup(self, proof: &SetupProof) -> Result<Response> {
        self.call.identity().setup.may_set_up(proof).await?;
        self.send_with(Pass::new(Holder::Setup)).await
    }

    /// For the first run of an app that is set up after Doorward: as nobody, for a `super_admin`.
    pub async fn send_for_setup_by(self, admin: &Admin) -> Result<Response> {
        admin.require_super()?;
        self.send_with(Pass::new(Holder::Setup)).await
    }

    async fn send_with(self, pass: Pass) -> Result<Response> {
        let (mut request, ()) = Request::new(()).into_parts();
        request.method = self.visit.method.clone();
        request.headers = self.call.headers.clone();
        request.headers.remove(ACCEPT_ENCODING);
        request.headers.remove(CONTENT_LENGTH);
        let visit = Arc::new(self.visit);
        let answer = forward(&self.call.gate, &visit, pass, request, self.body.into()).await;
        answer.map_err(|error| match error {
            UpstreamError::Missing => Error::NotFound("upstream for this app"),
            UpstreamError::Down | UpstreamError::Silent => Error::AppDown,
            UpstreamError::Refused(refusal) => refusal,
        })
    }
}

/// The head and the whole body of the app's answer. The head has no length, since the body may be
/// replaced.
pub(crate) async fn read_answer(answer: Response<Body>) -> Result<(Parts, Bytes)> {
    let (mut head, body) = answer.into_parts();
    head.headers.remove(CONTENT_LENGTH);
    let body = axum::body::to_bytes(body, MAX_ANSWER_BYTES)
        .await
        .map_err(|_| Error::AppDown)?;
    Ok((head, body))
}
