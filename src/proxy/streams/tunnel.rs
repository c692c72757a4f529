//! Carries a WebSocket's bytes between the client and the app. A quiet socket holds no buffer.

use std::future::poll_fn;
use std::io;
use std::mem::MaybeUninit;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf, split};
use tokio::task::yield_now;

use super::watch::Watch;
use crate::gate::{Pass, Visit};

/// The most that one TLS record holds.
const CHUNK_BYTES: usize = 16 << 10;

/// Copies bytes both ways, in a task of its own, until both sides have closed, one has failed, or
/// the caller loses access.
pub(in crate::proxy) fn spawn_tunnel(client: OnUpgrade, app: OnUpgrade, watch: Watch) {
    let watch = detached(watch);
    tokio::spawn(async move {
        let copying = pin!(async {
            let (client, app) = tokio::try_join!(client, app).ok()?;
            copy_both_ways(TokioIo::new(client), TokioIo::new(app))
                .await
                .ok()
        });
        let _ = watch.while_allowed(copying).await;
    });
}

/// The same watch without the slices of the request's head, which keep its whole buffer alive.
fn detached(watch: Watch) -> Watch {
    let mut visit = Visit::clone(&watch.visit);
    if let Ok(copy) = visit.target.as_str().parse() {
        visit.target = copy;
    }
    Watch {
        gate: watch.gate,
        visit: Arc::new(visit),
        pass: Pass::new(watch.pass.holder),
    }
}

async fn copy_both_ways(
    client: impl AsyncRead + AsyncWrite,
    app: impl AsyncRead + AsyncWrite,
) -> io::Result<()> {
    let (from_client, to_client) = split(client);
    let (from_app, to_app) = split(app);
    tokio::try_join!(copy(from_client, to_app), copy(from_app, to_client))?;
    Ok(())
}

/// Passes the end of the stream on too.
async fn copy(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) -> io::Result<()> {
    loop {
        let chunk = poll_fn(|context| poll_chunk(&mut from, context)).await?;
        if chunk.is_empty() {
            return to.shutdown().await;
        }
        // The watch looks for changes between polls. So bytes that were sent after a revocation
        // are never written, even if the process was paused just before it read them.
        yield_now().await;
        to.write_all(&chunk).await?;
        to.flush().await?;
    }
}

/// Reads onto the stack, so that memory is taken only for bytes that have arrived.
fn poll_chunk(
    from: &mut (impl AsyncRead + Unpin),
    context: &mut Context<'_>,
) -> Poll<io::Result<Vec<u8>>> {
    let mut space = [MaybeUninit::uninit(); CHUNK_BYTES];
    let mut buffer = ReadBuf::uninit(&mut space);
    ready!(Pin::new(from).poll_read(context, &mut buffer))?;
    Poll::Ready(Ok(buffer.filled().to_vec()))
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, BufWriter, duplex};

    use super::*;

    #[tokio::test]
    async fn bytes_pass_whole_to_a_slow_reader_and_each_side_closes_by_itself() {
        let (mut client, near) = duplex(CHUNK_BYTES * 3);
        let (far, mut app) = duplex(100);
        // Like TLS, this holds bytes back until it is flushed.
        let far = BufWriter::new(far);
        let tunnel = tokio::spawn(copy_both_ways(near, far));

        client.write_u8(7).await.unwrap();
        assert_eq!(app.read_u8().await.unwrap(), 7);

        let mut sent = vec![0; CHUNK_BYTES * 2 + 1];
        fastrand::Rng::with_seed(1).fill(&mut sent);
        client.write_all(&sent).await.unwrap();
        client.shutdown().await.unwrap();
        let mut received = Vec::new();
        app.read_to_end(&mut received).await.unwrap();
        assert!(received == sent);

        app.write_all(b"last word").await.unwrap();
        drop(app);
        let mut answer = String::new();
        client.read_to_string(&mut answer).await.unwrap();
        assert_eq!(answer, "last word");
        tunnel.await.unwrap().unwrap();
    }
}
