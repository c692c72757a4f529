//! All that a proxy's template is filled from.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use super::site::Site;
use crate::model::Secret;

pub(super) struct Plan {
    pub sites: Vec<Site>,
    pub bind: Option<Ipv4Addr>,
    /// The paths of the certificate and of its key.
    pub tls: Option<(String, String)>,
    /// Whether a proxy that can get certificates by itself should.
    pub https: bool,
    /// The secret that the proxy sends to Doorward, if some app's allows carry a credential.
    pub secret: Option<Secret>,
}

impl Plan {
    pub fn by_port(&self) -> BTreeMap<u16, Vec<&Site>> {
        let mut ports: BTreeMap<u16, Vec<&Site>> = BTreeMap::new();
        for site in &self.sites {
            ports.entry(site.port).or_default().push(site);
        }
        ports
    }

    pub fn has_h2c(&self) -> bool {
        self.sites.iter().any(Site::is_h2c)
    }
}
