//! Bounds the audit entries that the holder of a link can cause.

use std::collections::HashMap;
use std::net::IpAddr;

use parking_lot::Mutex;
use uuid::Uuid;

use crate::model::{HOUR, Timestamp, rate_limit_key};

const MOST_PER_LINK: usize = 60;
const MOST_PER_ADDRESS: usize = 5;

/// The openings that this process has recorded in each link's current hour.
#[derive(Default)]
pub(in crate::identity) struct Openings(Mutex<HashMap<Uuid, Hour>>);

struct Hour {
    ends_at: Timestamp,
    addresses: Vec<Option<IpAddr>>,
}

impl Openings {
    /// Takes one of the link's entries for this hour, if any is left for that address.
    pub fn take_entry(&self, link: Uuid, address: Option<IpAddr>, now: Timestamp) -> bool {
        let address = address.map(rate_limit_key);
        let mut hours = self.0.lock();
        hours.retain(|_, hour| now < hour.ends_at);
        let hour = hours.entry(link).or_insert_with(|| Hour {
            ends_at: now + HOUR,
            addresses: Vec::new(),
        });
        let from_address = hour.addresses.iter().filter(|seen| **seen == address);
        if from_address.count() == MOST_PER_ADDRESS || hour.addresses.len() == MOST_PER_LINK {
            return false;
        }
        hour.addresses.push(address);
        true
    }
}

#[test]
fn many_addresses_share_the_entries_of_one_link() {
    let openings = Openings::default();
    let start = Timestamp::from_seconds(1000);
    let take = |host: u8, now| openings.take_entry(Uuid::nil(), Some([10, 0, 0, host].into()), now);
    assert_eq!((0..200).filter(|host| take(*host, start)).count(), 60);
    assert!(openings.take_entry(Uuid::max(), None, start));
    assert!(take(0, start + HOUR));
}
