//! Replies without a body over HTTP/2, and settings of HTTPS that deserve a warning.

use axum::body::Body;
use http::Request;
use http_body_util::BodyExt;
use hyper::client::conn::http2::handshake;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpStream;

use crate::certificates::warnings_of;
use crate::config::{Config, Sources};
use crate::tests::prelude::*;

const ACME: &str = "[acme]\naccept_terms = true\ndirectory = 'https://authority.invalid/'\n";

fn load(settings: &str) -> Config {
    let sources = Sources {
        text: settings.into(),
        ..Sources::default()
    };
    Config::load(sources).unwrap()
}

#[tokio::test]
async fn head_over_http2_gets_a_length_and_no_body() {
    let rig = Rig::new(Sqlite).await;
    let address = rig.browser("alice").await.address;
    let stream = TokioIo::new(TcpStream::connect(address).await.unwrap());
    let (mut sender, connection) = handshake(TokioExecutor::new(), stream).await.unwrap();
    tokio::spawn(connection);
    for path in ["/_doorward/healthz", "/_doorward/nothing", "/of-the-app"] {
        let request = Request::head(format!("http://{address}{path}"));
        let response = sender.send_request(request.body(Body::empty()).unwrap());
        let (head, body) = response.await.unwrap().into_parts();
        assert_ne!(head.headers["content-length"], "0", "{path}");
        assert_eq!(body.collect().await.unwrap().to_bytes(), "", "{path}");
    }
}

#[test]
fn a_plain_address_that_was_chosen_earlier_is_used_with_https() {
    const LOCAL_CA: &str = "[tls]\nlocal_ca = true";
    for (port, source, chosen, used) in [
        (8000, LOCAL_CA, "http://a.lan:8000", "https://a.lan:8000"),
        (443, LOCAL_CA, "http://a.lan:443", "https://a.lan"),
        (80, LOCAL_CA, "http://a.lan", "https://a.lan:80"),
        (443, LOCAL_CA, "http://a.lan", "https://a.lan"),
        (443, LOCAL_CA, "https://a.lan", "https://a.lan"),
        (443, ACME, "http://a.example.com", "https://a.example.com"),
        (80, "", "http://a.lan", "http://a.lan"),
    ] {
        let mut config = load(&format!("listen = ':{port}'\n{source}"));
        config.use_chosen_public_url(Some(chosen.parse().unwrap()));
        assert_eq!(config.public_url.as_ref().unwrap().to_string(), used);
        assert_eq!(warnings_of(&config).is_empty(), chosen == used, "{chosen}");
    }
}

#[test]
fn acme_without_a_name_or_its_command_is_warned_of() {
    let warnings = |settings: &str| warnings_of(&load(settings)).join("\n");
    assert!(warnings(ACME).contains("no name to order"));
    let named = format!("public_url = 'https://a.example.com'\n{ACME}");
    assert_eq!(warnings(&format!("{named}dns_command = '/bin/sh'")), "");
    for program in ["/no/such/program", "no-such-program", "/etc/passwd", "/bin"] {
        let warning = warnings(&format!("{named}dns_command = '{program}'"));
        assert!(warning.contains("not executable"), "{program}");
    }
}
