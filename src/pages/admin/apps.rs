//! The apps and their rules, as the settings have them, and who may open an address.

use std::sync::Arc;

use askama::Template;

use super::Reader;
use crate::gate::{App, Explanation};
use crate::identity::{AccountFilter, Error};
use crate::model::Paging;
use crate::pages::notice::Page;
use crate::pages::shell::Shell;

/// How many accounts are tried when none is named.
const TRIED: i64 = 200;

#[derive(Template)]
#[template(path = "admin/apps.html")]
struct Apps<'a> {
    shell: &'a Shell,
    apps: Vec<Arc<App>>,
    answer: Option<Answer>,
}

struct Answer {
    explanation: Explanation,
    /// Who among the newest accounts may open it, and whether there are more than were tried.
    admitted: Option<(Vec<String>, bool)>,
}

pub(super) async fn show(reader: Reader) -> Page {
    let query = |name| reader.call.query(name).unwrap_or_default();
    let (answer, error) = match reader.call.query("url") {
        Some(url) => test(&reader, &url)
            .await
            .map_or_else(|error| (None, Some(error)), |answer| (Some(answer), None)),
        None => (None, None),
    };
    let error = error.map(|error| {
        if matches!(error, Error::NotFound(_)) {
            Error::invalid("user", error.to_string())
        } else {
            error
        }
    });
    let shell = &reader
        .shell(error)
        .starting_with(["url", "user", "method", "from"].map(|name| (name, query(name))));
    let apps = reader
        .call
        .gate
        .apps
        .read()
        .protected()
        .filter(|app| app.is_managed_by(&reader.admin))
        .cloned()
        .collect();
    shell.show(&Apps {
        shell,
        apps,
        answer,
    })
}

async fn test(reader: &Reader, url: &str) -> Result<Answer, Error> {
    let (call, given) = (&reader.call, |name| {
        reader
            .call
            .query(name)
            .map(|text| text.trim().to_owned())
            .filter(|text| !text.is_empty())
    });
    let from = given("from")
        .map_or(Ok(call.visit.address), |text| text.parse())
        .map_err(|_| Error::invalid("from", "That is no IP address."))?;
    let (method, user) = (
        given("method").unwrap_or_else(|| "GET".into()),
        given("user"),
    );
    let explanation = call
        .gate
        .explain(&reader.admin, url, &method, user.as_deref(), from)
        .await?;
    if user.is_some() || explanation.allowed {
        return Ok(Answer {
            explanation,
            admitted: None,
        });
    }
    let (accounts, mut admitted) = (
        call.identity()
            .accounts
            .list(
                &reader.admin,
                AccountFilter::default(),
                Paging {
                    page: 1,
                    size: TRIED,
                },
            )
            .await?,
        Vec::new(),
    );
    for account in accounts.items {
        if call
            .gate
            .explain(&reader.admin, url, &method, Some(&account.username), from)
            .await?
            .allowed
        {
            admitted.push(account.username);
        }
    }
    Ok(Answer {
        explanation,
        admitted: Some((admitted, accounts.total > TRIED)),
    })
}
