//! Sends a short message in one plain write. hyper always writes in pieces, and Linux takes those
//! through its layer for files, which costs more than copying them together.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const MAX_JOINED_BYTES: usize = 2048;

pub(crate) struct SmallWrites<S>(pub S);

impl<S: AsyncWrite + Unpin> AsyncWrite for SmallWrites<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let [whole] = pieces {
            return self.poll_write(context, whole);
        }
        let length: usize = pieces.iter().map(|piece| piece.len()).sum();
        if length > MAX_JOINED_BYTES {
            return Pin::new(&mut self.0).poll_write_vectored(context, pieces);
        }
        let mut buffer = [0; MAX_JOINED_BYTES];
        let mut joined = ReadBuf::new(&mut buffer);
        for piece in pieces {
            joined.put_slice(piece);
        }
        self.poll_write(context, joined.filled())
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for SmallWrites<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn every_byte_arrives_once_however_little_a_write_takes() {
        let mut rng = fastrand::Rng::with_seed(20);
        for length in MAX_JOINED_BYTES - 50..MAX_JOINED_BYTES + 50 {
            let sent: Vec<u8> = (0..length).map(|_| rng.u8(..)).collect();
            let chunks = sent.chunks(rng.usize(100..2 * length));
            let mut pieces: Vec<_> = chunks.map(IoSlice::new).collect();
            let (near, mut far) = tokio::io::duplex(rng.usize(1..2 * length));
            let writing = async {
                let mut stream = SmallWrites(near);
                let mut rest = &mut pieces[..];
                while !rest.is_empty() {
                    let written = stream.write_vectored(rest).await.unwrap();
                    IoSlice::advance_slices(&mut rest, written);
                }
            };
            let mut received = Vec::new();
            let ((), read) = tokio::join!(writing, far.read_to_end(&mut received));
            read.unwrap();
            assert_eq!(received, sent);
        }
    }
}
