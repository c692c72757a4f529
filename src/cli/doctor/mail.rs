//! Connects and signs in to the mail server. No mail is sent.

use super::finding::{Finding, Subject};
use crate::config::{Config, Mail};
use crate::outside::mail::Mailer;

pub(super) async fn check(config: &Config) -> Vec<Finding> {
    let Some(mail) = &config.mail else {
        return Vec::new();
    };
    vec![match connect(mail).await {
        Ok(()) => Subject::Mail.ok("The mail server accepts Doorward. No mail was sent."),
        Err(why) => Subject::Mail.problem(
            format!("Doorward cannot send mail: {why}."),
            "Correct mail.smtp_url or mail.ca, or start the mail server.",
        ),
    }]
}

async fn connect(mail: &Mail) -> Result<(), String> {
    let mailer = Mailer::new(mail).map_err(|error| error.to_string())?;
    mailer.test_connection().await
}
