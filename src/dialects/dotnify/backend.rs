//! Dotnify's server takes a Bearer token for as long as Redis holds a session under it.
//!
//! Dotnify has no table of users, and no rights that go with a name. So an account needs no row
//! there: all that is written is its sessions.

use std::time::Duration;

use async_trait::async_trait;
use aws_lc_rs::hmac;
use redis::aio::MultiplexedConnection;
use redis::{Cmd, FromRedisValue, RedisError, cmd};
use serde_json::{Value, json};

use crate::identity::backends::{
    BackendError, BackendResult, BackendRow, CREDENTIAL_LIFE, CredentialRequest, StoreName,
    UserChange, UserStore,
};
use crate::model::{
    BackendLink, BackendUser, MINUTE, Secret, Timestamp, hex, name_key, parse_json,
};

/// Holds the record of Dotnify's own one user. It also serves as the id of that user's row.
pub(super) const ADMIN_KEY: &str = "dotnify:admin";
const SESSION_PREFIX: &str = "dotnify:session:";

/// How far the clocks of two nodes may differ.
const CLOCK_SKEW: Duration = MINUTE.saturating_mul(5);

pub(super) struct Sessions {
    name: StoreName,
    client: redis::Client,
}

impl Sessions {
    pub fn at(source: &str) -> Result<Self, String> {
        // The errors of the parsers are dropped, since they could repeat the URL's password.
        const EXPECTED: &str =
            "expected the redis:// or rediss:// URL of Dotnify's database, not its REST address";
        let url = url::Url::parse(source).map_err(|_| EXPECTED)?;
        let client = redis::Client::open(source).map_err(|_| EXPECTED)?;
        Ok(Self {
            name: StoreName::of_url("dotnify", &url),
            client,
        })
    }

    /// Calls are minutes apart, and hosted servers close idle connections, so none is kept.
    async fn connect(&self) -> BackendResult<MultiplexedConnection> {
        // The core bounds each call. The client's own limits are too short for a server on another
        // continent.
        let no_timeouts = redis::AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(None);
        self.client
            .get_multiplexed_async_connection_with_config(&no_timeouts)
            .await
            .map_err(failure)
    }

    async fn run<T: FromRedisValue>(&self, command: &Cmd) -> BackendResult<T> {
        let mut connection = self.connect().await?;
        command.query_async(&mut connection).await.map_err(failure)
    }

    /// `None` where Dotnify's own setup never ran. Its data routes work all the same.
    async fn admin_name(&self) -> BackendResult<Option<String>> {
        let record: Option<Vec<u8>> = self.run(cmd("GET").arg(ADMIN_KEY)).await?;
        record
            .map(|record| username(&record).ok_or_else(unknown_shape))
            .transpose()
    }

    async fn remove_derived_sessions(&self, seed: &Secret, now: Timestamp) -> BackendResult<()> {
        let first = minute(now - CREDENTIAL_LIFE - CLOCK_SKEW);
        let last = minute(now + CLOCK_SKEW);
        let keys: Vec<String> = (first..=last)
            .map(|minute| session_key(&token(seed, minute)))
            .collect();
        self.run(cmd("DEL").arg(keys)).await
    }

    /// For the sessions that Dotnify itself gave its user before the import. They last a week.
    async fn remove_sessions_named(&self, name: &str) -> BackendResult<()> {
        let mut connection = self.connect().await?;
        let mut cursor = 0;
        loop {
            let mut scan = cmd("SCAN");
            scan.arg(cursor)
                .arg("MATCH")
                .arg(format!("{SESSION_PREFIX}*"))
                .arg("COUNT")
                .arg(1000);
            let (next, keys): (u64, Vec<Vec<u8>>) =
                scan.query_async(&mut connection).await.map_err(failure)?;
            if !keys.is_empty() {
                remove_own_sessions(&mut connection, &keys, name).await?;
            }
            if next == 0 {
                return Ok(());
            }
            cursor = next;
        }
    }
}

#[async_trait]
impl UserStore for Sessions {
    fn name(&self) -> &StoreName {
        &self.name
    }

    async fn check(&self) -> BackendResult<()> {
        self.admin_name().await?;
        Ok(())
    }

    async fn linked_row(&self, link: &BackendLink) -> BackendResult<Option<BackendRow>> {
        Ok(Some(row(&link.row_id, &link.row_name, link.written.active)))
    }

    async fn row_with_id_of(&self, user: &BackendUser) -> BackendResult<Option<BackendRow>> {
        Ok(Some(row_of(user)))
    }

    async fn row_named(&self, name: &str) -> BackendResult<Option<BackendRow>> {
        let admin = self.admin_name().await?;
        let namesake = admin.filter(|admin| name_key(admin) == name_key(name));
        // Dotnify cannot disable its user.
        let active = true;
        Ok(namesake.map(|admin| row(ADMIN_KEY, &admin, active)))
    }

    async fn insert(&self, user: &BackendUser, _: Timestamp) -> BackendResult<BackendRow> {
        Ok(row_of(user))
    }

    async fn update(&self, row: &BackendRow, change: &UserChange<'_>) -> BackendResult<BackendRow> {
        if !change.to.active {
            self.remove_derived_sessions(change.seed, change.now)
                .await?;
            if row.id == ADMIN_KEY {
                self.remove_sessions_named(&row.name).await?;
            }
        }
        Ok(BackendRow {
            active: change.to.active,
            ..row.clone()
        })
    }

    async fn credential(
        &self,
        _: &BackendRow,
        request: &CredentialRequest<'_>,
    ) -> BackendResult<Secret> {
        let token = token(request.seed, minute(request.now));
        let session = json!({
            "username": request.user.username,
            "createdAt": request.now,
            "issuer": "doorward",
        });
        let mut set = cmd("SET");
        set.arg(session_key(&token))
            .arg(session.to_string())
            .arg("EX")
            .arg(CREDENTIAL_LIFE.as_secs());
        self.run::<()>(&set).await?;
        Ok(token)
    }
}

/// Removes those of the sessions at `keys` that Dotnify itself gave to the user `name`.
async fn remove_own_sessions(
    connection: &mut MultiplexedConnection,
    keys: &[Vec<u8>],
    name: &str,
) -> BackendResult<()> {
    let sessions: Vec<Option<Vec<u8>>> = cmd("MGET")
        .arg(keys)
        .query_async(connection)
        .await
        .map_err(failure)?;
    for (key, session) in keys.iter().zip(sessions) {
        if session.is_some_and(|session| is_dotnifys_own(&session, name)) {
            cmd("DEL")
                .arg(key)
                .exec_async(connection)
                .await
                .map_err(failure)?;
        }
    }
    Ok(())
}

/// A token is derived, not random, so that any node can find an account's sessions without an index
/// of them.
fn token(seed: &Secret, minute: i64) -> Secret {
    let key = hmac::Key::new(hmac::HMAC_SHA256, seed.expose().as_bytes());
    let tag = hmac::sign(&key, &minute.to_be_bytes());
    hex(tag.as_ref()).into()
}

fn minute(time: Timestamp) -> i64 {
    time.seconds() / 60
}

fn session_key(token: &Secret) -> String {
    format!("{SESSION_PREFIX}{}", token.expose())
}

/// A session of ours under that name is another account's, which took the name after a rename.
fn is_dotnifys_own(session: &[u8], name: &str) -> bool {
    let session: Value = parse_json(session).unwrap_or_default();
    session["username"] == name && session["issuer"].is_null()
}

fn username(record: &[u8]) -> Option<String> {
    let record: Value = parse_json(record).ok()?;
    record["username"].as_str().map(str::to_owned)
}

fn row_of(user: &BackendUser) -> BackendRow {
    row(&user.account.to_string(), &user.username, user.active)
}

fn row(id: &str, name: &str, active: bool) -> BackendRow {
    BackendRow {
        id: id.to_owned(),
        name: name.to_owned(),
        role: None,
        active,
        details: Value::Null,
    }
}

fn failure(error: RedisError) -> BackendError {
    if error.code() == Some("WRONGTYPE") {
        unknown_shape()
    } else {
        BackendError::Down(error.to_string())
    }
}

fn unknown_shape() -> BackendError {
    BackendError::UnknownShape(format!(
        "the key {ADMIN_KEY} does not hold JSON text with a username"
    ))
}
