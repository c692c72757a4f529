//! Random sequences of events that mix features, on one server with a sign-in host and all five
//! dialects. After each event, every credential is sent again exactly as it was issued, and must do
//! what a small reference model says.
//!
//! A failing test prints the events that led there. `MODEL_SEED` chooses other sequences.

mod apps;
mod changes;
mod check;
mod clients;
mod coverage;
mod credential;
mod derivations;
mod events;
mod reference;
mod secrets;
mod sharing;
mod sign_ins;
mod steps;
mod world;

use self::coverage::Coverage;
use self::events::Event;
use self::world::World;
use super::prelude::*;

on_both_engines!(the_server_agrees_with_the_model);

/// Each round is on a fresh server. The rounds go on until everything has been seen.
const LEAST_ROUNDS: u64 = 3;
const MOST_ROUNDS: u64 = 20;

async fn the_server_agrees_with_the_model(engine: Engine) {
    let first_seed: u64 = std::env::var("MODEL_SEED").map_or(0, |seed| seed.parse().unwrap());
    let mut coverage = Coverage::default();
    for round in 0..MOST_ROUNDS {
        if round >= LEAST_ROUNDS && coverage.missing().is_empty() {
            break;
        }
        let seed = first_seed + round;
        println!("seed {seed}");
        let mut world = World::new(engine, seed, coverage).await;
        for event in Event::shuffled(&mut world.rng) {
            for step in world.steps_to(event) {
                world.step(step).await;
            }
        }
        coverage = world.coverage;
    }
    assert_eq!(
        coverage.missing(),
        Vec::<String>::new(),
        "these were never seen"
    );
}
