//! Password hashing on a few workers with a bounded queue, so that a flood can neither exhaust memory nor starve checks.

use std::sync::Arc;
use std::time::{Duration, Instant};

use argon2::{Algorithm, Argon2, Block, Params, PasswordHash, Version};
use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;
use parking_lot::Mutex;
use subtle::ConstantTimeEq;
use tokio::sync::Semaphore;

use super::foreign_hash::Foreign;
use crate::config::Passwords;
use crate::identity::{Error, Result};
use crate::model::{MOST_TYPED_BYTES, Secret, random};

const QUEUE_PER_WORKER: usize = 64;
const KEEP_MEMORY_FOR: Duration = Duration::from_secs(10);

type Memory = Vec<Block>;

pub(in crate::identity) struct Hasher {
    params: Params,
    queue: Semaphore,
    /// Strangers wait for this before they wait for a worker, so a known browser is never behind more than one round.
    turns: Semaphore,
    known_queue: Semaphore,
    workers: Arc<Semaphore>,
    /// Reusing a worker's memory saves a third of the time. Each comes with when it was last used.
    spare: Arc<Mutex<Vec<(Instant, Memory)>>>,
}

#[derive(PartialEq, Debug)]
pub(in crate::identity) enum Verdict {
    Wrong,
    /// With the hash that should replace an imported one.
    Right(Option<Secret>),
}

impl Hasher {
    pub fn new(config: &Passwords) -> Self {
        Self {
            params: Params::new(config.memory_kib, 3, 4, Some(32))
                .expect("the costs are constants within range"),
            queue: Semaphore::new(config.workers * QUEUE_PER_WORKER),
            turns: Semaphore::new(config.workers),
            known_queue: Semaphore::new(config.workers * 8),
            workers: Arc::new(Semaphore::new(config.workers)),
            spare: Arc::default(),
        }
    }

    pub async fn hash(&self, password: &Secret) -> Result<Secret> {
        let password = password.clone();
        self.run(false, move |params, memory| hash(&password, params, memory))
            .await?
            .ok_or(Error::Busy)
    }

    /// Always costs one hash of our own, so that time tells neither of a missing account nor of a cheap imported hash.
    pub async fn verify(
        &self,
        password: &Secret,
        stored: Option<&Secret>,
        is_known: bool,
    ) -> Result<Verdict> {
        // An overlong password is wrong unseen, and costs what a missing account does.
        let fits = password.expose().len() <= MOST_TYPED_BYTES;
        let password = if fits {
            password.clone()
        } else {
            Secret::default()
        };
        let stored = stored.filter(|_| fits).cloned().unwrap_or_default();
        self.run(is_known, move |params, memory| {
            let (matches, checked_all) = verify(&password, &stored, memory).unzip();
            let is_own = matches.is_some() && stored.expose().starts_with(&prefix(params));
            let own = (!is_own)
                .then(|| std::hint::black_box(hash(&password, params, memory)))
                .flatten();
            if matches == Some(true) {
                Verdict::Right(own.filter(|_| checked_all == Some(true)))
            } else {
                Verdict::Wrong
            }
        })
        .await
    }

    /// For an imported backup code.
    pub async fn matches(&self, code: &Secret, stored: &str) -> Result<bool> {
        if code.expose().len() > MOST_TYPED_BYTES {
            return Ok(false);
        }
        let (code, stored) = (code.clone(), Secret::from(stored));
        self.run(false, move |_, memory| {
            verify(&code, &stored, memory).is_some_and(|(matches, _)| matches)
        })
        .await
    }

    pub fn release_idle_memory(&self) {
        self.spare
            .lock()
            .retain(|(used, _)| used.elapsed() < KEEP_MEMORY_FOR);
    }

    async fn run<T: Send + 'static>(
        &self,
        is_known: bool,
        job: impl FnOnce(&Params, &mut Memory) -> T + Send + 'static,
    ) -> Result<T> {
        let _place = match self.known_queue.try_acquire().ok().filter(|_| is_known) {
            Some(place) => (place, None),
            None => (
                self.queue.try_acquire().map_err(|_| Error::Busy)?,
                self.turns.acquire().await.ok(),
            ),
        };
        let worker = self
            .workers
            .clone()
            .acquire_owned()
            .await
            .map_err(|_| Error::Busy)?;
        let (params, spare) = (self.params.clone(), self.spare.clone());
        let (done, result) = tokio::sync::oneshot::channel();
        let work = move || {
            give_way();
            let mut memory = spare
                .lock()
                .pop()
                .map(|(_, memory)| memory)
                .unwrap_or_default();
            let result = job(&params, &mut memory);
            spare.lock().push((Instant::now(), memory));
            // Held by the thread, not by the caller, who may go away while the hash runs.
            drop(worker);
            let _ = done.send(result);
        };
        std::thread::Builder::new()
            .name("hashing".into())
            .spawn(work)
            .map_err(|_| Error::Busy)?;
        result.await.map_err(|_| Error::Busy)
    }
}

/// Lets checks go first on a busy core. A thread cannot take its priority back, so each hash has a thread of its own.
fn give_way() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(6);
}

fn hash(password: &Secret, params: &Params, memory: &mut Memory) -> Option<Secret> {
    let salt = random::<16>();
    let output = argon2(Argon2::from(params), password, &salt, memory)?;
    let [salt, output] = [&salt[..], &output].map(|bytes| BASE64_STANDARD_NO_PAD.encode(bytes));
    Some(format!("{}{salt}${output}", prefix(params)).into())
}

fn prefix(params: &Params) -> String {
    format!(
        "$argon2id$v=19$m={},t={},p={}$",
        params.m_cost(),
        params.t_cost(),
        params.p_cost()
    )
}

/// Whether it matches, and whether all of it was looked at. `None` if the stored text is no hash that can be checked.
fn verify(password: &Secret, stored: &Secret, memory: &mut Memory) -> Option<(bool, bool)> {
    let (foreign, bytes) = (
        Foreign::parse(stored.expose()).ok()?,
        password.expose().as_bytes(),
    );
    Some((
        foreign
            .verify(bytes)
            .or_else(|| verify_argon2(password, stored, memory))?,
        foreign.checks_all_of(bytes),
    ))
}

fn verify_argon2(password: &Secret, stored: &Secret, memory: &mut Memory) -> Option<bool> {
    let stored = PasswordHash::new(stored.expose()).ok()?;
    let version = Version::try_from(stored.version.unwrap_or(16)).ok()?;
    let context = Argon2::new(
        Algorithm::try_from(stored.algorithm.as_str()).ok()?,
        version,
        Params::try_from(&stored).ok()?,
    );
    Some(
        argon2(context, password, &stored.salt?, memory)?
            .ct_eq(stored.hash?.as_bytes())
            .into(),
    )
}

fn argon2(
    context: Argon2<'_>,
    password: &Secret,
    salt: &[u8],
    memory: &mut Memory,
) -> Option<Vec<u8>> {
    if memory.len() < context.params().block_count() {
        *memory = vec![Block::default(); context.params().block_count()];
    }
    let mut output = vec![0; context.params().output_len()?];
    context
        .hash_password_into_with_memory(
            password.expose().as_bytes(),
            salt,
            &mut output,
            &mut memory[..],
        )
        .ok()?;
    Some(output)
}

#[cfg(test)]
mod tests {
    use argon2::PasswordVerifier;

    use super::*;
    use crate::config::{Config, Sources};

    fn hasher(memory_kib: Option<u32>) -> Hasher {
        let defaults = Config::load(Sources::default()).unwrap().passwords;
        Hasher::new(&Passwords {
            workers: 1,
            memory_kib: memory_kib.unwrap_or(defaults.memory_kib),
            ..defaults
        })
    }

    #[tokio::test]
    async fn a_new_hash_is_standard_argon2id_at_the_stated_cost() {
        let hasher = hasher(None);
        let hash = hasher.hash(&"pass word ".into()).await.unwrap();
        assert!(hash.expose().starts_with("$argon2id$v=19$m=65536,t=3,p=4$"));
        Argon2::default()
            .verify_password(b"pass word ", hash.expose())
            .unwrap();
        assert_eq!(
            hasher
                .verify(&"pass word ".into(), Some(&hash), false)
                .await
                .unwrap(),
            Verdict::Right(None)
        );
        assert_eq!(
            hasher
                .verify(&"pass word".into(), Some(&hash), false)
                .await
                .unwrap(),
            Verdict::Wrong
        );
    }

    #[tokio::test]
    async fn a_missing_unreadable_or_cheap_hash_costs_a_real_one() {
        for stored in [
            None,
            Some(Secret::from("")),
            Some("$argon2id$junk".into()),
            Some("{SHA}W6ph5Mm5Pz8GgiULbPgzG37mj9g=".into()),
        ] {
            let hasher = hasher(Some(64));
            assert_eq!(
                hasher
                    .verify(&"".into(), stored.as_ref(), false)
                    .await
                    .unwrap(),
                Verdict::Wrong
            );
            assert_eq!(hasher.spare.lock()[0].1.len(), 64);
        }
    }

    #[tokio::test]
    async fn an_overlong_password_or_code_is_never_compared() {
        let hasher = hasher(Some(64));
        let stored = Secret::from(bcrypt::hash("a".repeat(72), 4).unwrap());
        for (length, matches) in [(4096, true), (4097, false)] {
            let typed = Secret::from("a".repeat(length));
            assert_eq!(
                hasher.verify(&typed, Some(&stored), false).await.unwrap() != Verdict::Wrong,
                matches
            );
            assert_eq!(
                hasher.matches(&typed, stored.expose()).await.unwrap(),
                matches
            );
        }
    }

    #[tokio::test]
    async fn a_flood_is_refused_past_the_queue_and_uses_one_block_a_worker() {
        let (hasher, password) = (hasher(Some(64)), Secret::from("x"));
        let stalled = hasher.workers.acquire().await.unwrap();
        let mut flood = std::pin::pin!(futures_util::future::join_all(
            (0..100).map(|_| hasher.hash(&password))
        ));
        for _ in 0..10 {
            assert!(futures_util::poll!(&mut flood).is_pending());
            tokio::task::yield_now().await;
        }
        drop(stalled);
        assert_eq!(
            flood.await.iter().filter(|result| result.is_ok()).count(),
            QUEUE_PER_WORKER
        );
        assert_eq!(hasher.spare.lock().len(), 1);
    }
}
