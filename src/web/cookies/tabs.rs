//! A secret that ties a form or a flow to one browser, however many of its tabs begin at once.
//!
//! Tabs share the secret in one cookie. But tabs that begin before the browser has that cookie each
//! get a secret of their own, and overwrite each other's. So a new secret also goes into a spare
//! cookie with a name of its own. Spare cookies are small and short-lived, and the app's own
//! requests do not carry them.

use std::time::Duration;

use http::HeaderMap;

use crate::model::{DAY, Digest, HOUR, Origin, Secret, hex, random};
use crate::web::cookies::{self, Cookie};

/// This many stay within the 8 KiB that proxies commonly allow a header.
const MAX_SPARES: usize = 100;

/// Keeps the reply's headers small too.
const MAX_REMOVALS: usize = 16;

const SEED_BYTES: usize = 16;
const TAG_DIGITS: usize = 8;

#[derive(Clone, Copy)]
pub(crate) struct TabCookie {
    name: &'static str,
    life: Duration,
    spare_path: &'static str,
}

/// The secret for one reply.
pub(crate) struct TabSecret {
    cookie: TabCookie,
    pub secret: Secret,
    /// What a new secret was made from. The spare cookie holds this, at half the length.
    seed: Option<Secret>,
}

impl TabCookie {
    /// Its secret is the token of our forms.
    pub const FORM: Self = Self {
        name: cookies::FORM,
        life: DAY.saturating_mul(30),
        spare_path: "/_doorward",
    };

    /// Ties the two halves of a sign-in that leaves this host together.
    pub const FLOW: Self = Self {
        name: cookies::FLOW,
        life: HOUR,
        spare_path: "/_doorward",
    };

    /// For a flow that ends at a dialect's route.
    pub fn on_all_paths(self) -> Self {
        Self {
            spare_path: "/",
            ..self
        }
    }

    /// The secret that the browser's tabs share, or a new one.
    pub fn secret(self, request: &HeaderMap) -> TabSecret {
        if let Some(secret) = self.shared(request).next() {
            return TabSecret {
                cookie: self,
                secret,
                seed: None,
            };
        }
        let seed = hex(&random::<SEED_BYTES>());
        TabSecret {
            cookie: self,
            secret: secret_of(&seed),
            seed: Some(seed.into()),
        }
    }

    /// Every secret that the browser holds.
    pub fn held(self, request: &HeaderMap) -> Vec<Secret> {
        let spares = self.spares(request).map(|(_, seed)| secret_of(seed));
        let secrets = self.shared(request).chain(spares);
        secrets.take(2 * MAX_SPARES).collect()
    }

    fn shared(self, request: &HeaderMap) -> impl Iterator<Item = Secret> {
        cookies::values(request, self.name)
            .filter(|value| Secret::has_generated_form(value))
            .map(Secret::from)
    }

    /// The name and the seed of each spare cookie. Browsers send the oldest first.
    fn spares(self, request: &HeaderMap) -> impl Iterator<Item = (&str, &str)> {
        let pairs = cookies::pairs(request).map(cookies::split);
        pairs.filter_map(move |(name, seed)| {
            let name = str::from_utf8(name).ok()?;
            let seed = str::from_utf8(seed).ok()?;
            let tag = name.strip_prefix(self.name)?.strip_prefix('_')?;
            let is_spare = is_hex(tag, TAG_DIGITS) && is_hex(seed, 2 * SEED_BYTES);
            is_spare.then_some((name, seed))
        })
    }
}

impl TabSecret {
    /// Sets its cookies, and removes the oldest spare ones if the browser has too many.
    pub fn set(&self, origin: &Origin, request: &HeaderMap, reply: &mut HeaderMap) {
        let TabCookie {
            name,
            life,
            spare_path,
        } = self.cookie;
        let secret = self.secret.expose();
        Cookie::new(name, secret, life).set(origin, reply);
        if let Some(seed) = &self.seed {
            let spare_name = format!("{name}_{}", &secret[..TAG_DIGITS]);
            let spare = Cookie::new(&spare_name, seed.expose(), life.min(DAY));
            spare.at(spare_path).set(origin, reply);
        }
        let spares = self.cookie.spares(request).count();
        let excess = spares.saturating_sub(MAX_SPARES).min(MAX_REMOVALS);
        for (oldest, _) in self.cookie.spares(request).take(excess) {
            Cookie::removal(oldest).at(spare_path).set(origin, reply);
        }
    }
}

fn secret_of(seed: &str) -> Secret {
    Digest::of(seed).to_hex().into()
}

fn is_hex(text: &str, digits: usize) -> bool {
    text.len() == digits && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}
