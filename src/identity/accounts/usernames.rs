//! Which usernames people may choose. Upstreams identify people by name, so nobody may choose a
//! name that carries rights.

use std::sync::Arc;

use crate::identity::backends::Backends;
use crate::identity::policy::Policy;
use crate::identity::{Error, Result, names};
use crate::model::{hex, name_key, random};
use crate::store::Tx;

/// Decides which usernames people may choose for themselves.
pub(crate) struct Usernames {
    pub(in crate::identity) policy: Arc<Policy>,
    pub(in crate::identity) backends: Backends,
}

impl Usernames {
    /// The part of [`Self::free_name`] that comes before the write lock, since it asks other
    /// stores.
    pub async fn name_no_backend_has(&self, preferred: &str) -> Result<String> {
        let name = base_name(preferred);
        let is_taken = self.backends.has_name(&name, None).await?;
        if is_taken {
            Ok(with_suffix(&name))
        } else {
            Ok(name)
        }
    }

    /// `preferred`, or failing that something like it.
    pub async fn free_name(&self, tx: &mut Tx<'_>, preferred: &str) -> Result<String> {
        let preferred = base_name(preferred);
        let mut name = preferred.clone();
        while tx.account_named(&name).await?.is_some() || !self.may_choose(tx, &name, None).await? {
            name = with_suffix(&preferred);
        }
        Ok(name)
    }

    /// A former name, or one that a rule or a client mentions, may carry rights. A name in the form
    /// of an address is an error, unless it is the chooser's own verified address: apps would take
    /// them for its owner.
    pub async fn may_choose(
        &self,
        tx: &mut Tx<'_>,
        name: &str,
        own_address: Option<&str>,
    ) -> Result<bool> {
        let key = name_key(name);
        if key.contains('@') && own_address.is_none_or(|address| name_key(address) != key) {
            return Err(Error::invalid(
                "username",
                "A username with an @ must be your own verified email address.",
            ));
        }
        if self.policy.is_named_in_a_rule(&key) {
            return Ok(false);
        }
        let clients = tx.client_conditions().await?;
        if clients.iter().any(|client| client.users.contains(&key)) {
            return Ok(false);
        }
        let is_former_name = tx.is_former_name(name).await?;
        Ok(!is_former_name)
    }
}

/// A valid username that leaves room for a suffix. Of an address, it is the part before the @,
/// however that is spelt.
fn base_name(preferred: &str) -> String {
    let start: String = preferred
        .chars()
        .take(90)
        .take_while(|c| !is_at_sign(*c))
        .collect();
    names::username(&start).unwrap_or_else(|_| "user".into())
}

fn is_at_sign(c: char) -> bool {
    name_key(&c.to_string()).contains('@')
}

fn with_suffix(name: &str) -> String {
    format!("{name}_{}", hex(&random::<3>()))
}
