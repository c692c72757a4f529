//! MeshDash's file of `KEY=value` lines, which its first-run setup writes.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::config::read_text;

/// Comments and lines that are not touched stay as they are.
pub(super) struct SettingsFile {
    path: PathBuf,
    lines: Vec<String>,
}

/// A new version of the file, whole and on disk, that has not replaced it yet.
pub(super) struct Staged {
    file: NamedTempFile,
    destination: PathBuf,
}

impl SettingsFile {
    /// A missing file is an empty one.
    pub fn read(path: &Path) -> Result<Self, String> {
        let text = if matches!(path.try_exists(), Ok(false)) {
            Ok(String::new())
        } else {
            read_text(path)
        };
        let text = text.map_err(|why| format!("{}: {why}", path.display()))?;
        Ok(Self {
            path: path.to_owned(),
            lines: text.lines().map(str::to_owned).collect(),
        })
    }

    /// The last line for a key counts. An empty value counts as none.
    pub fn get(&self, key: &str) -> Option<&str> {
        let value = self
            .lines
            .iter()
            .rev()
            .find_map(|line| value_of(line, key))?;
        let unquoted = ['"', '\'']
            .into_iter()
            .find_map(|quote| value.strip_prefix(quote)?.strip_suffix(quote));
        Some(unquoted.unwrap_or(value)).filter(|value| !value.is_empty())
    }

    pub fn remove(&mut self, key: &str) {
        self.lines.retain(|line| value_of(line, key).is_none());
    }

    /// Whether the pair makes one line, which sets no other key.
    pub fn check(key: &str, value: &str) -> Result<(), String> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_';
        if key.is_empty() || !key.bytes().all(is_plain) {
            return Err(format!(
                "{key:?} is not a key of letters, digits and underscores."
            ));
        }
        if value.contains(|c: char| c.is_control() || matches!(c, '\u{2028}' | '\u{2029}')) {
            return Err(format!("The value of {key} must not hold a line break."));
        }
        Ok(())
    }

    pub fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        Self::check(key, value)?;
        self.remove(key);
        self.lines.push(format!("{key}={value}"));
        Ok(())
    }

    pub fn stage(&self) -> io::Result<Staged> {
        let folder = match self.path.parent() {
            Some(folder) if folder != "" => folder,
            _ => Path::new("."),
        };
        let mut file = NamedTempFile::new_in(folder)?;
        for line in &self.lines {
            writeln!(file, "{line}")?;
        }
        file.as_file().sync_all()?;
        Ok(Staged {
            file,
            destination: self.path.clone(),
        })
    }
}

impl Staged {
    pub fn replace(self) -> io::Result<()> {
        self.file.persist(self.destination)?;
        Ok(())
    }
}

fn value_of<'a>(line: &'a str, key: &str) -> Option<&'a str> {
    line.split_once('=')
        .filter(|(name, _)| name.trim() == key)
        .map(|(_, value)| value.trim())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_value_can_set_another_key() {
        let pieces = ["\n", "\r", "\u{85}", "B=1", "=", " ", "a", "#"];
        let mut rng = fastrand::Rng::with_seed(8);
        let folder = tempfile::tempdir().unwrap();
        let mut file = SettingsFile::read(&folder.path().join("settings")).unwrap();
        for number in 0..2000 {
            let value: String = (0..rng.usize(..5))
                .filter_map(|_| rng.choice(pieces))
                .collect();
            let _ = file.set(&format!("A{number}"), &value);
            let _ = file.set(&value, "x");
        }
        file.stage().unwrap().replace().unwrap();
        let again = SettingsFile::read(&file.path).unwrap();
        assert!(again.lines == file.lines);
        assert!(again.lines.len() > 500);
        assert!(again.get("B").is_none());
    }
}
