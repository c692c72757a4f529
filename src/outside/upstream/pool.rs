//! Keeps the connections to one app for its next requests.
//!
//! A connection carries one request at a time, in HTTP/2 too. A server that retires a connection
//! drops the requests that it has not begun, and a write cannot be sent again. Nor can event
//! streams or a slow reader then hold up anyone else.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::Protocol;
use super::connection::{Connection, Http1, Http2};

/// Node, uvicorn and Apache close an idle connection after five seconds; a request must not race
/// with that.
const IDLE_TIME: Duration = Duration::from_secs(4);

#[derive(Clone, Default)]
pub(super) struct Pool(Arc<Mutex<Connections>>);

#[derive(Default)]
struct Connections {
    /// Idle ones only, with the latest last.
    http1: Vec<Kept<Http1>>,
    /// Busy ones too.
    http2: Vec<Kept<Http2>>,
    /// Whether a task is closing those that stay idle.
    is_swept: bool,
}

struct Kept<C> {
    connection: C,
    last_used: Instant,
}

impl Pool {
    pub fn take(&self, protocol: Protocol) -> Option<Connection> {
        let mut connections = self.0.lock();
        match protocol {
            Protocol::Http1 => connections.take_http1(),
            Protocol::Http2 => connections.take_http2(),
            Protocol::Either => connections
                .take_http2()
                .or_else(|| connections.take_http1()),
        }
    }

    /// Keeps a new HTTP/2 connection, which tells by itself when it is idle.
    pub fn add(&self, connection: &Connection) {
        if let Connection::Http2(connection) = connection {
            self.swept().http2.push(Kept::now(connection.clone()));
        }
    }

    /// Keeps an HTTP/1 connection, as soon as its answer has been read.
    pub fn give_back(&self, connection: Connection) {
        let Connection::Http1(mut connection) = connection else {
            return;
        };
        if connection.sender.is_ready() {
            self.swept().http1.push(Kept::now(connection));
            return;
        }
        let pool = self.clone();
        tokio::spawn(async move {
            if connection.sender.ready().await.is_ok() {
                pool.swept().http1.push(Kept::now(connection));
            }
        });
    }

    /// The connections, for adding one.
    fn swept(&self) -> MutexGuard<'_, Connections> {
        let mut connections = self.0.lock();
        if !connections.is_swept {
            connections.is_swept = true;
            tokio::spawn(sweep(Arc::downgrade(&self.0)));
        }
        connections
    }
}

impl Connections {
    fn take_http1(&mut self) -> Option<Connection> {
        loop {
            let kept = self.http1.pop()?;
            if kept.is_usable() {
                return Some(Connection::Http1(kept.connection));
            }
        }
    }

    fn take_http2(&mut self) -> Option<Connection> {
        let mut all = self.http2.iter_mut();
        let kept = all.find(|kept| kept.connection.is_idle() && kept.is_usable())?;
        kept.last_used = Instant::now();
        Some(Connection::Http2(kept.connection.clone()))
    }
}

impl<C> Kept<C> {
    fn now(connection: C) -> Self {
        Self {
            connection,
            last_used: Instant::now(),
        }
    }

    fn is_recent(&self) -> bool {
        self.last_used.elapsed() < IDLE_TIME
    }
}

impl Kept<Http1> {
    fn is_usable(&self) -> bool {
        self.connection.sender.is_ready() && self.is_recent()
    }
}

impl Kept<Http2> {
    fn is_usable(&self) -> bool {
        self.connection.sender.is_ready() && (self.is_recent() || !self.connection.is_idle())
    }
}

/// Closes idle connections, until none is left or the app is gone.
async fn sweep(pool: Weak<Mutex<Connections>>) {
    loop {
        tokio::time::sleep(IDLE_TIME / 4).await;
        let Some(pool) = pool.upgrade() else { return };
        let mut connections = pool.lock();
        connections.http1.retain(Kept::<Http1>::is_usable);
        connections.http2.retain(Kept::<Http2>::is_usable);
        if connections.http1.is_empty() && connections.http2.is_empty() {
            connections.is_swept = false;
            return;
        }
    }
}
