//! Doorward gives self-hosted dashboards their sign-in. The README tells how to run it.

mod api;
mod cli;
mod config;
mod dialects;
mod gate;
mod identity;
mod import;
mod model;
mod outside;
mod pages;
mod server;
mod store;
#[cfg(test)]
mod tests;

/// Runs the `doorward` command with this process's arguments and environment.
pub fn run_command_line() -> std::process::ExitCode {
    cli::run()
}
