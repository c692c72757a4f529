//! What a change of `[sessions]` does to the sessions that exist.

use std::time::Duration;

use crate::config::SessionLimits;
use crate::identity::Result;
use crate::model::Timestamp;
use crate::store::{Setting, Tx};

/// A lower limit holds for every browser's session. A higher one brings back none that has ended.
pub(in crate::identity) async fn apply_limits(
    tx: &mut Tx<'_>,
    limits: SessionLimits,
    now: Timestamp,
) -> Result<()> {
    // Shortening reads every session, which would slow each start of a large install.
    let lifetime = limits.lifetime.as_secs().to_string();
    let recorded = tx.setting(Setting::LifetimeSeconds).await?;
    if recorded.as_ref() != Some(&lifetime) {
        tx.shorten_browser_sessions(limits.lifetime).await?;
        tx.set(Setting::LifetimeSeconds, &lifetime).await?;
    }

    let recorded = tx.setting(Setting::IdleSeconds).await?;
    let former_idle = recorded
        .and_then(|seconds| seconds.parse().ok())
        .map_or(SessionLimits::DEFAULT.idle, Duration::from_secs);
    if former_idle != limits.idle {
        tx.revoke_idle_browser_sessions(now - former_idle).await?;
        let seconds = limits.idle.as_secs().to_string();
        tx.set(Setting::IdleSeconds, &seconds).await?;
    }
    Ok(())
}
