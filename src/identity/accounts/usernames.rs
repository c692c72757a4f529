//! Names are identity to upstreams, so people may not choose one that carries rights.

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
    /// The part of [`Self::free_name`] that comes before the write lock, since it asks other stores.
    pub async fn name_no_backend_has(&self, wish: &str) -> Result<String> {
        let wish = wished_name(wish);
        let is_taken = self.backends.has_name(&wish, None).await?;
        Ok(if is_taken { with_suffix(&wish) } else { wish })
    }

    /// `wish`, or failing that something like it.
    pub async fn free_name(&self, tx: &mut Tx<'_>, wish: &str) -> Result<String> {
        let wish = wished_name(wish);
        let mut name = wish.clone();
        while tx.account_named(&name).await?.is_some() || !self.may_choose(tx, &name, None).await? {
            name = with_suffix(&wish);
        }
        Ok(name)
    }

    /// A former name, or one that a rule mentions, may carry rights. One in the form of an address is an error, unless
    /// it is the chooser's own verified address: apps would take them for its owner.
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
        let in_rule = self.policy.is_named_in_a_rule(&key);
        Ok(!in_rule && !tx.is_former_name(name).await?)
    }
}

/// A valid username that leaves room for a suffix. Of an address, it is the part before the @, however that is spelt.
fn wished_name(wish: &str) -> String {
    let is_at_sign = |c: &char| name_key(&c.to_string()).contains('@');
    let start: String = wish
        .chars()
        .take(90)
        .take_while(|c| !is_at_sign(c))
        .collect();
    names::username(&start).unwrap_or_else(|_| "user".into())
}

fn with_suffix(name: &str) -> String {
    format!("{name}_{}", hex(&random::<3>()))
}
