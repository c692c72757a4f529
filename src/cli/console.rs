//! How a command prints its results and reports that it failed.

use std::error::Error;
use std::fmt::Display;
use std::io::{self, Write};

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
