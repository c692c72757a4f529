//! The mark of a browser that has signed in to an account. It opens nothing, but has a count of
//! failures of its own.
//!
//! A new mark is five new guesses, so only someone who has just given or chosen the password gets
//! one.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::identity::secrets::keyring::Keyring;
use crate::model::{Account, Secret, hex, random};

/// The browser that a request comes from.
#[derive(Default)]
pub(crate) struct Device {
    pub mark: Option<String>,
    /// Set when the request has voided the account's marks, this browser's among them.
    renewed: Mutex<Option<Secret>>,
}

impl Device {
    pub fn new(mark: Option<&str>) -> Self {
        Self {
            mark: mark.map(str::to_owned),
            ..Self::default()
        }
    }

    /// The mark that the reply must set.
    pub fn take_renewed_mark(&self) -> Option<Secret> {
        self.renewed.lock().take()
    }
}

/// What a browser that was not known gets for a change that voids the account's marks.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::identity) enum IfUnknown {
    NewMark,
    Nothing,
}

/// Makes and recognises the marks of known browsers.
pub(crate) struct Devices {
    pub(in crate::identity) keyring: Arc<Keyring>,
}

impl Devices {
    /// Keeps the browser known across a change that it made itself. Its count of failures goes with
    /// it.
    pub fn renew_mark(
        &self,
        device: &Device,
        before: &Account,
        after: &Account,
        unknown: IfUnknown,
    ) {
        if before.token_version == after.token_version {
            return;
        }
        let known = device
            .mark
            .as_deref()
            .and_then(|mark| self.known_device(before, mark));
        let id = match (known, unknown) {
            (Some(id), _) => Some(id.to_owned()),
            (None, IfUnknown::NewMark) => Some(new_device_id()),
            (None, IfUnknown::Nothing) => None,
        };
        *device.renewed.lock() = id.map(|id| self.device_mark(after, &id));
    }

    /// The browser's id, if the mark is a valid one of this account.
    pub fn known_device<'a>(&self, account: &Account, mark: &'a str) -> Option<&'a str> {
        let (id, mac) = mark.split_once('.')?;
        (self.device_mac(account, id) == mac.into()).then_some(id)
    }

    pub fn device_mark(&self, account: &Account, id: &str) -> Secret {
        format!("{id}.{}", self.device_mac(account, id).expose()).into()
    }

    fn device_mac(&self, account: &Account, id: &str) -> Secret {
        let text = format!("{} {} {id}", account.id, account.token_version);
        self.keyring.mac("device", &text)
    }
}

pub(super) fn new_device_id() -> String {
    hex(&random::<16>())
}
