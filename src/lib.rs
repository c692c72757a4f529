//! Doorward gives self-hosted dashboards their sign-in. The README tells how to run it as a server.
//!
//! As a library it goes inside an axum app: [`Doorward::routes`] are its pages and APIs,
//! [`Doorward::layer`] guards the app's own routes, and [`User`] tells a handler who is calling.
//!
//! ```no_run
#![doc = include_str!("../examples/embedded.rs")]
//! ```

mod api;
mod certificates;
mod cli;
mod config;
mod dialects;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod gate;
mod identity;
mod model;
mod oauth;
mod outside;
mod pages;
mod proxy;
mod server;
mod store;
#[cfg(test)]
mod tests;
mod web;

pub use server::embedded::{Builder, Doorward, Error, Guard, GuardLayer, User};

/// Runs the `doorward` command with this process's arguments and environment.
pub fn run_command_line() -> std::process::ExitCode {
    cli::run()
}
