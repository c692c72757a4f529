//! The command line: parses the arguments, loads the settings and runs one subcommand.

mod accounts;
mod app;
mod app_flags;
mod certificate;
mod check;
mod client;
mod console;
mod doctor;
mod explain;
mod import;
mod link;
mod open_paths;
mod public_url;
mod serve;
mod snippet;
mod store;
mod token;

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};
use clap_complete::Shell;
use tokio::runtime::{Builder, Runtime};

use self::accounts::{access, group, key, session, user};
use self::app_flags::{AppFlags, Flags};
use self::console::{Failure, Outcome, say};
use crate::config::{Config, Sources};
use crate::dialects;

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
    global: GlobalOptions,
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
    /// Manage groups and their members, also beside a running server
    #[command(subcommand)]
    Group(group::Command),
    /// Choose who may open each app, also beside a running server
    #[command(subcommand)]
    Access(access::Command),
    /// Manage accounts' API keys, also beside a running server
    #[command(subcommand)]
    Key(key::Command),
    /// List and end sessions, also beside a running server
    #[command(subcommand)]
    Session(session::Command),
    /// Manage the protected apps, also beside a running server
    #[command(subcommand)]
    App(app::Command),
    /// Manage the apps that sign people in by OpenID Connect, also beside a running server
    #[command(subcommand)]
    Client(client::Command),
    /// Show the sign-in address, or undo the one chosen on the pages
    #[command(subcommand)]
    PublicUrl(public_url::Command),
    /// Try failed orders for certificates again, beside a running server
    #[command(subcommand)]
    Certificate(certificate::Command),
    /// Manage the links that open an app to guests, also beside a running server
    #[command(subcommand)]
    Link(link::Command),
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
    Restore(store::RestoreOptions),
    /// Replace the secret key
    RotateKey {
        /// The new key, if secret_key comes from the settings
        #[arg(long, value_name = "FILE")]
        new_key_file: Option<PathBuf>,
    },
    /// Replace the key that signs ID tokens and jwt headers, a day from now
    RotateSigningKey {
        /// After a leak: withdraw all earlier keys, and sign with a new one at once
        #[arg(long)]
        now: bool,
    },
    /// Check the settings, the database and the secret key, changing nothing
    Check(AppFlags),
    /// Look for faults in the install, running or not, and say what to change
    Doctor(doctor::DoctorOptions),
    /// Ask the running server whether it is ready; for a container's health check
    Health(serve::Options),
    /// Print completions for a shell
    Completions { shell: Shell },
}

#[derive(Args)]
struct GlobalOptions {
    /// A TOML file of settings
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The folder of the database and the secret key [default: doorward-data]
    #[arg(long, global = true, value_name = "DIR")]
    data_dir: Option<String>,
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

fn execute(Cli { global, command }: Cli) -> Outcome {
    let sources = settings_sources(global, &command);
    if !matches!(command, Command::Completions { .. }) {
        warn_of_unread_file(&sources);
    }
    let config = Config::load(sources.clone())?;
    let runtime = start_runtime()?;
    runtime.block_on(command.run(config, sources))
}

impl Command {
    /// The subcommand's flags that stand for settings.
    fn flags(&self) -> Flags {
        match self {
            Self::Serve(options) | Self::Health(options) => options.flags(),
            Self::Doctor(options) => options.flags(),
            Self::Snippet(options) => options.flags(),
            Self::Check(app) | Self::User(user::Command::Link { flags: app, .. }) => app.flags(),
            _ => Vec::new(),
        }
    }

    /// Whether it looks at the apps, and so gets the stored ones with those of the settings.
    fn sees_stored_apps(&self) -> bool {
        matches!(
            self,
            Self::Access(_)
                | Self::Check(_)
                | Self::Doctor(_)
                | Self::Explain(_)
                | Self::Group(_)
                | Self::Import(_)
                | Self::Key(_)
                | Self::Snippet(_)
                | Self::Token(_)
                | Self::User(_)
        )
    }

    async fn run(self, mut config: Config, sources: Sources) -> Outcome {
        if self.sees_stored_apps() {
            let added = app::add_stored_apps(&mut config).await;
            // The others need the store, and report the cause when they open it.
            if let (Err(Failure(why)), Self::Snippet(_)) = (added, &self) {
                eprintln!("warning: the stored apps are left out: {why}");
            }
        }
        match self {
            Self::Serve(_) => serve::run(config, sources).await,
            Self::User(command) => user::run(command, &config).await,
            Self::Group(command) => group::run(command, &config).await,
            Self::Access(command) => access::run(command, &config).await,
            Self::Key(command) => key::run(command, &config).await,
            Self::Session(command) => session::run(command, &config).await,
            Self::Import(options) => import::run(options, config, &sources).await,
            Self::App(command) => app::run(command, config).await,
            Self::Client(command) => client::run(command, &config).await,
            Self::PublicUrl(command) => public_url::run(command, &config).await,
            Self::Certificate(command) => certificate::run(command, &config).await,
            Self::Link(command) => link::run(command, config).await,
            Self::Token(command) => token::run(command, &config).await,
            Self::Explain(options) => explain::run(options, config).await,
            Self::Snippet(options) => snippet::run(&options, &config).await,
            Self::Backup { file } => store::back_up(&config, &file).await,
            Self::Restore(options) => store::restore(&config, options).await,
            Self::RotateKey { new_key_file } => {
                store::rotate_key(&config, new_key_file.as_deref()).await
            }
            Self::RotateSigningKey { now: false } => store::rotate_signing_key(&config).await,
            Self::RotateSigningKey { now: true } => store::replace_signing_keys(&config).await,
            Self::Check(_) => check::run(&config).await,
            Self::Doctor(options) => doctor::run(options, &config).await,
            Self::Health(_) => doctor::health::run(&config).await,
            Self::Completions { shell } => {
                print_completions(shell);
                Ok(())
            }
        }
    }
}

fn settings_sources(global: GlobalOptions, command: &Command) -> Sources {
    let mut flags = vec![("data_dir", global.data_dir)];
    flags.extend(command.flags());
    let given_flags = flags
        .into_iter()
        .filter_map(|(name, value)| Some((name, value?)));
    Sources {
        file: global.config,
        products: dialects::profiles(),
        flags: given_flags.collect(),
        variables: environment(),
        ..Sources::default()
    }
}

/// A file is read only when it is named, so that the working folder cannot change what is open.
fn warn_of_unread_file(sources: &Sources) {
    let names_file = sources.file.is_some() || sources.variables.contains_key("DOORWARD_CONFIG");
    if !names_file && Path::new("doorward.toml").exists() {
        eprintln!(
            "warning: ./doorward.toml is not in use. To have it read, add --config doorward.toml"
        );
    }
}

/// `std::env::vars` would panic on a variable that is not UTF-8.
fn environment() -> BTreeMap<String, String> {
    let mut variables = BTreeMap::new();
    for (name, value) in std::env::vars_os() {
        let name = name.to_string_lossy().into_owned();
        let value = value.to_string_lossy().into_owned();
        variables.insert(name, value);
    }
    variables
}

fn start_runtime() -> io::Result<Runtime> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut builder = if cores == 1 {
        Builder::new_current_thread()
    } else {
        Builder::new_multi_thread()
    };
    builder.enable_all().build()
}

fn print_completions(shell: Shell) {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "doorward", &mut script);
    say(String::from_utf8_lossy(&script).trim_end());
}

#[test]
fn a_group_that_a_stored_app_names_is_not_renamed() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("doorward.toml");
    std::fs::write(&file, "listen = '127.0.0.1:0'\ndata_dir = 'data'").unwrap();
    let run = |line: &str| {
        let start = ["doorward", "--config", file.to_str().unwrap()];
        let cli = Cli::try_parse_from(start.into_iter().chain(line.split(' '))).unwrap();
        execute(cli).map_err(|Failure(why)| why)
    };
    run("app add wiki --host wiki.lan --upstream http://127.0.0.1:9").unwrap();
    run("group add staff").unwrap();
    run("group rename staff ops").unwrap();

    run(r#"app change wiki rules=[{"groups":["ops"]}]"#).unwrap();
    let refusal = run("group rename ops staff").unwrap_err();
    assert!(refusal.contains("names this group"), "{refusal}");
}
