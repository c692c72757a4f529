//! nginx's config. Its servers cannot share a list of headers, so apps that differ in nothing but
//! their name and addresses share a server.

use std::net::{Ipv6Addr, SocketAddr, UdpSocket};

use askama::Template;

use super::headers::{self, CLEANED, IDENTITY};
use super::plan::Plan;
use super::site::Site;
use crate::proxy::forward_auth::{PASSED_ON, SECRET_HEADER};
use crate::proxy::identity_headers;

const REMOVALS_PER_LINE: usize = 3;

#[derive(Template)]
#[template(path = "snippets/nginx.conf", escape = "none")]
struct Nginx<'a> {
    plan: &'a Plan,
    servers: Vec<Server<'a>>,
}

struct Server<'a> {
    shape: Shape<'a>,
    /// Never empty. Wildcards come first, so that an exact name overrules them.
    sites: Vec<&'a Site>,
    /// The port that its scheme implies.
    default_port: u16,
}

/// What the sites of one server have in common.
#[derive(PartialEq)]
struct Shape<'a> {
    port: u16,
    outer_port: Option<u16>,
    doorward: SocketAddr,
    /// `None` if all goes to Doorward.
    scheme: Option<&'static str>,
    preserve_host: bool,
    paths_regex: String,
    origins_regex: Option<String>,
    own_headers: &'a [String],
}

pub(super) fn render(plan: &Plan) -> askama::Result<String> {
    let default_port = if plan.https { 443 } else { 80 };
    let mut servers: Vec<Server<'_>> = Vec::new();
    for site in &plan.sites {
        let shape = Shape::of(site);
        if let Some(server) = servers.iter_mut().find(|server| server.shape == shape) {
            server.sites.push(site);
        } else {
            let sites = vec![site];
            servers.push(Server {
                shape,
                sites,
                default_port,
            });
        }
    }
    for server in &mut servers {
        let sites = &mut server.sites;
        sites.sort_by_key(|site| site.wildcard_regex().is_none());
    }
    Nginx { plan, servers }.render()
}

impl Nginx<'_> {
    /// Another site that listens on IPv6 would otherwise get the clients that prefer it.
    fn addresses(&self, server: &Server<'_>) -> Vec<String> {
        let port = server.shape.port;
        match self.plan.bind {
            Some(address) => vec![format!("{address}:{port}")],
            None if has_ipv6() => vec![port.to_string(), format!("[::]:{port}")],
            None => vec![port.to_string()],
        }
    }

    fn listen_options(&self) -> &'static str {
        match self.plan.tls {
            Some(_) if self.plan.has_h2c() => " ssl http2",
            Some(_) => " ssl",
            None => "",
        }
    }
}

/// Without it, nginx refuses to start on a config that names an IPv6 address.
fn has_ipv6() -> bool {
    UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).is_ok()
}

impl Server<'_> {
    /// Unlike `_`, the expression for any name comes before another site's `default_server`.
    fn names(&self) -> String {
        let names = self.sites.iter().map(|site| site.host_name());
        let names: Vec<_> = names.map(|name| name.unwrap_or("~^")).collect();
        names.join(" ")
    }

    /// The host as the client knows it. Behind a port mapping, its port is not nginx's own.
    fn outer_host(&self) -> String {
        match self.shape.outer_port {
            None => "$host$doorward_port".into(),
            Some(port) if port == self.default_port => "$host".into(),
            Some(port) => format!("$host:{port}"),
        }
    }

    fn module(&self) -> &'static str {
        if self.sites[0].is_h2c() {
            "grpc"
        } else {
            "proxy"
        }
    }

    /// Each header that is taken from an allow, with its spelling in a variable.
    fn copied(&self) -> Vec<(&str, String)> {
        let own = self.shape.own_headers.iter().map(String::as_str);
        let names = IDENTITY.into_iter().chain(CLEANED).chain(own);
        names
            .map(|name| (name, name.to_lowercase().replace('-', "_")))
            .collect()
    }

    /// nginx removes headers by name only. By default it ignores those with `_` or `.` in their
    /// names.
    fn removals(&self) -> Vec<String> {
        let module = self.module();
        let directives: Vec<_> = headers::dropped_names()
            .map(String::from)
            .chain(identity_headers::known_family_members())
            .filter(|name| !self.shape.own_headers.contains(name))
            .map(|name| format!("{module}_set_header {name} \"\";"))
            .collect();
        let lines = directives.chunks(REMOVALS_PER_LINE);
        lines.map(|line| line.join(" ")).collect()
    }
}

impl<'a> Shape<'a> {
    fn of(site: &'a Site) -> Self {
        let scheme = match &site.upstream {
            Some(_) if site.is_h2c() => Some("grpc"),
            Some(upstream) => Some(upstream.origin.scheme()),
            None => None,
        };
        Self {
            port: site.port,
            outer_port: site.host.as_ref().and_then(|host| host.port),
            doorward: site.doorward,
            scheme,
            preserve_host: site.preserve_host,
            paths_regex: site.paths_regex(),
            origins_regex: site.origins_regex(),
            own_headers: &site.own_headers,
        }
    }
}
