//! The format of a backup: JSON, one value a line.
//!
//! The first line is a [`Heading`]. Then each table has an object with its name and columns, and an
//! array for each row. The last line holds the SHA-256 of all bytes before it.

use std::io::{self, BufRead, Read, Write};

use aws_lc_rs::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::open::FORMAT;
use crate::model::{hex, parse_json};

const VERSION: u32 = 1;
const LONGEST_LINE: u64 = 16 << 20;

#[derive(Serialize, Deserialize)]
pub(crate) struct Heading {
    doorward_backup: u32,
    /// The database format whose tables these are.
    pub format: i64,
    pub key_fingerprint: String,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum Line {
    Row(Vec<Value>),
    Table { table: String, columns: Vec<String> },
    End { sha256: String },
}

pub(crate) struct Writer<W> {
    file: W,
    sum: Context,
}

pub(crate) struct Reader<R> {
    file: R,
    sum: Context,
    line_number: u64,
}

impl<W: Write> Writer<W> {
    pub fn new(file: W, format: i64, key_fingerprint: String) -> io::Result<Self> {
        let mut writer = Self {
            file,
            sum: Context::new(&SHA256),
        };
        let heading = Heading {
            doorward_backup: VERSION,
            format,
            key_fingerprint,
        };
        writer.write(&heading)?;
        Ok(writer)
    }

    pub fn write(&mut self, line: &impl Serialize) -> io::Result<()> {
        let line = serde_json::to_string(line)? + "\n";
        self.sum.update(line.as_bytes());
        self.file.write_all(line.as_bytes())
    }

    pub fn finish(mut self) -> io::Result<()> {
        let sha256 = self.sum.clone().finish();
        self.write(&Line::End {
            sha256: hex(sha256.as_ref()),
        })?;
        self.file.flush()
    }
}

impl<R: BufRead> Reader<R> {
    pub fn new(file: R) -> io::Result<(Self, Heading)> {
        let mut reader = Self {
            file,
            sum: Context::new(&SHA256),
            line_number: 0,
        };
        let first_line = reader.read_line()?;
        let heading: Heading = parse_json(&first_line).map_err(|_| {
            io::Error::other("it is no backup of Doorward, or an editor has changed its encoding")
        })?;
        if heading.doorward_backup != VERSION || !(1..=FORMAT).contains(&heading.format) {
            return Err(io::Error::other(
                "it was made by a newer release of Doorward, or is damaged",
            ));
        }
        Ok((reader, heading))
    }

    /// `None` only at the end of a file that is whole.
    pub fn line(&mut self) -> io::Result<Option<Line>> {
        let sum_before = self.sum.clone();
        let bytes = self.read_line()?;
        let Ok(line) = parse_json(&bytes) else {
            let why = format!("it is damaged or cut short at line {}", self.line_number);
            return Err(io::Error::other(why));
        };
        let Line::End { sha256 } = line else {
            return Ok(Some(line));
        };
        let sum_matches = sha256 == hex(sum_before.finish().as_ref());
        if sum_matches && self.read_line()?.is_empty() {
            return Ok(None);
        }
        Err(io::Error::other(
            "it is damaged: its checksum does not match, as also when its line ends were changed",
        ))
    }

    fn read_line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        (&mut self.file)
            .take(LONGEST_LINE)
            .read_until(b'\n', &mut line)?;
        self.sum.update(&line);
        self.line_number += 1;
        Ok(line)
    }
}

/// Reads a backup to its end.
pub(crate) fn verify(file: impl BufRead) -> io::Result<Heading> {
    let (mut reader, heading) = Reader::new(file)?;
    while reader.line()?.is_some() {}
    Ok(heading)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_changed_or_missing_byte_is_noticed() {
        let mut file = Vec::new();
        let mut writer = Writer::new(&mut file, 1, "f".into()).unwrap();
        writer
            .write(&Line::Table {
                table: "t".into(),
                columns: vec!["a".into()],
            })
            .unwrap();
        writer.write(&Line::Row(vec!["x\ny".into()])).unwrap();
        writer.finish().unwrap();
        assert!(verify(&file[..]).is_ok());
        let mut rng = fastrand::Rng::with_seed(12);
        for at in 0..file.len() - 1 {
            let mut changed = file.clone();
            changed[at] ^= rng.u8(1..);
            assert!(
                verify(&changed[..]).is_err() && verify(&file[..at]).is_err(),
                "byte {at}"
            );
        }
    }
}
