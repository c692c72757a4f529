//! Guests at the gate: making a link for an app, trading it for a cookie, and deciding on the
//! requests that carry one.

mod cookie;
mod decision;
pub(super) mod making;
