//! The pages on which apps are managed, and the launcher.

mod forms;
mod launcher;

use axum::Router;
use tokio::net::TcpListener;

use super::prelude::*;

const NEW: &str = "/_doorward/admin/apps/-/new";
const ONE_APP: &str = "[[app]]\nname = 'main'\nhost = '127.0.0.1'\nupstream = 'UPSTREAM'\n";

/// Posts a form together with the answer to the page that asks for a password.
async fn confirm(browser: &Client, target: &str, fields: &[(&str, &str)]) -> Reply {
    let mut fields = fields.to_vec();
    fields.extend([("sure", "yes"), ("current_password", PASSWORD)]);
    browser.submit(target, &fields).await
}

/// The form that adds the app `wiki` at `wiki.lan`.
fn wiki(upstream: &str) -> Vec<(&str, &str)> {
    vec![
        ("name", "wiki"),
        ("upstream", upstream),
        ("host", "wiki.lan"),
        ("preserve_host", "on"),
    ]
}

/// Returns the host and port.
async fn serve(router: Router) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async { axum::serve(listener, router).await });
    address.to_string()
}

/// A port that is ours for as long as the socket lives, and on which nothing listens.
fn closed_port() -> (tokio::net::TcpSocket, String) {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    (socket, address)
}

/// What stands between `start` and the next quotation mark.
#[track_caller]
fn after<'a>(page: &'a Reply, start: &str) -> &'a str {
    let (_, rest) = page.text.split_once(start).expect(&page.text);
    rest.split('"').next().unwrap()
}
