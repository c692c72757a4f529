//! `[tls]` and `[acme]`: where certificates come from.

mod acme;

use std::net::SocketAddr;

pub(crate) use self::acme::{Acme, Dns, DnsProvider, Rfc2136};
use super::apps::app::AppConfig;
use super::reader::Section;
use super::server::Certificate;
use super::values::socket_address;
use crate::model::Origin;

pub(super) struct HttpsSettings {
    pub certificate: Option<Certificate>,
    pub acme: Option<Acme>,
    pub local_ca: bool,
    pub redirect_from: Option<SocketAddr>,
    pub hsts: bool,
}

impl HttpsSettings {
    pub fn read(root: &mut Section<'_>, apps: &[AppConfig]) -> Self {
        let acme = Acme::read(root);
        let mut section = root.table("tls");
        let local_ca = section.boolean("local_ca").unwrap_or(false);
        let redirect_from = section.value("redirect_from", socket_address);
        let hsts = section.boolean("hsts").unwrap_or(false);
        let names_file = section.is_set("certificate") || section.is_set("key");
        let certificate = Certificate::read(section);

        let has_source = acme.is_some() || local_ca;
        if !has_source && certificate.is_none() && apps.iter().any(|app| app.tls.is_some()) {
            root.problem(
                "tls",
                "an app has a certificate of its own, which needs a [tls] one for all other names",
            );
        }
        if !has_source && !names_file {
            let why = "it needs HTTPS; add [acme], or set local_ca or a certificate in [tls]";
            if redirect_from.is_some() {
                root.problem("tls.redirect_from", why);
            }
            if hsts {
                root.problem("tls.hsts", why);
            }
        }
        Self {
            certificate,
            acme,
            local_ca,
            redirect_from,
            hsts,
        }
    }

    /// With a certificate from a file, this is only warned of.
    pub fn check_public_url(&self, root: &Section<'_>, public_url: Option<&Origin>) {
        if (self.acme.is_some() || self.local_ca) && public_url.is_some_and(|url| !url.https) {
            let why = "with [acme] or local_ca every listener speaks HTTPS, so nobody could sign \
                       in at an http:// address; start it with https://";
            root.problem("public_url", why);
        }
    }

    /// `listeners` are the addresses that serve something else.
    pub fn check_redirect(&self, root: &Section<'_>, listeners: &[SocketAddr]) {
        if let Some(address) = self.redirect_from
            && address.port() != 0
            && let Some(other) = listeners.iter().find(|other| overlap(address, **other))
        {
            let why = format!("another listener has {other}; plain HTTP needs its own port");
            root.problem("tls.redirect_from", why);
        }
    }
}

fn overlap(one: SocketAddr, other: SocketAddr) -> bool {
    // `[::]` takes IPv4 as well.
    let includes = |wide: SocketAddr, narrow: SocketAddr| {
        wide.ip().is_unspecified() && (wide.is_ipv6() || narrow.is_ipv4())
    };
    one.port() == other.port()
        && (one.ip() == other.ip() || includes(one, other) || includes(other, one))
}
