//! Connections to PostgreSQL, which must each be a session of their own on the primary.

use std::path::Path;
use std::time::Duration;

use sqlx::pool::PoolConnection;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions, PgSslMode};
use sqlx::{ConnectOptions, Connection, Executor, PgConnection, PgPool, Postgres, Row};
use tokio::time::{Instant, timeout, timeout_at};
use url::Url;

use super::{Error, Pools, Result};
use crate::config::read_pem;

#[derive(Clone, Copy)]
pub(super) enum Server {
    /// A standby takes no write, and may not have heard of a revocation yet.
    Primary,
    PrimaryOrStandby,
}

pub(super) struct Pool {
    pub connections: PgPool,
    server: Server,
}

impl Pool {
    /// Drops each connection that is dead or leads to the wrong server. A new one looks the name up
    /// again, which is how the primary is found after a failover.
    pub async fn acquire(&self) -> Result<PoolConnection<Postgres>> {
        let deadline = Instant::now() + self.connections.options().get_acquire_timeout();
        let mut old_connections = self.connections.size();
        loop {
            let acquired = timeout_at(deadline, self.connections.acquire()).await;
            let mut conn = acquired.map_err(|_| Error::Timeout)??;
            let checked = timeout_at(deadline, self.server.check(&mut conn)).await;
            let Err(error) = checked.unwrap_or(Err(Error::Timeout)) else {
                return Ok(conn);
            };
            drop(conn.detach());
            if old_connections == 0 || matches!(error, Error::Timeout) {
                return Err(error);
            }
            old_connections -= 1;
        }
    }

    pub async fn close(&self) {
        self.connections.close().await;
    }
}

impl Server {
    async fn check(self, conn: &mut PgConnection) -> Result<()> {
        let sql = "SELECT current_setting('transaction_read_only') = 'on'";
        let is_read_only: bool = sqlx::query_scalar(sql).fetch_one(conn).await?;
        match self {
            Self::Primary if is_read_only => Err(Error::Standby),
            _ => Ok(()),
        }
    }
}

pub(super) async fn connect(url: &str, server: Server) -> Result<Pools> {
    let options = options(url)?;
    // A pool would retry, and then report only that it timed out.
    let probed = timeout(Duration::from_secs(6), probe(options)).await;
    let options = probed.map_err(|_| Error::Timeout)??;

    let pool = |size, wait_seconds| Pool {
        connections: PgPoolOptions::new()
            .after_connect(|conn, _| Box::pin(configure_session(conn)))
            // `Pool::acquire` tests instead.
            .test_before_acquire(false)
            .max_connections(size)
            .acquire_timeout(Duration::from_secs(wait_seconds))
            .connect_lazy_with(options.clone()),
        server,
    };
    Ok(Pools::Postgres {
        readers: pool(8, 3),
        writer: pool(1, 9),
        refreshers: pool(6, 3),
    })
}

fn options(url: &str) -> Result<PgConnectOptions> {
    let url = Url::parse(url).map_err(sqlx::Error::config)?;
    // PgBouncer refuses `extra_float_digits` at start-up, and no column holds a float.
    let mut options = PgConnectOptions::from_url(&url)?
        .extra_float_digits(None)
        .disable_statement_logging();
    if matches!(options.get_ssl_mode(), PgSslMode::Disable) {
        return Ok(options);
    }
    for (name, path) in url.query_pairs() {
        let read = || read_pem(Path::new(&*path)).map_err(|why| bad_file(&name, &path, &why));
        options = match &*name {
            "sslrootcert" | "ssl-root-cert" | "ssl-ca" => trusting(options, read()?),
            "sslcert" | "ssl-cert" => options.ssl_client_cert_from_pem(read()?),
            "sslkey" | "ssl-key" => options.ssl_client_key_from_pem(read()?),
            _ => options,
        };
    }
    Ok(options)
}

fn bad_file(parameter: &str, path: &str, why: &str) -> Error {
    Error::TlsFile(format!("{parameter}: {path}: {why}"))
}

/// Whoever names an authority wants it used, as libpq does. The driver would not look at it.
fn trusting(options: PgConnectOptions, authority: String) -> PgConnectOptions {
    let mode = match options.get_ssl_mode() {
        PgSslMode::VerifyFull => PgSslMode::VerifyFull,
        _ => PgSslMode::VerifyCa,
    };
    options
        .ssl_mode(mode)
        .ssl_root_cert_from_pem(authority.into_bytes())
}

/// Returns the options with which a connection succeeded.
async fn probe(mut options: PgConnectOptions) -> Result<PgConnectOptions> {
    let mut conn = match options.connect().await {
        Err(error) if is_about_version_1(&error) => {
            if !matches!(options.get_ssl_mode(), PgSslMode::Prefer) {
                return Err(Error::OldCertificate);
            }
            // As libpq does under `prefer` when the handshake fails.
            options = options.ssl_mode(PgSslMode::Disable);
            let conn = options.connect().await.map_err(blame_certificate)?;
            tracing::warn!("connecting without TLS: {}", Error::OldCertificate);
            conn
        }
        other => other?,
    };
    require_own_session(&mut conn, &options).await?;
    conn.close().await?;
    Ok(options)
}

/// The driver hands on the TLS library's error only as text.
fn is_about_version_1(error: &sqlx::Error) -> bool {
    error.to_string().contains("UnsupportedCertVersion")
}

/// For a connection without TLS, which `pg_hba.conf` may not admit.
fn blame_certificate(error: sqlx::Error) -> Error {
    const NOT_ADMITTED: &str = "28000";
    let code = error.as_database_error().and_then(|error| error.code());
    if code.is_some_and(|code| code == NOT_ADMITTED) {
        return Error::OldCertificate;
    }
    error.into()
}

/// Refuses a pooler that lends one server process to several clients. They would run each other's
/// prepared statements, and lose their settings and locks.
///
/// Whether a pooler hands out the last process again or takes turns, one client then sees two
/// processes, or two clients see the same.
pub(crate) async fn require_own_session(
    conn: &mut PgConnection,
    options: &PgConnectOptions,
) -> Result<()> {
    let mut other = options.connect().await?;
    let own_process = server_process(conn).await?;
    let mut is_shared = false;
    for _ in 0..4 {
        is_shared |= server_process(conn).await? != own_process;
        is_shared |= server_process(&mut other).await? == own_process;
    }
    other.close().await?;
    if is_shared {
        return Err(Error::SharedSession);
    }
    Ok(())
}

/// Bare text is sent without preparing a statement, so it is safe through any pooler.
async fn server_process(conn: &mut PgConnection) -> sqlx::Result<i32> {
    let row = conn.fetch_one("SELECT pg_backend_pid()").await?;
    row.try_get(0)
}

async fn configure_session(conn: &mut PgConnection) -> sqlx::Result<()> {
    // A node that stalls in a transaction must not keep the write lock from the others.
    const END_STALLS: &str = "SET idle_in_transaction_session_timeout = '4s'";
    // Every value but `off` waits for the disk. The others say how long to wait for replicas, and
    // are kept.
    const WAIT_FOR_DISK: &str = "SELECT set_config('synchronous_commit',
        COALESCE(NULLIF(current_setting('synchronous_commit'), 'off'), 'on'), false)";
    sqlx::query(END_STALLS).execute(&mut *conn).await?;
    sqlx::query(WAIT_FOR_DISK).execute(conn).await?;
    Ok(())
}
