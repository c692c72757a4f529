//! What an OAuth token must meet at an app, besides the app's rules.

use crate::gate::grants::client_admits;
use crate::gate::{Gate, Visit};
use crate::identity::{Error, Result};
use crate::model::Caller;

impl Gate {
    /// Does nothing unless the caller holds a client's grant. A grant opens the app and nothing of
    /// Doorward's, and only while the app takes tokens and its client still admits the person.
    pub(in crate::gate) async fn check_delegation(
        &self,
        visit: &Visit,
        caller: &Caller,
    ) -> Result<()> {
        let Some((_, delegation)) = caller.grant() else {
            return Ok(());
        };
        if !visit.app.config.oauth || visit.is_answered_by_doorward() {
            return Err(Error::BadCredential);
        }
        let client = self.identity.clients.find(&delegation.client).await?;
        let client = client.ok_or(Error::BadCredential)?;
        client_admits(&client, Some(&visit.app), caller)
    }
}
