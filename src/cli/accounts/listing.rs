//! Prints a listing of any length in constant memory, as a table or as JSON.

use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};

use serde::Serialize;
use tempfile::SpooledTempFile;

use crate::cli::console::{Failure, Format, Outcome, say, table_line, widen_columns};

/// A longer table waits in a temporary file.
const ROWS_IN_MEMORY: usize = 10_000;

pub(super) trait Item<const COLUMNS: usize>: Serialize {
    const HEADING: [&'static str; COLUMNS];

    fn into_row(self) -> [String; COLUMNS];
}

/// Push each item, and then call [`Self::finish`].
pub(super) enum Listing<const COLUMNS: usize> {
    Json(JsonArray),
    Table(Table<COLUMNS>),
}

impl<const COLUMNS: usize> Listing<COLUMNS> {
    pub fn new(format: Format, heading: [&str; COLUMNS]) -> Self {
        if format.json {
            Self::Json(JsonArray::default())
        } else {
            Self::Table(Table::new(heading))
        }
    }

    pub fn push(&mut self, item: impl Item<COLUMNS>) -> Outcome {
        match self {
            Self::Json(array) => array.push(&item),
            Self::Table(table) => table.push(item.into_row()).map_err(spool_failed),
        }
    }

    pub fn finish(self) -> Outcome {
        match self {
            Self::Json(array) => array.finish(),
            Self::Table(table) => table.print().map_err(spool_failed)?,
        }
        Ok(())
    }
}

/// Prints each item once it is known whether a comma follows.
#[derive(Default)]
pub(super) struct JsonArray {
    last: Option<String>,
}

impl JsonArray {
    fn push(&mut self, item: &impl Serialize) -> Outcome {
        let indented = serde_json::to_string_pretty(item)?.replace('\n', "\n  ");
        match self.last.replace(indented) {
            Some(earlier) => say(format!("  {earlier},")),
            None => say("["),
        }
        Ok(())
    }

    fn finish(self) {
        match self.last {
            Some(last) => say(format!("  {last}\n]")),
            None => say("[]"),
        }
    }
}

/// The widths of the columns are known only after the last row, so the rows are spooled until then.
pub(super) struct Table<const COLUMNS: usize> {
    heading: [String; COLUMNS],
    widths: [usize; COLUMNS],
    rows: usize,
    /// A line of JSON for each row.
    spool: BufWriter<SpooledTempFile>,
}

impl<const COLUMNS: usize> Table<COLUMNS> {
    fn new(heading: [&str; COLUMNS]) -> Self {
        Self {
            heading: heading.map(String::from),
            widths: heading.map(|title| title.chars().count()),
            rows: 0,
            spool: BufWriter::new(SpooledTempFile::new(usize::MAX)),
        }
    }

    fn push(&mut self, row: [String; COLUMNS]) -> io::Result<()> {
        if self.rows == ROWS_IN_MEMORY {
            // Where no temporary file can be made, as in a read-only container, memory must do.
            let _ = self.spool.get_mut().roll();
        }
        self.rows += 1;
        widen_columns(&mut self.widths, &row);
        serde_json::to_writer(&mut self.spool, row.as_slice())?;
        writeln!(self.spool)
    }

    fn print(mut self) -> io::Result<()> {
        self.spool.rewind()?;
        say(table_line(&self.heading, &self.widths));
        for line in BufReader::new(self.spool.get_mut()).lines() {
            let row: Vec<String> = serde_json::from_str(&line?)?;
            say(table_line(&row, &self.widths));
        }
        Ok(())
    }
}

fn spool_failed(cause: io::Error) -> Failure {
    Failure(format!(
        "cannot keep the table in a temporary file: {cause}. Set TMPDIR, or use --json"
    ))
}
