//! Limits sign-in attempts per client address, over a sliding minute.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::identity::secrets::keyring::Keyring;
use crate::identity::{Error, Result};
use crate::model::{Clock, MINUTE, Source, Timestamp, rate_limit_key};
use crate::store::Counters;

/// Past this, new addresses share one count, so that a flood can neither grow the table nor flush
/// it.
const MOST_ADDRESSES: usize = 50_000;

/// How a door counts. Doors that count alike share their count, so no door adds guesses to
/// another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum AddressLimit {
    /// Ten failures.
    Failures,
    /// Five attempts, whatever comes of them.
    Attempts,
    /// Eight failures since the last success: for each app, one count for its password and one for
    /// its codes.
    SharedPassword,
    SharedCode,
    /// Sixty beginnings of a sign-in that tests no secret, but costs a row and maybe a call to a
    /// provider.
    Beginnings,
    /// Sixty refused logout tokens. Any web page can make a browser post these, so they must not use
    /// up the allowance for passwords.
    LogoutTokens,
    /// Thirty clients that register themselves, or whose document is fetched.
    NewClients,
    /// Sixty devices that ask for a code.
    DeviceRequests,
    /// Ten wrong codes on the page that approves a device.
    UserCodes,
}

impl AddressLimit {
    /// Whether an attempt is counted when it begins. The other limits count failures only.
    fn counts_every_attempt(self) -> bool {
        matches!(
            self,
            Self::Attempts | Self::Beginnings | Self::NewClients | Self::DeviceRequests
        )
    }

    fn is_cleared_by_success(self) -> bool {
        matches!(self, Self::SharedPassword | Self::SharedCode)
    }

    fn per_minute(self, configured: Option<usize>) -> usize {
        match self {
            Self::Failures => configured.unwrap_or(10),
            Self::Attempts => configured.unwrap_or(5),
            Self::SharedPassword | Self::SharedCode => configured.unwrap_or(8),
            Self::Beginnings | Self::LogoutTokens | Self::DeviceRequests => {
                configured.unwrap_or(0).max(60)
            }
            Self::NewClients => 30,
            Self::UserCodes => 10,
        }
    }
}

/// How a guess ended.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Outcome {
    Success,
    Failure,
}

/// Whether a check that passes adds to the count.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    CheckOnly,
    CheckAndCount,
}

/// Which of an address's counts is meant.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Counter {
    limit: AddressLimit,
    /// Empty unless a success clears the count, which it must not do for another app's secret.
    app: String,
}

impl Counter {
    fn of(limit: AddressLimit, source: &Source) -> Self {
        let app = if limit.is_cleared_by_success() {
            source.app.clone()
        } else {
            String::new()
        };
        Self { limit, app }
    }
}

/// Counts attempts for each client address.
pub(crate) struct AddressLimits {
    pub(in crate::identity) clock: Arc<dyn Clock>,
    pub(in crate::identity) keyring: Arc<Keyring>,
    pub(in crate::identity) addresses: AddressCounts,
}

impl AddressLimits {
    /// Comes before the costly part of whatever tests a secret or sends mail.
    pub async fn throttle(&self, limit: AddressLimit, source: &Source) -> Result<()> {
        let mode = if limit.counts_every_attempt() {
            Mode::CheckAndCount
        } else {
            Mode::CheckOnly
        };
        self.check_address(limit, source, mode).await
    }

    /// Comes under the write lock, where parallel guesses are counted one by one.
    pub async fn record_outcome(
        &self,
        limit: AddressLimit,
        source: &Source,
        outcome: Outcome,
    ) -> Result<()> {
        if limit.counts_every_attempt() {
            return Ok(());
        }
        if let Some(shared) = &self.addresses.shared {
            shared.refuse_if_failing()?;
        }
        let mode = match outcome {
            Outcome::Success => Mode::CheckOnly,
            Outcome::Failure => Mode::CheckAndCount,
        };
        self.check_address(limit, source, mode).await?;
        if outcome == Outcome::Success && limit.is_cleared_by_success() {
            self.clear(limit, source).await?;
        }
        Ok(())
    }

    async fn check_address(&self, limit: AddressLimit, source: &Source, mode: Mode) -> Result<()> {
        let now = self.clock.now();
        let counts = &self.addresses;
        let Some(shared) = &counts.shared else {
            return counts.check(&Counter::of(limit, source), source.address, now, mode);
        };
        let key = self.shared_key(limit, source);
        let per_minute = limit.per_minute(counts.per_minute);
        let should_count = mode == Mode::CheckAndCount;
        match shared.check(&key, per_minute, now, should_count).await? {
            Some(oldest) => Err(Error::Throttled(now.until(oldest + MINUTE))),
            None => Ok(()),
        }
    }

    async fn clear(&self, limit: AddressLimit, source: &Source) -> Result<()> {
        if let Some(shared) = &self.addresses.shared {
            shared.clear(&self.shared_key(limit, source)).await?;
        } else {
            let key = (
                Counter::of(limit, source),
                source.address.map(rate_limit_key),
            );
            self.addresses.times.lock().remove(&key);
        }
        Ok(())
    }

    /// Keyed, so that Redis holds no addresses, and installs that share one do not meet.
    fn shared_key(&self, limit: AddressLimit, source: &Source) -> String {
        let Counter { limit, app } = Counter::of(limit, source);
        let name = format!("{limit:?} {:?}{app}", source.address.map(rate_limit_key));
        format!("doorward:{}", self.keyring.mac("address", &name).expose())
    }

    pub(in crate::identity) fn prune(&self) {
        self.addresses.prune(self.clock.now());
    }
}

type Key = (Counter, Option<IpAddr>);

/// The times of each address's attempts in the last minute.
pub(in crate::identity) struct AddressCounts {
    per_minute: Option<usize>,
    /// With Redis, the counts are there and not in `times`.
    shared: Option<Counters>,
    times: Mutex<HashMap<Key, VecDeque<Timestamp>>>,
}

impl AddressCounts {
    pub fn new(per_minute: Option<usize>, shared: Option<Counters>) -> Self {
        Self {
            per_minute,
            shared,
            times: Mutex::default(),
        }
    }

    /// Refuses an address that has used up its minute. Otherwise it is counted, if `mode` says so.
    fn check(
        &self,
        counter: &Counter,
        address: Option<IpAddr>,
        now: Timestamp,
        mode: Mode,
    ) -> Result<()> {
        let mut all = self.times.lock();
        let key = table_key(&all, counter, address);
        if let Some(times) = all.get_mut(&key) {
            while times.pop_front_if(|time| *time + MINUTE <= now).is_some() {}
            if times.len() >= counter.limit.per_minute(self.per_minute) {
                return Err(Error::Throttled(now.until(times[0] + MINUTE)));
            }
        }
        if mode == Mode::CheckAndCount {
            all.entry(key).or_default().push_back(now);
        }
        Ok(())
    }

    pub fn prune(&self, now: Timestamp) {
        let mut all = self.times.lock();
        all.retain(|_, times| times.back().is_some_and(|last| now < *last + MINUTE));
        all.shrink_to_fit();
    }
}

/// An address that the table has no room for gets the key that all such addresses share.
fn table_key<T>(table: &HashMap<Key, T>, counter: &Counter, address: Option<IpAddr>) -> Key {
    let own_key = (counter.clone(), address.map(rate_limit_key));
    if table.len() < MOST_ADDRESSES || table.contains_key(&own_key) {
        own_key
    } else {
        (counter.clone(), None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_addresses_neither_grows_the_table_nor_frees_a_throttled_one() {
        let counts = AddressCounts::new(Some(1), None);
        let counter = Counter::of(AddressLimit::Failures, &Source::default());
        let now = Timestamp(0);
        let address = |number: u32| Some(IpAddr::from(number.to_be_bytes()));
        for number in 0..60_000 {
            let _ = counts.check(&counter, address(number), now, Mode::CheckAndCount);
        }
        assert_eq!(counts.times.lock().len(), MOST_ADDRESSES + 1);
        let first_again = counts.check(&counter, address(0), now, Mode::CheckOnly);
        assert!(first_again.is_err());
        counts.prune(now + MINUTE);
        assert!(counts.times.lock().is_empty());
    }
}
