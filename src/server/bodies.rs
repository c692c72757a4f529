//! Reads the bodies of Doorward's own routes, which all share one budget of memory.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::RETRY_AFTER;
use http::{HeaderValue, StatusCode};
use http_body::Body as _;
use http_body_util::BodyExt;
use parking_lot::Mutex;

use crate::model::rate_limit_key;
use crate::web::reply;

const BYTES_PER_BODY: usize = 1 << 20;
const BYTES_IN_ALL: usize = 32 << 20;
const BYTES_PER_HOST: usize = 4 << 20;

/// The second half of the budget goes out in shares of this size. Each is enough to sign in, and it
/// takes hundreds of addresses to use them all.
const RESERVED_SHARE: usize = 32 << 10;

#[derive(Clone, Default)]
pub(super) struct BodyBudget(Arc<Mutex<Used>>);

#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum BodyError {
    #[error("The request's body is over 1 MiB.")]
    TooLarge,
    #[error("The request's body broke off.")]
    BrokeOff,
    #[error("The request's body took too long to arrive.")]
    TooSlow,
    #[error("Too many request bodies are arriving at once. Try again in a moment.")]
    OverBudget,
}

#[derive(Default)]
struct Used {
    in_all: usize,
    by_host: HashMap<IpAddr, usize>,
}

/// Counts against the budget until it is dropped.
struct Buffer {
    bytes: Vec<u8>,
    charged: usize,
    host: IpAddr,
    budget: BodyBudget,
}

impl BodyBudget {
    /// The body stays charged for as long as anyone holds it.
    pub async fn read(
        &self,
        body: Body,
        client: IpAddr,
        time_limit: Duration,
    ) -> Result<Bytes, BodyError> {
        if body.size_hint().lower() > BYTES_PER_BODY as u64 {
            return Err(BodyError::TooLarge);
        }
        let buffer = Buffer {
            bytes: Vec::new(),
            charged: 0,
            host: rate_limit_key(client),
            budget: self.clone(),
        };
        let Ok(filled) = tokio::time::timeout(time_limit, buffer.fill(body)).await else {
            return Err(BodyError::TooSlow);
        };
        filled.map(Bytes::from_owner)
    }

    fn charge(&self, host: IpAddr, bytes: usize) -> Result<(), BodyError> {
        let mut used = self.0.lock();
        let in_all = used.in_all + bytes;
        let of_host = used.by_host.get(&host).unwrap_or(&0) + bytes;
        let share = if in_all <= BYTES_IN_ALL / 2 {
            BYTES_PER_HOST
        } else {
            RESERVED_SHARE
        };
        if in_all > BYTES_IN_ALL || of_host > share {
            return Err(BodyError::OverBudget);
        }
        used.in_all = in_all;
        used.by_host.insert(host, of_host);
        Ok(())
    }

    fn refund(&self, host: IpAddr, bytes: usize) {
        let mut used = self.0.lock();
        used.in_all -= bytes;
        if let Some(of_host) = used.by_host.remove(&host)
            && of_host > bytes
        {
            used.by_host.insert(host, of_host - bytes);
        }
    }
}

impl Buffer {
    /// Copies each piece, since a small one can keep a connection's large read buffer alive.
    async fn fill(mut self, mut body: Body) -> Result<Self, BodyError> {
        let announced = body
            .size_hint()
            .exact()
            .map_or(BYTES_PER_BODY, |length| length as usize);
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|_| BodyError::BrokeOff)?;
            if let Some(piece) = frame.data_ref() {
                self.make_room(piece.len(), announced)?;
                self.bytes.extend_from_slice(piece);
            }
        }
        Ok(self)
    }

    /// Grows with what has arrived, so that announcing a large body takes nothing from others.
    fn make_room(&mut self, more: usize, announced: usize) -> Result<(), BodyError> {
        let needed = self.bytes.len() + more;
        if needed > BYTES_PER_BODY {
            return Err(BodyError::TooLarge);
        }
        if needed > self.charged {
            let capacity = needed.next_power_of_two().min(announced).max(needed);
            self.budget.charge(self.host, capacity - self.charged)?;
            self.charged = capacity;
            self.bytes.reserve_exact(capacity - self.bytes.len());
        }
        Ok(())
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.charged > 0 {
            self.budget.refund(self.host, self.charged);
        }
    }
}

impl IntoResponse for BodyError {
    fn into_response(self) -> Response {
        let status = match self {
            Self::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::BrokeOff => StatusCode::BAD_REQUEST,
            Self::TooSlow => StatusCode::REQUEST_TIMEOUT,
            Self::OverBudget => StatusCode::SERVICE_UNAVAILABLE,
        };
        let mut response = reply::json_error(status, &self.to_string());
        if self == Self::OverBudget {
            response
                .headers_mut()
                .insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn read(budget: &BodyBudget, client: &str, bytes: usize) -> Result<Bytes, BodyError> {
        let body = Body::from(vec![0; bytes]);
        let client = client.parse().unwrap();
        budget.read(body, client, Duration::from_secs(60)).await
    }

    #[tokio::test]
    async fn a_host_has_its_share_until_its_bodies_are_dropped() {
        let budget = BodyBudget::default();
        let mut held = Vec::new();
        for number in 1..=4 {
            let body = read(&budget, &format!("2001:db8::{number}"), 1 << 20).await;
            held.push(body.unwrap());
        }
        let over_share = read(&budget, "2001:db8::5", 1).await;
        assert_eq!(over_share, Err(BodyError::OverBudget));
        assert!(read(&budget, "2001:db8::5", 0).await.is_ok());
        assert!(read(&budget, "2001:db8:1::1", 1 << 20).await.is_ok());
        held.clear();
        assert!(read(&budget, "2001:db8::5", 1 << 20).await.is_ok());
        let used = budget.0.lock();
        assert_eq!((used.in_all, used.by_host.len()), (0, 0));
    }

    #[tokio::test]
    async fn large_bodies_get_half_of_the_budget_and_small_ones_the_rest() {
        let budget = BodyBudget::default();
        let mut held = Vec::new();
        for number in 0..40 {
            let body = read(&budget, &format!("192.0.2.{number}"), 1 << 20).await;
            held.extend(body.ok());
        }
        assert_eq!(held.len(), 16);
        for number in 0..600 {
            let body = read(&budget, &format!("2001:db8:{number}::1"), 32 << 10).await;
            held.extend(body.ok());
        }
        assert_eq!(held.len(), 16 + 512);
    }
}
