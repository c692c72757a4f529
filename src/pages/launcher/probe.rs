//! Sets up a try of an app, with the host that its visitors will send.

use crate::config::AppConfig;
use crate::gate::Call;
use crate::model::Origin;
use crate::outside::upstream::{Probe, Upstream};

/// What the app's settings leave open is taken from the address that this browser uses.
pub(in crate::pages) fn probe<'a>(
    call: &Call,
    config: &AppConfig,
    upstream: &'a Upstream,
) -> Probe<'a> {
    let own = &call.visit.origin;
    let mut host = own.host.clone();
    if let Some(listener) = config.listen {
        host.port = Some(listener.port());
    }
    if let Some(named) = &config.host {
        host.name = named.name.replace('*', "www");
        host.port = named.port.or(host.port);
    }
    Probe {
        upstream,
        outside: Origin::new(own.https, host),
        preserve_host: config.preserve_host,
    }
}
