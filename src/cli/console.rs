//! How a command prints its results and progress, and reports that it failed.

use std::error::Error;
use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use clap::Args;
use serde::Serialize;

use crate::identity;

/// What a command prints after `error:`.
pub(super) struct Failure(pub String);

pub(super) type Outcome<T = ()> = Result<T, Failure>;

impl<E: Error + 'static> From<E> for Failure {
    fn from(error: E) -> Self {
        // The operator may see what callers over HTTP are spared.
        match (&error as &dyn Error).downcast_ref() {
            Some(identity::Error::Store(cause)) => {
                Self(format!("cannot use the database: {cause}"))
            }
            Some(identity::Error::Backend(cause)) => {
                Self(format!("cannot use the backend: {cause}"))
            }
            _ => Self(error.to_string()),
        }
    }
}

/// Like `println!`, but a reader that has gone, such as `head`, is no reason to panic.
pub(super) fn say(line: impl Display) {
    let _ = writeln!(io::stdout(), "{line}");
}

/// The flag that every listing takes.
#[derive(Args, Clone, Copy)]
pub(super) struct Format {
    /// Print JSON, for scripts
    #[arg(long)]
    pub json: bool,
}

pub(super) fn print_json(value: &impl Serialize) -> Outcome {
    say(serde_json::to_string_pretty(value)?);
    Ok(())
}

pub(super) fn print_table<const COLUMNS: usize>(rows: &[[String; COLUMNS]]) {
    let mut widths = [0; COLUMNS];
    for row in rows {
        widen_columns(&mut widths, row);
    }
    for row in rows {
        say(table_line(row, &widths));
    }
}

pub(super) fn widen_columns(widths: &mut [usize], row: &[String]) {
    for (width, cell) in widths.iter_mut().zip(row) {
        *width = cell.chars().count().max(*width);
    }
}

pub(super) fn table_line(row: &[String], widths: &[usize]) -> String {
    let cells: Vec<_> = row
        .iter()
        .zip(widths.iter().copied())
        .map(|(cell, width)| format!("{cell:width$}"))
        .collect();
    cells.join("  ").trim_end().to_owned()
}

/// Awaits `work`. If standard error is a terminal, a line there says meanwhile what `describe`
/// returns and how long it has been.
pub(super) async fn with_progress<T>(
    describe: impl Fn() -> String + Send + 'static,
    work: impl Future<Output = T>,
) -> T {
    let _line = io::stderr()
        .is_terminal()
        .then(|| ProgressLine::show(describe));
    work.await
}

/// Drawn by a thread of its own, since the work may block. Erased when dropped.
struct ProgressLine {
    stop: Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl ProgressLine {
    fn show(describe: impl Fn() -> String + Send + 'static) -> Self {
        const PAUSE: Duration = Duration::from_millis(200);
        let (stop, stopped) = mpsc::channel();
        let started = Instant::now();
        let draw = move || {
            let mut width = 0;
            while stopped.recv_timeout(PAUSE) == Err(RecvTimeoutError::Timeout) {
                let line = format!("{} ({} s)", describe(), started.elapsed().as_secs());
                width = line.len().max(width);
                let _ = write!(io::stderr(), "\r{line:width$}");
            }
            if width > 0 {
                let _ = write!(io::stderr(), "\r{:width$}\r", "");
            }
        };
        let thread = thread::Builder::new().spawn(draw).ok();
        Self { stop, thread }
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        let _ = self.stop.send(());
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}
