//! Whether the database and Redis can be used, and whether anyone can administer the install.

use super::clock;
use super::finding::{Finding, Level, Subject};
use crate::config::Config;
use crate::identity::{OpenError, StoreSurvey, inspect_redis, inspect_store, survey_store};
use crate::store::{self, Store};

pub(super) async fn check(config: &Config) -> Vec<Finding> {
    if config.in_memory {
        return vec![Subject::Admin.warning(
            "Public mode is on, so anyone who reaches the app can use it.",
            "To have people sign in, switch public off.",
        )];
    }
    examine(config).await.unwrap_or_else(|error| {
        let found = format!("Doorward cannot start: {error}.");
        vec![Subject::Database.problem(found, advice(config, &error))]
    })
}

pub(super) async fn check_redis(config: &Config) -> Vec<Finding> {
    if config.redis_url.is_none() {
        return Vec::new();
    }
    vec![match inspect_redis(config).await {
        Ok(()) => Subject::Redis.ok("Redis answers."),
        Err(error) => Subject::Redis.problem(
            format!("Redis does not work: {error}."),
            "Start Redis, or correct redis_url and redis_ca.",
        ),
    }]
}

async fn examine(config: &Config) -> Result<Vec<Finding>, OpenError> {
    let place = Store::place(config);
    let Some(warnings) = inspect_store(config).await? else {
        return Ok(vec![
            Subject::Database.ok(format!("The first start will set up {place}.")),
            awaits_setup(config),
        ]);
    };
    let found = format!("Doorward can open {place}, and the secret key fits it.");
    let mut findings = vec![Subject::Database.ok(found)];
    for warning in warnings {
        let advice = "Correct that name in the settings, or remove what still refers to it.";
        findings.push(Subject::Database.warning(warning, advice));
    }
    let survey = survey_store(config).await?;
    if let Some(time) = survey.server_time {
        findings.push(clock::compare("the database", time, Level::Problem));
    }
    findings.push(describe_admins(config, &survey));
    Ok(findings)
}

fn describe_admins(config: &Config, survey: &StoreSurvey) -> Finding {
    match survey.super_admins {
        _ if !survey.is_set_up => awaits_setup(config),
        None => Subject::Database.warning(
            "An earlier release wrote the database, and the next start will migrate it.",
            "Keep a copy of the database and its secret key first.",
        ),
        Some(0) => Subject::Admin.problem(
            "No super_admin is enabled and without an end date.",
            "Run `doorward user add NAME --role super_admin`.",
        ),
        Some(count) => Subject::Admin.ok(format!("Enabled super_admin accounts: {count}.")),
    }
}

fn awaits_setup(config: &Config) -> Finding {
    if config.initial_admin.is_some() {
        return Subject::Admin.ok("The next start will create the admin that the settings name.");
    }
    Subject::Admin.warning(
        "There is no admin yet.",
        "Open the link that `doorward serve` prints. If you have done so, give this command the \
         server's --config or --data-dir.",
    )
}

fn advice(config: &Config, error: &OpenError) -> &'static str {
    match error {
        OpenError::KeyMissing { .. } | OpenError::KeyWrong { .. } | OpenError::KeyFile { .. } => {
            "Put the database's own key into secret.key or secret_key, and let this user read it."
        }
        OpenError::Open(store::OpenError::Newer { .. }) => "Install the newer release again.",
        _ if config.database_url.is_some() => "Start PostgreSQL, or correct database_url.",
        _ => "Run this command as the server's user. If the file is damaged, restore a backup.",
    }
}
