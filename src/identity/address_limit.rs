//! Limits sign-in attempts per client address, over a sliding minute.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;

use parking_lot::Mutex;

use super::{Error, Result};
use crate::model::{MINUTE, Timestamp, one_host};

/// Past this, new addresses share one count, so that a flood can neither grow the table nor flush it.
const MOST_ADDRESSES: usize = 50_000;

/// How a door counts. Doors that count alike share their count, so no door adds guesses to another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum AddressLimit {
    /// Ten failures.
    Failures,
}

impl AddressLimit {
    fn per_minute(self) -> usize {
        match self {
            Self::Failures => 10,
        }
    }
}

type Key = (AddressLimit, Option<IpAddr>);

pub(super) struct AddressCounts {
    per_minute: Option<usize>,
    times: Mutex<HashMap<Key, VecDeque<Timestamp>>>,
}

impl AddressCounts {
    pub fn new(per_minute: Option<usize>) -> Self {
        Self { per_minute, times: Mutex::default() }
    }

    /// Called before the costly part, and again under the write lock, where parallel guesses are judged one by one.
    pub fn check(&self, limit: AddressLimit, address: Option<IpAddr>, now: Timestamp) -> Result<()> {
        let times = self.times.lock();
        let Some(times) = times.get(&key(&times, limit, address)) else { return Ok(()) };
        let oldest_that_counts = times.len().checked_sub(self.per_minute.unwrap_or(limit.per_minute()));
        match oldest_that_counts.map(|index| times[index] + MINUTE) {
            Some(free_at) if now < free_at => Err(Error::Throttled(now.until(free_at))),
            _ => Ok(()),
        }
    }

    pub fn count(&self, limit: AddressLimit, address: Option<IpAddr>, now: Timestamp) {
        let mut all = self.times.lock();
        let key = key(&all, limit, address);
        let times = all.entry(key).or_default();
        while times.pop_front_if(|time| *time + MINUTE <= now).is_some() {}
        times.push_back(now);
    }

    pub fn prune(&self, now: Timestamp) {
        let mut all = self.times.lock();
        all.retain(|_, times| times.back().is_some_and(|last| now < *last + MINUTE));
        all.shrink_to_fit();
    }
}

fn key<T>(known: &HashMap<Key, T>, limit: AddressLimit, address: Option<IpAddr>) -> Key {
    let own = address.map(one_host);
    (limit, own.filter(|_| known.len() < MOST_ADDRESSES || known.contains_key(&(limit, own))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_addresses_neither_grows_the_table_nor_frees_a_throttled_one() {
        let (counts, limit, now) = (AddressCounts::new(Some(1)), AddressLimit::Failures, Timestamp(0));
        let address = |number: u32| Some(IpAddr::from(number.to_be_bytes()));
        (0..60_000).for_each(|number| counts.count(limit, address(number), now));
        assert_eq!(counts.times.lock().len(), MOST_ADDRESSES + 1);
        assert!(counts.check(limit, address(0), now).is_err());
        counts.prune(now + MINUTE);
        assert!(counts.times.lock().is_empty());
    }
}
