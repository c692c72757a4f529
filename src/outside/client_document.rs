//! Fetches the document in which a client describes itself. Anyone can name its address.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use serde_json::Value;

use super::dial::{self, Reach, Result};
use super::web::Web;
use crate::model::OutboundProxy;

const MAX_BYTES: usize = 8192;

pub(crate) struct DocumentFetcher {
    pub proxy: Option<OutboundProxy>,
    pub danger_allow_loopback: bool,
}

impl DocumentFetcher {
    /// Only from a public address over HTTPS, and only a 200: no redirect is followed.
    pub async fn fetch(&self, url: &str) -> Result<Value> {
        let loopback: [IpNet; 2] = [
            IpAddr::from(Ipv4Addr::LOCALHOST).into(),
            IpAddr::from(Ipv6Addr::LOCALHOST).into(),
        ];
        let also_allowed: &[IpNet] = if self.danger_allow_loopback {
            &loopback
        } else {
            &[]
        };
        let web = Web {
            reach: Reach::Limited(also_allowed),
            proxy: self.proxy.as_ref(),
            authorities: None,
        };
        let reply = dial::in_time(web.send_limited(url, None, None, MAX_BYTES)).await?;
        reply.into_object(url)
    }
}
