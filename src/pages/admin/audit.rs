//! The audit log: a chart, a filtered list, and the same as CSV.

use askama::Template;
use axum::response::IntoResponse;
use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};

use super::choices::Choices;
use super::guards::Reader;
use crate::identity::Error;
use crate::model::{AuditEntry, AuditFilter, DAY, Paged, Paging, Timestamp};
use crate::pages::notice::Page;
use crate::pages::shell::{Shell, in_words, paging};

const CHART_DAYS: i64 = 14;
const MAX_EXPORTED: i64 = 50_000;
/// The events that the filter offers.
const ACTIONS: &[&str] = &[
    "sign_in",
    "sign_in_failed",
    "locked",
    "unlocked",
    "sign_out",
    "sign_out_everywhere",
    "sessions_ended",
    "client_authorized",
    "grant_ended",
    "grant_revoked",
    "code_reused",
    "refresh_token_reused",
    "account_created",
    "account_changed",
    "account_deleted",
    "access_changed",
    "group_created",
    "group_renamed",
    "group_deleted",
    "group_member_added",
    "group_member_removed",
    "account_imported",
    "registered",
    "disabled",
    "enabled",
    "suspended",
    "resumed",
    "password_changed",
    "password_reset",
    "password_set",
    "reset_requested",
    "reset_link_made",
    "totp_enabled",
    "totp_disabled",
    "second_factor_reset",
    "passkey_added",
    "passkey_removed",
    "key_created",
    "key_deleted",
    "guest_link_created",
    "guest_link_used",
    "guest_link_revoked",
    "identity_linked",
    "identity_unlinked",
    "provider_created",
    "provider_changed",
    "provider_deleted",
    "auth_switched_off",
    "auth_switched_on",
    "organization_created",
    "organization_changed",
    "organization_deleted",
    "backup_codes_renewed",
    "passkey_renamed",
    "profile_changed",
    "setup",
    "public_url_chosen",
    "public_url_reset",
    "secret_key_rotated",
    "all_credentials_revoked",
    "signing_key_created",
    "signing_keys_replaced",
    "session_life_changed",
    "backend_user_linked",
    "app_icon_changed",
];

#[derive(Template)]
#[template(path = "admin/audit.html")]
struct Audit<'a> {
    shell: &'a Shell,
    entries: Paged<AuditEntry>,
    days: Vec<Day>,
    /// The count at the top of the chart.
    axis_max: i64,
    actions: Choices,
}

struct Day {
    date: String,
    sign_ins: i64,
    failures: i64,
}

impl Audit<'_> {
    /// In hundredths of the chart. One event still shows.
    fn height(&self, count: &i64) -> i64 {
        (count * 100 + self.axis_max - 1) / self.axis_max
    }
}

pub(super) async fn show(reader: Reader) -> Page {
    let call = &reader.call;
    let (filter, error) = match filter(&reader) {
        Ok(filter) => (filter, None),
        Err(error) => (AuditFilter::default(), Some(error)),
    };
    let audit = &call.identity().audit;
    let entries = audit.trail(&reader.admin, filter, paging(call)).await?;
    let days = chart_days(&reader).await?;
    let axis_max = days
        .iter()
        .map(|day| day.sign_ins.max(day.failures))
        .fold(4, i64::max);

    let values = ["action", "username", "since", "until"]
        .map(|name| (name, call.query(name).unwrap_or_default()));
    let shell = &reader.shell(error).starting_with(values);
    shell.show(&Audit {
        shell,
        entries,
        days,
        axis_max,
        actions: action_choices(),
    })
}

async fn chart_days(reader: &Reader) -> Result<Vec<Day>, Error> {
    let audit = &reader.call.identity().audit;
    let counts = audit.sign_ins_by_day(&reader.admin, CHART_DAYS).await?;
    let days = counts.into_iter().map(|(start, sign_ins, failures)| Day {
        date: start.date(),
        sign_ins,
        failures,
    });
    Ok(days.collect())
}

fn action_choices() -> Choices {
    let mut choices = vec![(String::new(), "All".into())];
    for &action in ACTIONS {
        choices.push((action.into(), in_words(action)));
    }
    choices
}

pub(super) async fn export(reader: Reader) -> Page {
    let audit = &reader.call.identity().audit;
    let filter = filter(&reader)?;
    let newest = Paging {
        page: 1,
        size: MAX_EXPORTED,
    };
    let entries = audit.trail(&reader.admin, filter, newest).await?;

    // The byte order mark makes spreadsheets read the file as UTF-8.
    let mut csv = String::from("\u{FEFF}time,action,user,actor,app,address,detail\r\n");
    for entry in entries.items {
        csv += &csv_row(entry);
    }
    let headers = [
        (CONTENT_TYPE, "text/csv; charset=utf-8"),
        (CONTENT_DISPOSITION, "attachment; filename=\"audit.csv\""),
    ];
    Ok((headers, csv).into_response())
}

/// The days `since` and `until` are both included.
fn filter(reader: &Reader) -> Result<AuditFilter, Error> {
    let since = query_day(reader, "since")?;
    let until = query_day(reader, "until")?;
    Ok(AuditFilter {
        action: query_text(reader, "action"),
        username: query_text(reader, "username"),
        since,
        until: until.map(|day| day + DAY),
        ..AuditFilter::default()
    })
}

fn query_text(reader: &Reader, name: &str) -> Option<String> {
    reader.call.query(name).filter(|text| !text.is_empty())
}

fn query_day(reader: &Reader, name: &'static str) -> Result<Option<Timestamp>, Error> {
    let Some(text) = query_text(reader, name) else {
        return Ok(None);
    };
    let day = text
        .parse::<Timestamp>()
        .map_err(|why| Error::invalid(name, why))?;
    Ok(Some(day))
}

fn csv_row(entry: AuditEntry) -> String {
    let values = [
        Some(entry.at.to_string()),
        Some(entry.action),
        entry.username,
        entry.actor,
        entry.app,
        entry.address,
        entry.detail,
    ];
    let cells = values.map(|value| csv_cell(&value.unwrap_or_default()));
    cells.join(",") + "\r\n"
}

/// A spreadsheet would run what starts like a formula, unless an apostrophe comes first.
fn csv_cell(text: &str) -> String {
    const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
    let is_formula = text.trim_start().starts_with(FORMULA_STARTS);
    let apostrophe = if is_formula { "'" } else { "" };
    let escaped = text.replace('"', "\"\"");
    format!("\"{apostrophe}{escaped}\"")
}
