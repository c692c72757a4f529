//! One connection to a directory: TLS, binds and searches. Referrals are never followed.

use std::net::Ipv6Addr;
use std::sync::Arc;

use ldap3::{
    Ldap, LdapConnAsync, LdapConnSettings, LdapError, LdapResult, Scope, SearchOptions, StdStream,
};
use tokio_util::task::AbortOnDropHandle;
use url::Url;

use super::entry::Entry;
use crate::outside::dial::{self, Cause, Failure, Reach, Result};
use crate::outside::tls;

const SUCCESS: u32 = 0;
const TIME_LIMIT_EXCEEDED: u32 = 3;
const SIZE_LIMIT_EXCEEDED: u32 = 4;
const STRONGER_AUTH_REQUIRED: u32 = 8;
const REFERRAL: u32 = 10;
const CONFIDENTIALITY_REQUIRED: u32 = 13;
const NO_SUCH_OBJECT: u32 = 32;
const INVALID_DN_SYNTAX: u32 = 34;
const INAPPROPRIATE_AUTHENTICATION: u32 = 48;
const INVALID_CREDENTIALS: u32 = 49;
const BUSY: u32 = 51;
const UNAVAILABLE: u32 = 52;
const OTHER: u32 = 80;

pub(super) const ANYTHING: &str = "(objectClass=*)";
pub(super) const NO_ATTRIBUTES: &[&str] = &["1.1"];

pub(super) struct Connection {
    ldap: Ldap,
    /// The task that runs the connection. Dropping it closes the connection.
    _driver: AbortOnDropHandle<ldap3::result::Result<()>>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Transport {
    Plain,
    StartTls,
    Tls,
}

/// What a directory says of a name and a password. Any other answer is a [`Failure`].
pub(super) enum Bind {
    Accepted,
    Refused(LdapResult),
}

struct Reply {
    entries: Vec<Entry>,
    /// `None` if the server sent more than it was asked for, and was not heard out.
    result: Option<LdapResult>,
}

impl Connection {
    /// Nothing is sent before TLS is up.
    pub async fn open(
        mut url: Url,
        transport: Transport,
        authorities: Option<&str>,
        reach: Reach<'_>,
    ) -> Result<Self> {
        let encrypted = transport != Transport::Plain;
        let default_port = if transport == Transport::Tls {
            636
        } else {
            389
        };
        let stream = dial::connect(&url, default_port, encrypted, reach).await?;
        let stream = stream
            .into_std()
            .map_err(|error| Cause::Unreachable.because(error))?;
        let mut options = LdapConnSettings::new()
            .set_std_stream(StdStream::Tcp(stream))
            .set_starttls(transport == Transport::StartTls);
        if encrypted {
            options = options.set_config(tls_config(&mut url, authorities)?);
        }
        let (connection, ldap) = LdapConnAsync::from_url_with_settings(options, &url)
            .await
            .map_err(|error| Cause::Tls.because(error))?;
        Ok(Self {
            ldap,
            _driver: AbortOnDropHandle::new(tokio::spawn(connection.drive())),
        })
    }

    pub async fn bind(&mut self, dn: &str, password: &str) -> Result<Bind> {
        let result = self.ldap.simple_bind(dn, password).await;
        let result = result.map_err(connection_failed)?;
        match result.rc {
            SUCCESS => Ok(Bind::Accepted),
            // The last three are said of an entry without a password, or of none at all.
            INVALID_CREDENTIALS
            | INAPPROPRIATE_AUTHENTICATION
            | NO_SUCH_OBJECT
            | INVALID_DN_SYNTAX => Ok(Bind::Refused(result)),
            STRONGER_AUTH_REQUIRED | CONFIDENTIALITY_REQUIRED => Err(Cause::Tls.because(format!(
                "the directory takes a bind only over TLS, or a stronger TLS: {result}"
            ))),
            _ => Err(Cause::Unreachable.because(format!("the bind failed: {result}"))),
        }
    }

    /// The entry at `dn`, if it is there and matches the filter.
    pub async fn read(&mut self, dn: &str, filter: &str, wanted: &[&str]) -> Result<Option<Entry>> {
        let mut reply = self.ask(dn, Scope::Base, filter, wanted, 1).await?;
        match reply.result {
            Some(result) if ![SUCCESS, NO_SUCH_OBJECT, REFERRAL].contains(&result.rc) => {
                Err(search_failed(dn, &result))
            }
            _ => Ok(reply.entries.pop()),
        }
    }

    /// Some servers show no entry for their base, but all refuse a base that they do not have.
    pub async fn read_base(&mut self, base: &str) -> Result<()> {
        let reply = self
            .ask(base, Scope::Base, ANYTHING, NO_ATTRIBUTES, 1)
            .await?;
        match reply.result {
            Some(result) if result.rc != SUCCESS => Err(search_failed(base, &result)),
            _ => Ok(()),
        }
    }

    /// `None` unless exactly one entry matches.
    pub async fn search_one(
        &mut self,
        base: &str,
        filter: &str,
        wanted: &[&str],
    ) -> Result<Option<Entry>> {
        let mut reply = self.ask(base, Scope::Subtree, filter, wanted, 2).await?;
        match reply.result {
            _ if reply.entries.len() > 1 => Ok(None),
            // A server's own limit must not make one of several matches look like the only one.
            Some(result) if result.rc != SUCCESS => Err(search_failed(base, &result)),
            _ => Ok(reply.entries.pop()),
        }
    }

    /// The DNs of the entries that match, or of as many as `most` and the server's limit allow.
    pub async fn search_dns(
        &mut self,
        base: &str,
        filter: &str,
        most: usize,
    ) -> Result<Vec<String>> {
        let reply = self
            .ask(base, Scope::Subtree, filter, &["cn"], most)
            .await?;
        match reply.result {
            Some(result) if result.rc == SUCCESS => {}
            Some(result) if result.rc != SIZE_LIMIT_EXCEEDED => {
                return Err(search_failed(base, &result));
            }
            _ => {
                let count = reply.entries.len();
                tracing::warn!("a search of the directory was cut off after {count} entries");
            }
        }
        Ok(reply.entries.into_iter().map(|entry| entry.dn).collect())
    }

    async fn ask(
        &mut self,
        base: &str,
        scope: Scope,
        filter: &str,
        wanted: &[&str],
        most: usize,
    ) -> Result<Reply> {
        let options = SearchOptions::new().sizelimit(most as i32);
        let mut stream = self
            .ldap
            .with_search_options(options)
            .streaming_search(base, scope, filter, wanted.to_vec())
            .await
            .map_err(connection_failed)?;
        let mut entries = Vec::new();
        while let Some(result) = stream.next().await.map_err(connection_failed)? {
            if !result.is_ref() && !result.is_intermediate() {
                entries.push(Entry::read(result)?);
            }
            if entries.len() > most {
                return Ok(Reply {
                    entries,
                    result: None,
                });
            }
        }
        let result = Some(stream.finish().await);
        Ok(Reply { entries, result })
    }
}

/// ldap3 takes the server's name from the URL, and chokes on the brackets of an IPv6 address. So
/// it gets a stand-in, which is never dialled, while the certificate is held to the real address.
fn tls_config(url: &mut Url, authorities: Option<&str>) -> Result<Arc<rustls::ClientConfig>> {
    let config = match dial::host(url).parse::<Ipv6Addr>() {
        Ok(address) => {
            url.set_host(Some("127.0.0.1"))
                .map_err(|error| Cause::Tls.because(error))?;
            tls::client_of(address.into(), authorities)
        }
        Err(_) => tls::client(authorities),
    };
    config.map(Arc::new).map_err(|why| Cause::Tls.because(why))
}

fn search_failed(base: &str, result: &LdapResult) -> Failure {
    let cause = match result.rc {
        TIME_LIMIT_EXCEEDED | BUSY | UNAVAILABLE | OTHER => Cause::Unreachable,
        _ => Cause::Nonsense,
    };
    cause.because(format!("the search of {base} failed: {result}"))
}

fn connection_failed(error: LdapError) -> Failure {
    Cause::Unreachable.because(error)
}
