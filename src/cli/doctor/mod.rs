//! `doorward doctor`: looks at an install, running or not, and says what to change. It changes
//! nothing, and dials only what the settings name.

mod addresses;
mod apps;
mod certificates;
mod clock;
mod data_folder;
mod finding;
pub(super) mod health;
mod listeners;
mod mail;
mod providers;
mod proxy;
mod store;

use clap::Args;

use self::finding::{Finding, Level, Subject};
use super::app_flags::Flags;
use super::console::{Failure, Format, Outcome, print_json, say};
use super::serve;
use crate::config::Config;
use crate::server::Server;

#[derive(Args)]
pub(super) struct DoctorOptions {
    #[command(flatten)]
    server: serve::Options,
    #[command(flatten)]
    format: Format,
}

impl DoctorOptions {
    pub fn flags(&self) -> Flags {
        self.server.flags()
    }
}

pub(super) async fn run(options: DoctorOptions, config: &Config) -> Outcome {
    let mut findings = examine(config).await;
    findings.sort_by_key(|finding| finding.subject);
    if options.format.json {
        print_json(&findings)?;
    } else {
        findings.iter().for_each(say);
    }

    let count = |level: Level| findings.iter().filter(|it| it.level == level).count();
    let problems = count(Level::Problem);
    let summary = format!(
        "{} and {}",
        counted(problems, "problem"),
        counted(count(Level::Warning), "warning")
    );
    if problems > 0 {
        return Err(Failure(format!("found {summary}")));
    }
    if !options.format.json {
        say(format!("\nFound {summary}."));
    }
    Ok(())
}

async fn examine(config: &Config) -> Vec<Finding> {
    let from_outside = async {
        let listeners = listeners::check(config).await;
        let addresses = addresses::check(config, listeners.server).await;
        [listeners.findings, addresses].concat()
    };
    let checks = tokio::join!(
        from_outside,
        check_apps(config),
        store::check(config),
        store::check_redis(config),
        certificates::check(config),
        providers::check(config),
        mail::check(config),
    );
    let mut findings = <[Vec<Finding>; 7]>::from(checks).concat();
    findings.extend(data_folder::check(config));
    findings.extend(proxy::check_settings(config));
    findings.push(clock::check_year());
    findings
}

async fn check_apps(config: &Config) -> Vec<Finding> {
    let apps = match Server::check(config) {
        Ok(apps) => apps,
        Err(why) => {
            let found = format!("Doorward cannot start: {why}.");
            let advice = "Correct that setting or file. The apps are tried once it is right.";
            return vec![Subject::Settings.problem(found, advice)];
        }
    };
    let mut findings = vec![Subject::Settings.ok("The settings are valid.")];
    let of_rules = apps.protected().flat_map(|app| app.warnings());
    findings.extend(of_rules.map(|it| Subject::Settings.warning(it, "Move or remove that rule.")));
    for warning in config.client_warnings() {
        let advice = "Change that client, or the address that the warning names.";
        findings.push(Subject::Settings.warning(warning, advice));
    }
    for why in config.left_out_warnings() {
        let advice = "Edit the app on the admin pages, or remove it with `doorward app remove`.";
        findings.push(Subject::Settings.problem(why, advice));
    }
    let of_apps = apps::check(config, &apps).await;
    [findings, of_apps].concat()
}

fn counted(count: usize, noun: &str) -> String {
    match count {
        1 => format!("1 {noun}"),
        _ => format!("{count} {noun}s"),
    }
}
