//! The command line.

mod app_flags;
mod check;
mod explain;
mod import;
mod open_paths;
mod serve;
mod snippet;
mod store;
mod token;
mod user;

use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};

use self::app_flags::AppFlags;
use crate::config::{Config, Sources};
use crate::identity;
use crate::store::Store;

const EXAMPLES: &str = "Examples:
  doorward serve --upstream http://127.0.0.1:3000
  doorward user add bob --role operator
  doorward import htpasswd .htpasswd --admin alice
  doorward explain https://wiki.lan/admin --user bob --config doorward.toml
  doorward snippet caddy --config doorward.toml
  source <(doorward completions bash)";

const SERVE_EXAMPLES: &str = "Examples:
  doorward serve --upstream http://127.0.0.1:3000 --listen 0.0.0.0:8000
  doorward serve --dialect codex-lb --upstream http://127.0.0.1:2455
  doorward serve --config doorward.toml";

/// Sign-in for self-hosted dashboards
#[derive(Parser)]
#[command(name = "doorward", version, after_help = EXAMPLES)]
struct Cli {
    #[command(flatten)]
    place: Place,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server
    #[command(after_help = SERVE_EXAMPLES)]
    Serve(serve::Options),
    /// Manage accounts, also beside a running server
    #[command(subcommand)]
    User(user::Command),
    /// Bring over another product's accounts
    Import(import::Options),
    /// Mint a one-off token
    #[command(subcommand)]
    Token(token::Command),
    /// Tell which app and rule an address falls under, and who may open it
    Explain(explain::Options),
    /// Print a config for nginx, Caddy, Traefik or Envoy
    Snippet(snippet::Options),
    /// Write the whole store to a file, also beside a running server
    Backup { file: PathBuf },
    /// Read a backup into an empty store, on either engine
    Restore { file: PathBuf },
    /// Replace the secret key
    RotateKey {
        /// The new key, if secret_key comes from the settings
        #[arg(long, value_name = "FILE")]
        new_key_file: Option<PathBuf>,
    },
    /// Check the settings, the database and the secret key, changing nothing
    Check(AppFlags),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
struct Place {
    /// A TOML file of settings
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The folder of the database and the secret key [default: doorward-data]
    #[arg(long, global = true, value_name = "DIR")]
    data_dir: Option<String>,
}

/// What a command prints after `error:`.
struct Failure(String);

type Outcome<T = ()> = Result<T, Failure>;

impl<E: std::error::Error + 'static> From<E> for Failure {
    fn from(error: E) -> Self {
        // The operator may see what callers over HTTP are spared.
        match (&error as &dyn std::error::Error).downcast_ref() {
            Some(identity::Error::Store(cause)) => {
                Self(format!("cannot use the database: {cause}"))
            }
            Some(identity::Error::Backend(cause)) => {
                Self(format!("cannot use the backend: {cause}"))
            }
            _ => Self(error.to_string()),
        }
    }
}

pub(crate) fn run() -> ExitCode {
    match execute(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(Failure(why)) => {
            eprintln!("error: {why}");
            ExitCode::FAILURE
        }
    }
}

fn execute(Cli { place, command }: Cli) -> Outcome {
    let mut flags = vec![("data_dir", place.data_dir)];
    match &command {
        Command::Serve(options) => flags.extend(options.flags()),
        Command::Snippet(options) => flags.extend(options.flags()),
        Command::Check(app) | Command::User(user::Command::Link { flags: app, .. }) => {
            flags.extend(app.flags())
        }
        _ => {}
    }
    let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
    let sources = Sources {
        file: place.config,
        products: crate::dialects::profiles(),
        flags: flags
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?)))
            .collect(),
        variables: std::env::vars_os()
            .map(|(name, value)| (text(name), text(value)))
            .collect(),
        ..Sources::default()
    };
    let config = Config::load(sources.clone())?;
    let mut runtime = match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    runtime.enable_all().build()?.block_on(async {
        match command {
            Command::Serve(_) => serve::run(config, sources).await,
            Command::User(command) => user::run(command, &config).await,
            Command::Import(options) => import::run(options, config, &sources).await,
            Command::Token(command) => token::run(command, &config).await,
            Command::Explain(options) => explain::run(options, config).await,
            Command::Snippet(options) => snippet::run(&options, &config).await,
            Command::Backup { file } => store::back_up(&config, &file).await,
            Command::Restore { file } => store::restore(&config, &file).await,
            Command::RotateKey { new_key_file } => {
                store::rotate_key(&config, new_key_file.as_deref()).await
            }
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "doorward", &mut script);
                say(String::from_utf8_lossy(&script).trim_end());
                Ok(())
            }
            Command::Check(_) => check::run(&config).await,
        }
    })
}

/// For a command that makes no sense on a new store, where a mistyped folder is the likely cause.
fn require_store(config: &Config) -> Outcome {
    if !Store::may_exist(config) {
        return Err(Failure(format!(
            "{} does not exist; name the server's with --data-dir or --config",
            Store::place(config)
        )));
    }
    Ok(())
}

async fn open_existing(config: &Config) -> Outcome<identity::Identity> {
    require_store(config)?;
    Ok(
        identity::Identity::open_for_command(
            config,
            std::sync::Arc::new(crate::model::SystemClock),
        )
        .await?,
    )
}

/// For a command that is of use before the first start.
async fn open_or_create(config: &Config) -> Outcome<identity::Identity> {
    if Store::may_exist(config) {
        return open_existing(config).await;
    }
    eprintln!("Creating {}.", Store::place(config));
    Ok(identity::Identity::open(config, std::sync::Arc::new(crate::model::SystemClock)).await?)
}

/// Like `println!`, but a reader that has gone, such as `head`, is no reason to panic.
fn say(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

fn is_interactive() -> bool {
    std::io::stdin().is_terminal()
}
