//! The card that answers "who may open this URL?".

use std::net::IpAddr;

use askama::Template;

use crate::gate::Explanation;
use crate::identity::{AccountFilter, Error};
use crate::model::Paging;
use crate::pages::admin::guards::Reader;
use crate::pages::shell::Shell;

/// How many accounts are tried when none is named.
const MAX_TRIED: i64 = 200;

#[derive(Template)]
#[template(path = "admin/apps/tester.html")]
pub(super) struct Tester {
    /// Of the page that holds the card.
    pub shell: Shell,
    answer: Option<Answer>,
}

struct Answer {
    explanation: Explanation,
    /// Only for an address that needs a sign-in, when no user was named.
    admitted: Option<Admitted>,
}

/// Who among the newest accounts may open an address.
struct Admitted {
    names: Vec<String>,
    /// Whether there are more accounts than were tried.
    has_more: bool,
}

/// Answers the question in the query, if it has one.
pub(super) async fn run(reader: &Reader) -> Tester {
    let call = &reader.call;
    let mut answer = None;
    let mut error = None;
    if let Some(url) = call.query("url") {
        match explain(reader, &url).await {
            Ok(found) => answer = Some(found),
            Err(unknown @ Error::NotFound(_)) => {
                error = Some(Error::invalid("user", unknown.to_string()))
            }
            Err(other) => error = Some(other),
        }
    }

    let values =
        ["url", "user", "method", "from"].map(|name| (name, call.query(name).unwrap_or_default()));
    let shell = reader.shell(error).starting_with(values);
    Tester { shell, answer }
}

async fn explain(reader: &Reader, url: &str) -> Result<Answer, Error> {
    let call = &reader.call;
    let from = match trimmed_query(reader, "from") {
        Some(text) => text
            .parse()
            .map_err(|_| Error::invalid("from", "That is no IP address."))?,
        None => call.visit.address,
    };
    let method = trimmed_query(reader, "method").unwrap_or_else(|| "GET".into());
    let user = trimmed_query(reader, "user");
    let explanation = call
        .gate
        .explain(&reader.admin, url, &method, user.as_deref(), from)
        .await?;

    let admitted = if user.is_some() || explanation.allowed {
        None
    } else {
        let admitted = try_accounts(reader, url, &method, from).await?;
        Some(admitted)
    };
    Ok(Answer {
        explanation,
        admitted,
    })
}

async fn try_accounts(
    reader: &Reader,
    url: &str,
    method: &str,
    from: IpAddr,
) -> Result<Admitted, Error> {
    let call = &reader.call;
    let admin = &reader.admin;
    let everyone = AccountFilter::default();
    let newest = Paging {
        page: 1,
        size: MAX_TRIED,
    };
    let accounts = call
        .identity()
        .accounts
        .list(admin, everyone, newest)
        .await?;

    let mut names = Vec::new();
    for account in accounts.items {
        let user = Some(account.username.as_str());
        let explanation = call.gate.explain(admin, url, method, user, from).await?;
        if explanation.allowed {
            names.push(account.username);
        }
    }
    Ok(Admitted {
        names,
        has_more: accounts.total > MAX_TRIED,
    })
}

/// `None` for a field that was left blank.
fn trimmed_query(reader: &Reader, name: &str) -> Option<String> {
    let text = reader.call.query(name)?.trim().to_owned();
    if text.is_empty() { None } else { Some(text) }
}
