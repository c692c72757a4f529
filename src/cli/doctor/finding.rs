//! What a check found. A warning or a problem cannot be made without advice.

use std::fmt::{self, Display};

use futures_util::stream::{self, StreamExt};
use serde::Serialize;

use crate::model::is_unprintable;

const CHECKS_AT_ONCE: usize = 32;

#[derive(Clone, Serialize)]
pub(super) struct Finding {
    pub level: Level,
    pub subject: Subject,
    message: String,
    advice: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Level {
    Ok,
    Warning,
    Problem,
}

/// In the order of the report.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Subject {
    Settings,
    Files,
    Database,
    Redis,
    Admin,
    Listener,
    Upstream,
    Backend,
    Dns,
    Certificate,
    Address,
    Proxy,
    Provider,
    Mail,
    Clock,
}

impl Subject {
    pub fn ok(self, message: impl Display) -> Finding {
        Finding {
            level: Level::Ok,
            subject: self,
            message: one_line(message),
            advice: None,
        }
    }

    pub fn warning(self, message: impl Display, advice: impl Display) -> Finding {
        self.fault(Level::Warning, message, advice)
    }

    pub fn problem(self, message: impl Display, advice: impl Display) -> Finding {
        self.fault(Level::Problem, message, advice)
    }

    pub fn fault(self, level: Level, message: impl Display, advice: impl Display) -> Finding {
        Finding {
            level,
            advice: Some(one_line(advice)),
            ..self.ok(message)
        }
    }
}

impl Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let level = format!("{:?}", self.level).to_lowercase();
        let subject = format!("{:?}", self.subject).to_lowercase();
        write!(f, "{level:7}  {subject}: {}", self.message)?;
        match &self.advice {
            Some(advice) => write!(f, "\n{:7}  To do: {advice}", ""),
            None => Ok(()),
        }
    }
}

/// Runs the checks side by side, and keeps their findings in order.
pub(super) async fn gather(
    checks: impl Iterator<Item = impl Future<Output = Vec<Finding>>>,
) -> Vec<Finding> {
    stream::iter(checks).buffered(CHECKS_AT_ONCE).concat().await
}

/// The text may quote another server, and goes to a terminal.
fn one_line(text: impl Display) -> String {
    text.to_string().replace(is_unprintable, " ")
}
