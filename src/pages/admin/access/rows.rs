//! The rows of a table of ticks, and reading which of them were changed.

use std::collections::HashMap;

use crate::gate::Call;
use crate::identity::Error;
use crate::model::TickLevel;

pub(super) struct Row {
    /// Names the row in the form, whose fields are `tick:KEY` and `was:KEY`.
    pub key: String,
    pub label: String,
    pub note: String,
    pub level: Option<TickLevel>,
    /// Whether the admin may look only.
    pub is_fixed: bool,
}

impl Row {
    /// Empty for a row without a tick.
    pub fn value(&self) -> &'static str {
        self.level.map_or("", TickLevel::as_str)
    }

    pub fn has_value(&self, value: &str) -> bool {
        self.value() == value
    }
}

/// The values and headings of a table's columns.
pub(super) type Columns = &'static [(&'static str, &'static str)];

pub(super) const PERSON_COLUMNS: Columns = &[
    ("", "No tick"),
    ("open", "May open"),
    ("read", "Read only"),
    ("none", "Keep out"),
];
pub(super) const GROUP_COLUMNS: Columns =
    &[("", "No tick"), ("open", "May open"), ("read", "Read only")];

/// The key and new level of each row that differs from what the page showed. So a page that is out
/// of date does not undo what another admin has done to other rows.
pub(super) fn changed(call: &Call) -> Result<Vec<(String, Option<TickLevel>)>, Error> {
    let fields: HashMap<String, String> = call.form_fields().collect();
    let mut changes = Vec::new();
    for (name, value) in &fields {
        let Some(key) = name.strip_prefix("tick:") else {
            continue;
        };
        if fields.get(&format!("was:{key}")) != Some(value) {
            changes.push((key.to_owned(), parse_level(value)?));
        }
    }
    changes.sort();
    Ok(changes)
}

fn parse_level(value: &str) -> Result<Option<TickLevel>, Error> {
    if value.is_empty() {
        return Ok(None);
    }
    let level = value.parse().map_err(|why| Error::invalid("tick", why))?;
    Ok(Some(level))
}

/// Completes a sentence about a person or a group.
pub(super) fn in_words(level: TickLevel) -> &'static str {
    match level {
        TickLevel::Closed => "may not open it",
        TickLevel::Read => "may only read",
        TickLevel::Open => "may open it",
    }
}
