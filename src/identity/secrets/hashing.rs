//! Password hashing on a few workers with a bounded queue, so that a flood can neither exhaust
//! memory nor starve checks.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use argon2::{Algorithm, Argon2, Block, Params, PasswordHash, Version};
use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;
use parking_lot::Mutex;
use subtle::ConstantTimeEq;
use tokio::sync::{Semaphore, oneshot};

use super::foreign_hash::Foreign;
use crate::config::Passwords;
use crate::identity::{Error, Result};
use crate::model::{MOST_TYPED_BYTES, Secret, composed_password, password_spellings, random};

const QUEUE_PER_WORKER: usize = 64;
const KNOWN_QUEUE_PER_WORKER: usize = 8;
const KEEP_MEMORY_FOR: Duration = Duration::from_secs(10);

type Memory = Vec<Block>;

/// Makes and verifies password hashes.
pub(in crate::identity) struct Hasher {
    params: Params,
    queue: Semaphore,
    /// Strangers wait for this before they wait for a worker, so a known browser is never behind
    /// more than one round.
    turns: Semaphore,
    /// The queue of known browsers, which need no turn.
    known_queue: Semaphore,
    workers: Arc<Semaphore>,
    /// Reusing a worker's memory saves a third of the time. Each comes with when it was last used.
    spare: Arc<Mutex<Vec<(Instant, Memory)>>>,
}

/// Which queue a hash waits in.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::identity) enum Priority {
    Normal,
    /// The browser has signed in to this account before.
    KnownDevice,
}

/// Whether a password was right.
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
            known_queue: Semaphore::new(config.workers * KNOWN_QUEUE_PER_WORKER),
            workers: Arc::new(Semaphore::new(config.workers)),
            spare: Arc::default(),
        }
    }

    pub async fn hash(&self, password: &Secret) -> Result<Secret> {
        let password = password.clone();
        let job = move |params: &Params, memory: &mut Memory| new_hash(&password, params, memory);
        let hash = self.run(Priority::Normal, job).await?;
        hash.ok_or(Error::Busy)
    }

    /// Always costs one hash of our own for each spelling of what was typed, so that timing reveals
    /// neither a missing account, nor a cheap imported hash, nor a right password.
    pub async fn verify(
        &self,
        password: &Secret,
        stored: Option<&Secret>,
        priority: Priority,
    ) -> Result<Verdict> {
        // An overlong password is wrong unseen, and costs what a missing account does.
        let mut typed = Secret::default();
        let mut stored_hash = Secret::default();
        if password.expose().len() <= MOST_TYPED_BYTES {
            typed = password.clone();
            stored_hash = stored.cloned().unwrap_or_default();
        }
        self.run(priority, move |params, memory| {
            verify_each_spelling(&typed, |spelling| {
                verify_at_full_cost(spelling, &stored_hash, params, memory)
            })
        })
        .await
    }

    /// For an imported backup code.
    pub async fn matches(&self, code: &Secret, stored: &str) -> Result<bool> {
        if code.expose().len() > MOST_TYPED_BYTES {
            return Ok(false);
        }
        let code = code.clone();
        let stored = Secret::from(stored);
        self.run(Priority::Normal, move |_, memory| {
            compare(&code, &stored, memory).is_some_and(|comparison| comparison.matches)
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
        priority: Priority,
        job: impl FnOnce(&Params, &mut Memory) -> T + Send + 'static,
    ) -> Result<T> {
        // A known browser that finds its own queue full waits with everyone else.
        let known_slot = match priority {
            Priority::KnownDevice => self.known_queue.try_acquire().ok(),
            Priority::Normal => None,
        };
        let _permits = match known_slot {
            Some(slot) => (slot, None),
            None => {
                let slot = self.queue.try_acquire().map_err(|_| Error::Busy)?;
                let turn = self.turns.acquire().await.ok();
                (slot, turn)
            }
        };
        let workers = self.workers.clone();
        let worker = workers.acquire_owned().await.map_err(|_| Error::Busy)?;

        let params = self.params.clone();
        let spare = self.spare.clone();
        let (sender, receiver) = oneshot::channel();
        let work = move || {
            lower_thread_priority();
            let reused = spare.lock().pop();
            let mut memory = reused.map(|(_, memory)| memory).unwrap_or_default();
            let result = job(&params, &mut memory);
            spare.lock().push((Instant::now(), memory));
            // Held by the thread, not by the caller, who may go away while the hash runs.
            drop(worker);
            let _ = sender.send(result);
        };
        thread::Builder::new()
            .name("hashing".into())
            .spawn(work)
            .map_err(|_| Error::Busy)?;
        receiver.await.map_err(|_| Error::Busy)
    }
}

/// Lets checks go first on a busy core. A thread cannot take its priority back, so each hash has a
/// thread of its own.
fn lower_thread_priority() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(6);
}

fn new_hash(password: &Secret, params: &Params, memory: &mut Memory) -> Option<Secret> {
    let salt = random::<16>();
    let composed = composed_password(password.expose());
    let output = argon2(Argon2::from(params), &composed, &salt, memory)?;
    let salt = BASE64_STANDARD_NO_PAD.encode(salt);
    let output = BASE64_STANDARD_NO_PAD.encode(output);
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

/// Goes on after a match, or the time that a locked account takes would show a right password.
fn verify_each_spelling(typed: &Secret, mut verify: impl FnMut(&Secret) -> Verdict) -> Verdict {
    let mut verdict = Verdict::Wrong;
    for spelling in password_spellings(typed.expose()) {
        let of_spelling = verify(&spelling);
        if verdict == Verdict::Wrong {
            verdict = of_spelling;
        }
    }
    verdict
}

/// Unless the stored hash is one of our own, one of our own is computed too. It hides how cheap the
/// stored hash was, and replaces that hash if the password is right.
fn verify_at_full_cost(
    password: &Secret,
    stored: &Secret,
    params: &Params,
    memory: &mut Memory,
) -> Verdict {
    let comparison = compare(password, stored, memory);
    let is_own = comparison.is_some() && stored.expose().starts_with(&prefix(params));
    let replacement = if is_own {
        None
    } else {
        std::hint::black_box(new_hash(password, params, memory))
    };
    match comparison {
        Some(comparison) if comparison.matches && comparison.checked_all => {
            Verdict::Right(replacement)
        }
        Some(comparison) if comparison.matches => Verdict::Right(None),
        _ => Verdict::Wrong,
    }
}

struct Comparison {
    matches: bool,
    /// Whether the hash covers every byte of the password.
    checked_all: bool,
}

/// `None` if the stored text is no hash that can be checked.
fn compare(password: &Secret, stored: &Secret, memory: &mut Memory) -> Option<Comparison> {
    let foreign = Foreign::parse(stored.expose()).ok()?;
    let bytes = password.expose().as_bytes();
    let matches = foreign
        .verify(bytes)
        .or_else(|| verify_argon2(password, stored, memory))?;
    Some(Comparison {
        matches,
        checked_all: foreign.checks_all_of(bytes),
    })
}

fn verify_argon2(password: &Secret, stored: &Secret, memory: &mut Memory) -> Option<bool> {
    let stored = PasswordHash::new(stored.expose()).ok()?;
    let version = Version::try_from(stored.version.unwrap_or(16)).ok()?;
    let algorithm = Algorithm::try_from(stored.algorithm.as_str()).ok()?;
    let params = Params::try_from(&stored).ok()?;
    let context = Argon2::new(algorithm, version, params);
    let output = argon2(context, password, &stored.salt?, memory)?;
    Some(output.ct_eq(stored.hash?.as_bytes()).into())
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

    async fn verdict(hasher: &Hasher, typed: &str, stored: Option<&Secret>) -> Verdict {
        let typed = Secret::from(typed);
        let verdict = hasher.verify(&typed, stored, Priority::Normal).await;
        verdict.unwrap()
    }

    #[tokio::test]
    async fn a_new_hash_is_standard_argon2id_at_the_stated_cost() {
        let hasher = hasher(None);
        let hash = hasher.hash(&"pass word ".into()).await.unwrap();
        assert!(hash.expose().starts_with("$argon2id$v=19$m=65536,t=3,p=4$"));
        Argon2::default()
            .verify_password(b"pass word ", hash.expose())
            .unwrap();
        let exact = verdict(&hasher, "pass word ", Some(&hash)).await;
        assert_eq!(exact, Verdict::Right(None));
        let trimmed = verdict(&hasher, "pass word", Some(&hash)).await;
        assert_eq!(trimmed, Verdict::Wrong);
    }

    #[tokio::test]
    async fn a_hash_of_either_spelling_takes_both_and_so_does_its_replacement() {
        let hasher = hasher(Some(64));
        let spellings = ["K\u{f6}ln", "Ko\u{308}ln"];
        for set in spellings {
            // As an earlier release made it.
            let context = Argon2::from(&hasher.params);
            let output = argon2(context, &set.into(), b"saltsalt", &mut Vec::new()).unwrap();
            let output = BASE64_STANDARD_NO_PAD.encode(output);
            let own = Secret::from(format!("{}c2FsdHNhbHQ${output}", prefix(&hasher.params)));
            let imported = Secret::from(bcrypt::hash(set, 4).unwrap());

            for typed in spellings {
                let of_own = verdict(&hasher, typed, Some(&own)).await;
                assert_eq!(of_own, Verdict::Right(None));
                let of_imported = verdict(&hasher, typed, Some(&imported)).await;
                let Verdict::Right(Some(replacement)) = of_imported else {
                    panic!("{of_imported:?}");
                };
                Argon2::default()
                    .verify_password(spellings[0].as_bytes(), replacement.expose())
                    .unwrap();
            }
        }
    }

    #[test]
    fn the_number_of_hashes_depends_on_the_typed_text_alone() {
        let cases = [("Koeln", 1), ("K\u{f6}ln", 2), ("\u{f6}o\u{308}", 3)];
        for (typed, expected) in cases {
            for answer in [|| Verdict::Wrong, || Verdict::Right(None)] {
                let mut hashes = 0;
                let verdict = verify_each_spelling(&typed.into(), |_| {
                    hashes += 1;
                    answer()
                });
                assert_eq!(verdict, answer());
                assert_eq!(hashes, expected);
            }
        }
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
            assert_eq!(verdict(&hasher, "", stored.as_ref()).await, Verdict::Wrong);
            assert_eq!(hasher.spare.lock()[0].1.len(), 64);
        }
    }

    #[tokio::test]
    async fn an_overlong_password_or_code_is_never_compared() {
        let hasher = hasher(Some(64));
        let stored = Secret::from(bcrypt::hash("a".repeat(72), 4).unwrap());
        for (length, matches) in [(4096, true), (4097, false)] {
            let typed = Secret::from("a".repeat(length));
            let as_password = verdict(&hasher, typed.expose(), Some(&stored)).await;
            assert_eq!(as_password != Verdict::Wrong, matches);
            let as_code = hasher.matches(&typed, stored.expose()).await.unwrap();
            assert_eq!(as_code, matches);
        }
    }

    #[tokio::test]
    async fn a_flood_is_refused_past_the_queue_and_uses_one_block_a_worker() {
        let hasher = hasher(Some(64));
        let password = Secret::from("x");
        let stalled = hasher.workers.acquire().await.unwrap();
        let mut flood = std::pin::pin!(futures_util::future::join_all(
            (0..100).map(|_| hasher.hash(&password))
        ));
        for _ in 0..10 {
            assert!(futures_util::poll!(&mut flood).is_pending());
            tokio::task::yield_now().await;
        }
        drop(stalled);
        let results = flood.await;
        let hashed = results.iter().filter(|result| result.is_ok()).count();
        assert_eq!(hashed, QUEUE_PER_WORKER);
        assert_eq!(hasher.spare.lock().len(), 1);
    }
}
