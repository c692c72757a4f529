//! Whether each listener is Doorward's, free, or taken by another program.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use futures_util::future::join_all;
use http::StatusCode;
use tokio::net::TcpSocket;

use super::finding::{Finding, Subject};
use super::health::ask_readiness;
use crate::config::Config;
use crate::outside::own_server::Unanswered;

pub(super) struct Listeners {
    pub findings: Vec<Finding>,
    pub server: ServerState,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum ServerState {
    Running,
    NotFound,
}

pub(super) async fn check(config: &Config) -> Listeners {
    let checks = all(config).into_iter().map(|at| check_one(config, at));
    let (states, findings): (Vec<_>, Vec<_>) = join_all(checks).await.into_iter().unzip();
    let running = states.into_iter().find(|it| *it == ServerState::Running);
    Listeners {
        findings,
        server: running.unwrap_or(ServerState::NotFound),
    }
}

/// Without those of port 0, which only the running server knows.
pub(super) fn all(config: &Config) -> BTreeSet<SocketAddr> {
    let of_apps = config.apps.iter().map(|app| app.listen);
    let of_server = [config.listen, config.metrics_listen, config.redirect_from];
    let addresses = of_apps.chain(of_server).flatten();
    addresses.filter(|address| address.port() != 0).collect()
}

async fn check_one(config: &Config, address: SocketAddr) -> (ServerState, Finding) {
    let error = match try_to_bind(address) {
        Ok(()) => return (ServerState::NotFound, not_running(address)),
        Err(error) => error,
    };
    let is_forbidden = error.kind() == ErrorKind::PermissionDenied;
    if !is_forbidden && error.kind() != ErrorKind::AddrInUse {
        let found = format!("Doorward cannot listen on {address}: {error}.");
        let advice = "Give an address of this machine, or 0.0.0.0 for all of them.";
        let finding = Subject::Listener.problem(found, advice);
        return (ServerState::NotFound, finding);
    }
    let finding = match ask_readiness(config, address).await {
        Ok(answer) if answer.is_doorwards => {
            return (ServerState::Running, running(address, answer.status));
        }
        Err(Unanswered::Connection(_)) if is_forbidden => Subject::Listener.warning(
            format!("Doorward is not running on {address}, and this user may not open that port."),
            "Start Doorward with CAP_NET_BIND_SERVICE, or choose a port above 1023.",
        ),
        Err(why @ Unanswered::Handshake(_)) => Subject::Listener.problem(
            format!("{address} is in use, but {why}."),
            "If that is Doorward, it has no certificate yet, or was started without HTTPS: see to \
             the certificates, or restart it. Otherwise stop that program, or choose another port.",
        ),
        _ => Subject::Listener.problem(
            format!("{address} is in use, and what listens there does not answer as Doorward."),
            "Stop that program, or choose another port. If it is Doorward with other settings, \
             give this command the same ones.",
        ),
    };
    (ServerState::NotFound, finding)
}

fn not_running(address: SocketAddr) -> Finding {
    Subject::Listener.warning(
        format!("Doorward is not running on {address}. The port is free."),
        "Start `doorward serve`. If it runs already, give this command the same settings.",
    )
}

fn running(address: SocketAddr, status: StatusCode) -> Finding {
    if status == StatusCode::SERVICE_UNAVAILABLE {
        return Subject::Listener.problem(
            format!("Doorward is running on {address}, but is not ready."),
            "Bring its database back, or restart it after a restore. Its log has the cause.",
        );
    }
    let reach = if address.ip().is_loopback() {
        ", which only this machine can reach"
    } else {
        ""
    };
    Subject::Listener.ok(format!("Doorward is running on {address}{reach}."))
}

/// The socket never listens, so it does not get in the way of a server that is starting.
fn try_to_bind(address: SocketAddr) -> io::Result<()> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)
}
