//! `doorward health`: asks the running server whether it is ready, for a container's health check.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use http::StatusCode;

use crate::cli::console::{Failure, Outcome, say};
use crate::config::Config;
use crate::model::{Host, Origin};
use crate::outside::own_server::{Answer, OwnServer, Trust, Unanswered};

pub(in crate::cli) async fn run(config: &Config) -> Outcome {
    // The listener for metrics comes first, since it answers before there is a certificate.
    let of_apps = config.apps.iter().find_map(|app| app.listen);
    let listener = config.metrics_listen.or(config.listen).or(of_apps);
    let listener = listener.unwrap_or(config.main_listener());
    let why = match ask_readiness(config, listener).await {
        Ok(answer) if !answer.is_doorwards => "another program answers there".into(),
        Ok(answer) if answer.status == StatusCode::OK => {
            say("ok");
            return Ok(());
        }
        Ok(answer) => format!("it answers {}", answer.status),
        Err(why) => why.to_string(),
    };
    Err(Failure(format!(
        "Doorward is not ready on {listener}: {why}"
    )))
}

pub(super) async fn ask_readiness(
    config: &Config,
    listener: SocketAddr,
) -> Result<Answer, Unanswered> {
    let address = match listener {
        _ if !listener.ip().is_unspecified() => listener,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, listener.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, listener.port()).into(),
    };
    let name = match address {
        SocketAddr::V4(address) => address.ip().to_string(),
        SocketAddr::V6(address) => format!("[{}]", address.ip()),
    };
    let port = Some(address.port());
    let mut addresses = vec![address];
    // `[::]` takes IPv4 as well, and a container may have no `::1`.
    if listener.ip() == Ipv6Addr::UNSPECIFIED {
        addresses.push((Ipv4Addr::LOCALHOST, listener.port()).into());
    }
    let server = OwnServer {
        origin: &Origin::new(speaks_https(config, listener), Host { name, port }),
        addresses: &addresses,
    };
    // The certificate is for a name, and this is the machine's own address.
    let trust = Trust::DangerAnyCertificate;
    server.ask("/_doorward/readyz", trust).await
}

fn speaks_https(config: &Config, listener: SocketAddr) -> bool {
    let is_for_redirects = config.redirect_from == Some(listener);
    let is_for_metrics = config.metrics_listen == Some(listener);
    let is_plain = is_for_redirects || (is_for_metrics && config.manages_certificates());
    config.speaks_https() && !is_plain
}
