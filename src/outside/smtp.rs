//! Connects to the mail server. lettre speaks SMTP, but takes no verifier of certificates, so TLS
//! is set up here.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::BoxError;
use lettre::transport::smtp::authentication::{Credentials, DEFAULT_MECHANISMS};
use lettre::transport::smtp::client::{AsyncSmtpConnection, AsyncTokioStream};
use lettre::transport::smtp::extension::ClientId;
use percent_encoding::percent_decode_str;
use rustls::pki_types::ServerName;
use tokio::io::{
    AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, ReadBuf,
};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use url::Url;

use super::{dial, tls};
use crate::config;

/// The most that is read of one reply before TLS is up.
const MAX_REPLY_BYTES: u64 = 16 * 1024;

pub(super) struct SmtpServer {
    host: String,
    port: u16,
    encryption: Encryption,
    hello_name: ClientId,
    credentials: Option<Credentials>,
}

enum Encryption {
    None,
    StartTls(TlsConnector),
    FromTheStart(TlsConnector),
}

impl SmtpServer {
    pub fn new(config: &config::Mail) -> Result<Self, BoxError> {
        let url = Url::parse(config.smtp_url.expose())?;
        if url.fragment().is_some() {
            return Err("write a # in smtp_url as %23".into());
        }
        let connector = || tls::client(config.ca.as_deref()).map(|tls| Arc::new(tls).into());
        // The only query that the settings take is `tls=required`.
        let (encryption, default_port) = match (url.scheme(), url.query()) {
            ("smtps", _) => (Encryption::FromTheStart(connector()?), 465),
            (_, Some(_)) => (Encryption::StartTls(connector()?), 587),
            _ if config.ca.is_some() => (Encryption::StartTls(connector()?), 25),
            _ => (Encryption::None, 25),
        };
        let hello_name = match url.path().trim_matches('/') {
            "" => ClientId::default(),
            name => ClientId::Domain(name.into()),
        };
        Ok(Self {
            host: dial::host(&url).into(),
            port: url.port().unwrap_or(default_port),
            encryption,
            hello_name,
            credentials: credentials(&url)?,
        })
    }

    /// A connection that is ready for a mail.
    pub async fn connect(&self) -> Result<AsyncSmtpConnection, BoxError> {
        let mut stream = TcpStream::connect((self.host.as_str(), self.port)).await?;
        let stream: Box<dyn AsyncTokioStream> = match &self.encryption {
            Encryption::None => Box::new(stream),
            Encryption::FromTheStart(tls) => self.encrypt(stream, tls, b"").await?,
            Encryption::StartTls(tls) => {
                self.ask_for_tls(&mut stream).await?;
                self.encrypt(stream, tls, b"220 ready\r\n").await?
            }
        };
        let mut connection =
            AsyncSmtpConnection::connect_with_transport(stream, &self.hello_name).await?;
        if let Some(credentials) = &self.credentials {
            connection.auth(DEFAULT_MECHANISMS, credentials).await?;
        }
        Ok(connection)
    }

    /// What else the server sends before TLS is dropped with the reader, and so never believed.
    async fn ask_for_tls(&self, stream: &mut TcpStream) -> Result<(), BoxError> {
        let mut stream = BufReader::new(stream);
        expect_reply(&mut stream, "220", "the connection").await?;
        let hello = format!("EHLO {}\r\n", self.hello_name);
        stream.write_all(hello.as_bytes()).await?;
        expect_reply(&mut stream, "250", "EHLO").await?;
        stream.write_all(b"STARTTLS\r\n").await?;
        expect_reply(&mut stream, "220", "STARTTLS").await
    }

    async fn encrypt(
        &self,
        stream: TcpStream,
        tls: &TlsConnector,
        greeting: &'static [u8],
    ) -> Result<Box<Encrypted>, BoxError> {
        let name = ServerName::try_from(self.host.clone())?;
        let stream = tls.connect(name, stream).await?;
        Ok(Box::new(Encrypted { greeting, stream }))
    }
}

fn credentials(url: &Url) -> Result<Option<Credentials>, BoxError> {
    let Some(password) = url.password() else {
        return Ok(None);
    };
    let username = percent_decode_str(url.username()).decode_utf8()?;
    let password = percent_decode_str(password).decode_utf8()?;
    Ok(Some(Credentials::new(username.into(), password.into())))
}

/// Reads one reply, of however many lines.
async fn expect_reply(
    stream: &mut BufReader<&mut TcpStream>,
    code: &str,
    to_what: &str,
) -> Result<(), BoxError> {
    let mut reply = stream.take(MAX_REPLY_BYTES);
    loop {
        let mut line = String::new();
        reply.read_line(&mut line).await?;
        match line.strip_prefix(code) {
            Some(rest) if rest.starts_with('-') => {}
            Some(_) => return Ok(()),
            None => return Err(format!("the server refused {to_what}: {}", line.trim()).into()),
        }
    }
}

#[derive(Debug)]
struct Encrypted {
    /// Read first. lettre waits for a greeting, and after STARTTLS the server sends none.
    greeting: &'static [u8],
    stream: TlsStream<TcpStream>,
}

impl AsyncTokioStream for Encrypted {
    fn peer_addr(&self) -> io::Result<SocketAddr> {
        let (socket, _) = self.stream.get_ref();
        socket.peer_addr()
    }
}

impl AsyncRead for Encrypted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.greeting.is_empty() {
            return Pin::new(&mut self.greeting).poll_read(context, buffer);
        }
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Encrypted {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
