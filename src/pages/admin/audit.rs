//! The audit log: a chart, a filtered list, and the same as CSV.

use askama::Template;
use axum::response::IntoResponse;
use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};

use super::Reader;
use crate::identity::Error;
use crate::model::{AuditEntry, AuditFilter, DAY, Paged, Paging, Timestamp};
use crate::pages::notice::Page;
use crate::pages::shell::{Shell, in_words, paging};

const DAYS: i64 = 14;
const EXPORTED: i64 = 50_000;
const ACTIONS: &str = "sign_in sign_in_failed locked unlocked sign_out sign_out_everywhere sessions_ended refresh_token_reused \
    account_created account_changed account_deleted account_imported registered disabled enabled password_changed \
    password_reset password_set reset_requested reset_link_made totp_enabled totp_disabled second_factor_reset \
    passkey_added passkey_removed key_created key_deleted identity_linked identity_unlinked provider_created \
    provider_changed provider_deleted auth_switched_off auth_switched_on organization_created \
    organization_changed organization_deleted backup_codes_renewed passkey_renamed profile_changed setup \
    secret_key_rotated session_life_changed backend_user_linked";

#[derive(Template)]
#[template(path = "admin/audit.html")]
struct Audit<'a> {
    shell: &'a Shell,
    entries: Paged<AuditEntry>,
    days: Vec<Day>,
    /// The count at the top of the chart.
    most: i64,
    actions: super::Choices,
}

struct Day {
    date: String,
    sign_ins: i64,
    failures: i64,
}

impl Audit<'_> {
    /// In hundredths of the chart. One event still shows.
    fn height(&self, count: &i64) -> i64 {
        (count * 100 + self.most - 1) / self.most
    }
}

pub(super) async fn show(reader: Reader) -> Page {
    let identity = reader.call.identity();
    let (filter, error) = filter(&reader).map_or_else(
        |error| (AuditFilter::default(), Some(error)),
        |filter| (filter, None),
    );
    let entries = identity
        .audit
        .trail(&reader.admin, filter, paging(&reader.call))
        .await?;
    let days = identity
        .audit
        .sign_ins_by_day(&reader.admin, DAYS)
        .await?
        .into_iter();
    let days: Vec<_> = days
        .map(|(start, sign_ins, failures)| Day {
            date: start.date(),
            sign_ins,
            failures,
        })
        .collect();
    let most = days
        .iter()
        .map(|day| day.sign_ins.max(day.failures))
        .fold(4, i64::max);
    let actions = [(String::new(), "All".into())]
        .into_iter()
        .chain(
            ACTIONS
                .split(' ')
                .map(|action| (action.into(), in_words(action))),
        )
        .collect();
    let shell = &reader.shell(error).starting_with(
        ["action", "username", "since", "until"]
            .map(|name| (name, reader.call.query(name).unwrap_or_default())),
    );
    shell.show(&Audit {
        shell,
        entries,
        days,
        most,
        actions,
    })
}

pub(super) async fn export(reader: Reader) -> Page {
    let entries = reader
        .call
        .identity()
        .audit
        .trail(
            &reader.admin,
            filter(&reader)?,
            Paging {
                page: 1,
                size: EXPORTED,
            },
        )
        .await?;
    // The mark makes spreadsheets read it as UTF-8.
    let mut csv = String::from("\u{FEFF}time,action,user,actor,app,address,detail\r\n");
    for it in entries.items {
        let cells = [
            Some(it.at.to_string()),
            Some(it.action),
            it.username,
            it.actor,
            it.app,
            it.address,
            it.detail,
        ];
        csv += &(cells.map(|text| cell(&text.unwrap_or_default())).join(",") + "\r\n");
    }
    Ok((
        [
            (CONTENT_TYPE, "text/csv; charset=utf-8"),
            (CONTENT_DISPOSITION, "attachment; filename=\"audit.csv\""),
        ],
        csv,
    )
        .into_response())
}

/// Both days are included.
fn filter(reader: &Reader) -> Result<AuditFilter, Error> {
    let given = |name| reader.call.query(name).filter(|text| !text.is_empty());
    let day = |name| {
        given(name)
            .map(|text| {
                text.parse::<Timestamp>()
                    .map_err(|why| Error::invalid(name, why))
            })
            .transpose()
    };
    Ok(AuditFilter {
        action: given("action"),
        username: given("username"),
        since: day("since")?,
        until: day("until")?.map(|day| day + DAY),
        ..AuditFilter::default()
    })
}

/// A spreadsheet would run what starts like a formula, unless an apostrophe comes first.
fn cell(text: &str) -> String {
    let guard = if text
        .trim_start()
        .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
    {
        "'"
    } else {
        ""
    };
    format!("\"{guard}{}\"", text.replace('"', "\"\""))
}
