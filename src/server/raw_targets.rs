//! Escapes the raw characters in a request line that hyper would answer with an empty 400, as in
//! `?query=up{job="a"}`, before hyper reads it.
//!
//! No byte of a body or a socket may change. So hyper alone decides where a request ends, and
//! reports each body's length here. Wherever that leaves a doubt (a chunked body, an upgrade,
//! pipelining), the rest of the connection passes untouched.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http::header::UPGRADE;
use http::{Method, Request};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::web::target::{escape_in_path, escape_in_query, has_escape};

pub(super) struct EscapingStream<S> {
    stream: S,
    scanner: Scanner,
    framing: Framing,
    /// Escaped bytes that did not fit the reader's buffer.
    overflow: Bytes,
}

/// What hyper has made of the last head that it was given, until the stream takes note of it.
#[derive(Clone, Default)]
pub(super) struct Framing(Arc<Mutex<Option<BodyLength>>>);

#[derive(Clone, Copy)]
enum BodyLength {
    Exact(u64),
    Unknown,
}

/// Where in a request the next byte stands.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Scanner {
    Method,
    Path,
    Query,
    InLine,
    LineStart,
    /// This many bytes have followed the head, of whose body hyper has told nothing yet.
    AfterHead(u64),
    /// This many bytes of the body are still to come.
    Body(u64),
    Off,
}

impl Framing {
    pub fn report(&self, request: &Request<impl http_body::Body>) {
        let may_switch =
            request.method() == Method::CONNECT || request.headers().contains_key(UPGRADE);
        let mut reported = self.0.lock();
        let is_pipelined = reported.is_some();
        *reported = Some(match request.body().size_hint().exact() {
            Some(length) if !may_switch && !is_pipelined => BodyLength::Exact(length),
            _ => BodyLength::Unknown,
        });
    }
}

impl Scanner {
    fn learn(&mut self, length: BodyLength) {
        *self = match (*self, length) {
            (Self::AfterHead(seen), BodyLength::Exact(length)) if seen <= length => {
                Self::Body(length - seen)
            }
            _ => Self::Off,
        };
    }

    /// Moves past `chunk`. Returns a copy with escapes, if it needs any.
    fn scan(&mut self, chunk: &[u8]) -> Option<Vec<u8>> {
        let mut escaped = Vec::new();
        let mut copied = 0;
        let mut position = 0;
        while let Some(&byte) = chunk.get(position) {
            let escape = match self {
                Self::Path => escape_in_path(byte),
                Self::Query => escape_in_query(byte),
                _ => None,
            };
            if let Some(escape) = escape {
                escaped.extend_from_slice(&chunk[copied..position]);
                escaped.extend_from_slice(escape);
                copied = position + 1;
            }
            position += self.advance(&chunk[position..]);
        }
        if escaped.is_empty() {
            return None;
        }
        escaped.extend_from_slice(&chunk[copied..]);
        Some(escaped)
    }

    /// Moves past the start of `rest`, which is not empty. Returns by how many bytes.
    fn advance(&mut self, rest: &[u8]) -> usize {
        let (next, length) = match (*self, rest[0]) {
            (Self::Method, b' ') => (Self::Path, 1),
            (Self::Path, b'?') => (Self::Query, 1),
            (Self::Path | Self::Query, b' ') => (Self::InLine, 1),
            (Self::Method | Self::Path | Self::Query, _) => (*self, 1 + plain_bytes(&rest[1..])),
            (Self::LineStart, b'\r') => (*self, 1),
            (Self::LineStart, b'\n') => (Self::AfterHead(0), 1),
            (Self::LineStart | Self::InLine, _) => match memchr::memchr(b'\n', rest) {
                Some(end) => (Self::LineStart, end + 1),
                None => (Self::InLine, rest.len()),
            },
            (Self::AfterHead(seen), _) => (Self::AfterHead(seen + rest.len() as u64), rest.len()),
            (Self::Body(0), _) => (Self::Method, 0),
            (Self::Body(left), _) => {
                let taken = left.min(rest.len() as u64);
                (Self::Body(left - taken), taken as usize)
            }
            (Self::Off, _) => (Self::Off, rest.len()),
        };
        *self = next;
        length
    }
}

/// How many bytes of a request line come before the next that ends a part or may need an escape.
fn plain_bytes(line: &[u8]) -> usize {
    let is_special = |&byte: &u8| matches!(byte, b' ' | b'?') || has_escape(byte);
    line.iter().position(is_special).unwrap_or(line.len())
}

impl<S> EscapingStream<S> {
    /// Each request that is read from the stream must be reported to the [`Framing`].
    pub fn new(stream: S) -> (Self, Framing) {
        let framing = Framing::default();
        let stream = Self {
            stream,
            scanner: Scanner::Method,
            framing: framing.clone(),
            overflow: Bytes::new(),
        };
        (stream, framing)
    }

    fn take_overflow(&mut self, buffer: &mut ReadBuf<'_>) {
        let length = self.overflow.len().min(buffer.remaining());
        buffer.put_slice(&self.overflow[..length]);
        self.overflow.advance(length);
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for EscapingStream<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if !this.overflow.is_empty() {
            this.take_overflow(buffer);
            return Poll::Ready(Ok(()));
        }
        let start = buffer.filled().len();
        ready!(Pin::new(&mut this.stream).poll_read(context, buffer))?;
        if let Some(length) = this.framing.0.lock().take() {
            this.scanner.learn(length);
        }
        if let Some(escaped) = this.scanner.scan(&buffer.filled()[start..]) {
            buffer.set_filled(start);
            this.overflow = escaped.into();
            this.take_overflow(buffer);
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for EscapingStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use http_body_util::BodyExt;
    use hyper::body::Incoming;
    use hyper::server::conn::http1;
    use hyper::service::service_fn;
    use hyper_util::rt::TokioIo;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    /// A body that looks like a request which needs escapes.
    const DECOY: &str = "GET /<?a=\"b\" HTTP/1.1\r\n\r\n";

    /// Sends the bytes to hyper in pieces of that size. Returns each request's target and body.
    async fn read_by_hyper(sent: String, piece_size: usize) -> Vec<(String, Bytes)> {
        let (client, server) = tokio::io::duplex(piece_size);
        let (stream, framing) = EscapingStream::new(server);
        let seen = Mutex::new(Vec::new());
        let service = service_fn(|request: Request<Incoming>| {
            framing.report(&request);
            async {
                let target = request.uri().to_string();
                let body = request.into_body().collect().await.unwrap().to_bytes();
                seen.lock().push((target, body));
                Ok::<_, Infallible>(http::Response::new(String::new()))
            }
        });
        let serving = http1::Builder::new()
            .half_close(true)
            .serve_connection(TokioIo::new(stream), service);
        let (mut reader, mut writer) = tokio::io::split(client);
        let writing = async {
            let _ = writer.write_all(sent.as_bytes()).await;
            writer.shutdown().await
        };
        let mut answers = Vec::new();
        let _ = tokio::join!(serving, writing, reader.read_to_end(&mut answers));
        seen.into_inner()
    }

    #[tokio::test]
    async fn the_first_target_is_escaped_and_no_body_ever_changes() {
        let mut rng = fastrand::Rng::with_seed(15);
        for _ in 0..500 {
            let mut sent = String::new();
            let mut expected = Vec::new();
            for number in 0..rng.usize(1..5) {
                let (raw, escaped) = if number == 0 {
                    ("/`\"?q=\"<`>", "/%60\"?q=%22%3C`%3E")
                } else {
                    ("/", "/")
                };
                let body = DECOY.repeat(rng.usize(..3));
                let end = rng.choice(["\r\n", "\n"]).unwrap();
                let length = body.len();
                sent += &format!("POST {raw} HTTP/1.1{end}a: \"<>{end}");
                if length > 0 && rng.bool() {
                    sent += &format!("transfer-encoding: chunked{end}{end}");
                    sent += &format!("{length:x}\r\n{body}\r\n0\r\n\r\n");
                } else {
                    sent += &format!("content-length: {length}{end}{end}{body}");
                }
                expected.push((escaped.to_owned(), Bytes::from(body)));
            }
            let piece_size = rng.usize(1..400);
            assert_eq!(
                read_by_hyper(sent.clone(), piece_size).await,
                expected,
                "{sent:?}"
            );
        }
    }
}
