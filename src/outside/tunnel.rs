//! Reaches a provider through the operator's proxy, by `CONNECT`. TLS still ends at the provider.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use percent_encoding::percent_decode_str;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use url::Url;

use super::dial::{self, Cause, Failure, Reach, Result};
use crate::model::OutboundProxy;

const MAX_HEAD_BYTES: usize = 16_384;

/// A connection for TLS to `target`, or `None` if it is to be dialled directly.
pub(super) async fn open(
    proxy: &OutboundProxy,
    target: &Url,
    reach: Reach<'_>,
) -> Result<Option<TcpStream>> {
    if !proxy.is_for(target) {
        return Ok(None);
    }
    let Some(proxy) = proxy.url() else {
        tracing::warn!("HTTPS_PROXY is not used, since it is no http:// URL");
        return Ok(None);
    };
    let Some(authority) = authority(target, reach).await? else {
        return Ok(None);
    };
    let stream = connect(&proxy, &authority).await;
    stream.map(Some).map_err(|failure| {
        let why = format!("through HTTPS_PROXY: {}", failure.detail);
        Cause::Unreachable.because(why)
    })
}

/// What the proxy is asked for. Under a limit, that is a public address which was checked here:
/// the proxy might resolve a name to a private one, and has private networks of its own.
async fn authority(target: &Url, reach: Reach<'_>) -> Result<Option<String>> {
    let port = target.port().unwrap_or(443);
    if matches!(reach, Reach::Anywhere) {
        let host = target.host_str().unwrap_or_default();
        return Ok(Some(format!("{host}:{port}")));
    }
    let found = dial::resolve(dial::host(target), port).await?;
    let public = found
        .into_iter()
        .filter(|address| Reach::Limited(&[]).allows(address.ip(), true));
    let address = public.min_by_key(|address| address.is_ipv6());
    Ok(address.map(|address| address.to_string()))
}

async fn connect(proxy: &Url, authority: &str) -> Result<TcpStream> {
    let mut stream = dial::connect(proxy, 80, false, Reach::Anywhere).await?;
    let credentials = authorization_line(proxy);
    let request = format!("CONNECT {authority} HTTP/1.1\r\nHost: {authority}\r\n{credentials}\r\n");
    stream.write_all(request.as_bytes()).await.map_err(broken)?;

    // A byte at a time, so that nothing of what follows the head is taken.
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        if head.len() == MAX_HEAD_BYTES {
            return Err(Cause::Unreachable.because("its answer is too long"));
        }
        let byte = stream.read_u8().await.map_err(broken)?;
        head.push(byte);
    }
    let head = String::from_utf8_lossy(&head);
    let status_line = head.lines().next().unwrap_or_default();
    let status = status_line.split(' ').nth(1).unwrap_or_default();
    if !matches!(status.parse(), Ok(200..=299_u16)) {
        return Err(Cause::Unreachable.because(format!("it answered {status_line}")));
    }
    Ok(stream)
}

fn authorization_line(proxy: &Url) -> String {
    if proxy.username().is_empty() {
        return String::new();
    }
    let password = proxy.password().unwrap_or_default();
    let encoded = format!("{}:{password}", proxy.username());
    let credentials: Vec<u8> = percent_decode_str(&encoded).collect();
    let credentials = BASE64_STANDARD.encode(credentials);
    format!("Proxy-Authorization: Basic {credentials}\r\n")
}

fn broken(error: std::io::Error) -> Failure {
    Cause::Unreachable.because(error)
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn a_limited_provider_gets_no_private_address_through_the_proxy() {
        let listed = ["127.0.0.0/8".parse().unwrap()];
        let target = "https://localhost:8443".parse().unwrap();
        for reach in [Reach::Limited(&[]), Reach::Limited(&listed)] {
            assert_eq!(authority(&target, reach).await.unwrap(), None);
        }
        let unlimited = authority(&target, Reach::Anywhere).await.unwrap();
        assert_eq!(unlimited.unwrap(), "localhost:8443");
    }

    #[tokio::test]
    async fn the_proxy_gets_the_name_and_its_password_and_its_refusal_is_told() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = format!("http://me:p%40ss@{}", listener.local_addr().unwrap());
        let variables = [("https_proxy".to_owned(), address)];
        let proxy = OutboundProxy::from_variables(&variables.into()).unwrap();
        let target = "https://id.test/keys".parse().unwrap();
        let expected = "CONNECT id.test:443 HTTP/1.1\r\nHost: id.test:443\r\n\
                        Proxy-Authorization: Basic bWU6cEBzcw==\r\n\r\n";
        let answer = async |reply: &str| {
            let (mut stream, _) = listener.accept().await.unwrap();
            let mut request = vec![0; expected.len()];
            stream.read_exact(&mut request).await.unwrap();
            assert_eq!(request, expected.as_bytes());
            stream.write_all(reply.as_bytes()).await.unwrap();
        };
        let ask = || open(&proxy, &target, Reach::Anywhere);

        let (opened, ()) = tokio::join!(ask(), answer("HTTP/1.0 200 OK\r\n\r\nx"));
        assert_eq!(opened.unwrap().unwrap().read_u8().await.unwrap(), b'x');
        let (refused, ()) = tokio::join!(ask(), answer("HTTP/1.1 407 Who?\r\n\r\n"));
        let detail = refused.unwrap_err().detail;
        assert_eq!(detail, "through HTTPS_PROXY: it answered HTTP/1.1 407 Who?");
    }
}
