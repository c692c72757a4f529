//! Requests at an address that is proposed as `public_url`, and may lead to no app yet.

use std::sync::Arc;

use http::request::Parts;

use super::Apps;
use crate::gate::{Gate, Unroutable, Visit};
use crate::model::Origin;
use crate::web::peer::Peer;

impl Gate {
    /// The request as it would be routed after the change that its `code` stands for. Without such
    /// a change, it is routed as any other.
    pub async fn visit_at_new_address(
        &self,
        request: &Parts,
        peer: &Arc<Peer>,
    ) -> Result<Visit, Unroutable> {
        match self.proposed_apps(request).await {
            Some(apps) => Visit::among(&apps, request, peer, &self.config),
            None => Visit::new(request, peer, self),
        }
    }

    async fn proposed_apps(&self, request: &Parts) -> Option<Apps> {
        let code = request.uri.query()?.strip_prefix("code=")?;
        let proposal = self.identity.public_url.proposal(code).await.ok()?;
        let url: Origin = proposal.to.parse().ok()?;
        self.apps.read().with_public_url(&url).ok()
    }
}
