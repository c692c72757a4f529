//! Sliding one-minute counts in Redis or Valkey, which all nodes share.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ErrorKind, FromRedisValue, RedisError,
    RedisResult, Value,
};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use uuid::Uuid;

use super::Result;
use crate::model::{MINUTE, Secret, Timestamp};

const TIMEOUT: Duration = Duration::from_secs(1);

/// Returns the time of the oldest entry if the count is full. Otherwise it adds the member, if
/// there is one.
const CHECK_SCRIPT: &str = "
    local now, window, most, member = \
        tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3]), ARGV[4]
    redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now - window)
    if redis.call('ZCARD', KEYS[1]) >= most then
        return tonumber(redis.call('ZRANGE', KEYS[1], 0, 0, 'WITHSCORES')[2])
    end
    if member ~= '' then
        redis.call('ZADD', KEYS[1], now, member)
        redis.call('PEXPIRE', KEYS[1], window)
    end
    return false";

pub(crate) struct Counters {
    client: Client,
    tls: Option<TlsConnector>,
    connection: Mutex<Option<MultiplexedConnection>>,
    failed_at: Mutex<Option<Instant>>,
}

impl Counters {
    /// Connects at the first use, so that a node can start while Redis is down.
    pub fn new(url: &Secret, tls: Option<ClientConfig>) -> Result<Self> {
        let client = Client::open(url.expose())?;
        let address = client.get_connection_info().addr();
        if tls.is_some() && !matches!(address, ConnectionAddr::TcpTls { .. }) {
            let why = "redis_ca needs a redis_url that starts with rediss://";
            return Err(RedisError::from((ErrorKind::InvalidClientConfig, why)).into());
        }
        Ok(Self {
            client,
            tls: tls.map(|tls| Arc::new(tls).into()),
            connection: Mutex::default(),
            failed_at: Mutex::default(),
        })
    }

    /// For a caller who holds the write lock, and must not make all other writes wait for a Redis
    /// that hangs.
    pub fn refuse_if_failing(&self) -> Result<()> {
        let failed_at = *self.failed_at.lock();
        if failed_at.is_some_and(|at| at.elapsed() < Duration::from_secs(10)) {
            return Err(RedisError::from((ErrorKind::Io, "it failed a moment ago")).into());
        }
        Ok(())
    }

    /// The time of the oldest entry, if there are `most` already. Otherwise it adds one, if `count`
    /// says so.
    pub async fn check(
        &self,
        key: &str,
        most: usize,
        now: Timestamp,
        count: bool,
    ) -> Result<Option<Timestamp>> {
        let member = if count {
            Uuid::new_v4().to_string()
        } else {
            String::new()
        };
        let mut command = redis::cmd("EVAL");
        command
            .arg(CHECK_SCRIPT)
            .arg(1)
            .arg(key)
            .arg(now.0)
            .arg(MINUTE.as_millis() as u64)
            .arg(most)
            .arg(member);
        let oldest: Option<i64> = self.run(&command).await?;
        Ok(oldest.map(Timestamp))
    }

    pub async fn clear(&self, key: &str) -> Result<()> {
        self.run::<()>(redis::cmd("DEL").arg(key)).await?;
        Ok(())
    }

    /// A Sentinel and a replica answer `PING` too, but can count nothing.
    pub async fn ping(&self) -> Result<()> {
        self.run::<()>(&redis::cmd("PING")).await?;
        // An ACL may forbid the question.
        let reply = self.send::<Vec<Value>>(&redis::cmd("ROLE")).await;
        let why = match reply.unwrap_or_default().first() {
            Some(Value::BulkString(role)) if role == b"sentinel" => {
                "redis_url leads to a Sentinel, which is not supported; name the primary"
            }
            Some(Value::BulkString(role)) if role == b"slave" => {
                "redis_url leads to a replica; name the primary"
            }
            _ => return Ok(()),
        };
        Err(RedisError::from((ErrorKind::InvalidClientConfig, why)).into())
    }

    async fn run<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        let answer = self.send(command).await;
        *self.failed_at.lock() = answer.is_err().then(Instant::now);
        answer
    }

    /// A kept connection may have died unnoticed, so a failed command is tried once more on a new
    /// connection.
    async fn send<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        let kept = self.connection.lock().clone();
        if let Some(mut connection) = kept {
            match command.query_async(&mut connection).await {
                Ok(answer) => return Ok(answer),
                Err(_) => *self.connection.lock() = None,
            }
        }
        let connection = timeout(TIMEOUT, self.connect()).await;
        let mut connection = connection.map_err(io::Error::from)??;
        let answer = command.query_async(&mut connection).await?;
        *self.connection.lock() = Some(connection);
        Ok(answer)
    }

    /// TLS is set up here, since the crate takes no verifier of certificates.
    async fn connect(&self) -> RedisResult<MultiplexedConnection> {
        let config = AsyncConnectionConfig::new().set_response_timeout(Some(TIMEOUT));
        let info = self.client.get_connection_info();
        let (Some(tls), ConnectionAddr::TcpTls { host, port, .. }) = (&self.tls, info.addr())
        else {
            let client = &self.client;
            return client
                .get_multiplexed_async_connection_with_config(&config)
                .await;
        };
        let name = ServerName::try_from(host.clone()).map_err(io::Error::other)?;
        let stream = TcpStream::connect((host.as_str(), *port)).await?;
        stream.set_nodelay(true)?;
        let stream = tls.connect(name, stream).await?;
        let (connection, driver) =
            MultiplexedConnection::new_with_config(info.redis_settings(), stream, config).await?;
        // It ends with the last clone of the connection.
        tokio::spawn(driver);
        Ok(connection)
    }
}
