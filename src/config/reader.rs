//! Finds each setting in the source that ranks highest, and collects every problem instead of stopping at the first.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use toml::{Table, Value};

use super::{Profile, Sources, read_text};
use crate::model::{Secret, without_line_ending};

const PREFIX: &str = "DOORWARD_";

pub(super) struct Reader {
    sources: Sources,
    /// Relative paths in the file start here, so that a command finds the same data from any folder.
    folder: PathBuf,
    known_variables: RefCell<BTreeSet<String>>,
    problems: RefCell<Vec<String>>,
}

/// One table of settings. Dropping it reports the keys that nobody asked for.
pub(super) struct Section<'a> {
    reader: &'a Reader,
    table: Table,
    /// How keys are named in messages: empty, `limits.` or `app[2].`.
    path: String,
    /// Tables in a list have no variables.
    has_variables: bool,
    known: Vec<String>,
}

struct Found {
    value: Value,
    /// The flag, variable or key, as the user wrote it.
    label: String,
    in_file: bool,
}

impl Reader {
    pub fn new(sources: Sources, folder: Option<&Path>) -> Self {
        let folder = folder.map(Path::to_owned).unwrap_or_default();
        Self {
            sources,
            folder,
            known_variables: RefCell::default(),
            problems: RefCell::default(),
        }
    }

    pub fn root(&self, table: Table) -> Section<'_> {
        Section {
            reader: self,
            table,
            path: String::new(),
            has_variables: true,
            known: Vec::new(),
        }
    }

    pub fn finish(self) -> Result<(), Vec<String>> {
        let known = self.known_variables.take();
        for name in self
            .sources
            .variables
            .keys()
            .filter(|name| !known.contains(*name))
        {
            // Kubernetes and Docker links define these for a service that is called "doorward".
            let injected =
                |rest: &str| rest.starts_with("SERVICE_") || rest.split('_').next() == Some("PORT");
            if name
                .strip_prefix(PREFIX)
                .is_some_and(|rest| !injected(rest))
            {
                self.report(
                    name,
                    format!("unknown variable; {}", suggestion(name, &known)),
                );
            }
        }
        let problems = self.problems.into_inner();
        if problems.is_empty() {
            Ok(())
        } else {
            Err(problems)
        }
    }

    fn report(&self, label: &str, why: impl Display) {
        let problem = format!("{}: {why}", label.escape_debug());
        let mut problems = self.problems.borrow_mut();
        // Two apps of one dialect read the same variables.
        if !problems.contains(&problem) {
            problems.push(problem);
        }
    }

    fn checked<T>(&self, label: &str, result: Result<T, String>) -> Option<T> {
        result.map_err(|why| self.report(label, why)).ok()
    }
}

impl<'a> Section<'a> {
    pub fn problem(&self, key: &str, why: impl Display) {
        self.reader.report(&format!("{}{key}", self.path), why);
    }

    pub fn value<T>(&mut self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Option<T> {
        let found = self.find(key)?;
        self.reader.checked(
            &found.label,
            match &found.value {
                // What is wrong with it as text is the better hint.
                Value::Integer(number) => {
                    parse(&number.to_string()).and(Err("expected text in quotes".into()))
                }
                other => text(other).and_then(|text| parse(text.trim())),
            },
        )
    }

    pub fn boolean(&mut self, key: &str) -> Option<bool> {
        let found = self.find(key)?;
        let value = found
            .value
            .as_bool()
            .ok_or(())
            .or_else(|()| boolean(found.value.as_str().unwrap_or_default()));
        self.reader.checked(&found.label, value)
    }

    pub fn number<T: FromStr + PartialOrd + Display>(
        &mut self,
        key: &str,
        range: RangeInclusive<T>,
    ) -> Option<T> {
        let found = self.find(key)?;
        let digits = found
            .value
            .as_str()
            .map_or_else(|| found.value.to_string(), str::to_owned);
        self.reader.checked(&found.label, number(&digits, range))
    }

    /// An array in the file; separated by commas in a variable.
    pub fn list<T>(&mut self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Vec<T> {
        let Some(found) = self.find(key) else {
            return Vec::new();
        };
        let items = match &found.value {
            Value::Array(items) => items.iter().map(text).collect(),
            Value::String(items) if !found.in_file => items
                .split(',')
                .filter(|item| !item.is_empty())
                .map(Ok)
                .collect(),
            _ => vec![Err(format!("expected a list, like {key} = [\"…\"]"))],
        };
        let parsed = items
            .into_iter()
            .map(|item| item.and_then(|item| parse(item.trim())));
        parsed
            .filter_map(|item| self.reader.checked(&found.label, item))
            .collect()
    }

    pub fn path(&mut self, key: &str) -> Option<PathBuf> {
        let found = self.find(key)?;
        self.reader.checked(&found.label, self.resolve(&found))
    }

    /// The text of the file that the setting names.
    pub fn file(&mut self, key: &str) -> Option<String> {
        let found = self.find(key)?;
        let read =
            |path: PathBuf| read_text(&path).map_err(|why| format!("{}: {why}", path.display()));
        self.reader
            .checked(&found.label, self.resolve(&found).and_then(read))
    }

    /// A secret that is a URL or a path. A relative path in the file starts at the file's folder.
    pub fn url_or_path(&mut self, key: &str) -> Option<Secret> {
        let is_overridden = self.has_variables
            && (self.reader.sources.flags.contains_key(key)
                || self
                    .reader
                    .sources
                    .variables
                    .contains_key(&self.variable(key)));
        let is_in_file = self.has(key) && !is_overridden;
        let source = self.secret(key, not_empty)?;
        if !is_in_file || source.expose().contains("://") {
            return Some(source);
        }
        Some(
            self.reader
                .folder
                .join(source.expose())
                .to_string_lossy()
                .into_owned()
                .into(),
        )
    }

    /// Given directly, or as `KEY_file`. `check` must not repeat the value in its message.
    pub fn secret(
        &mut self,
        key: &str,
        check: impl Fn(&str) -> Result<(), String>,
    ) -> Option<Secret> {
        let (found, is_path) = match (self.find(key), self.find(&format!("{key}_file"))) {
            (Some(direct), Some(path)) if direct.in_file == path.in_file => {
                self.reader.report(
                    &direct.label,
                    format!("{} is set as well; keep one of them", path.label),
                );
                return None;
            }
            (Some(direct), Some(path)) if direct.in_file => (path, true),
            (Some(direct), _) => (direct, false),
            (None, path) => (path?, true),
        };
        let read = |path: PathBuf| match read_text(&path) {
            Ok(text) => Ok(Secret::from(without_line_ending(&text))),
            Err(why) => Err(format!("{}: {why}", path.display())),
        };
        let secret = if is_path {
            self.resolve(&found).and_then(read)
        } else {
            text(&found.value).map(Secret::from)
        };
        self.reader.checked(
            &found.label,
            secret.and_then(|secret| check(secret.expose()).map(|()| secret)),
        )
    }

    pub fn table(&mut self, key: &str) -> Section<'a> {
        let table = match self.take(key) {
            Some(Value::Table(table)) => table,
            Some(_) => {
                self.problem(
                    key,
                    format!("expected a table; write [{key}] on a line of its own"),
                );
                Table::new()
            }
            None => Table::new(),
        };
        self.child(table, format!("{key}."), self.has_variables)
    }

    /// `header` is how one of the tables starts in the file, for the hint.
    pub fn tables(&mut self, key: &str, header: &str) -> Vec<Section<'a>> {
        let Some(value) = self.take(key) else {
            return Vec::new();
        };
        let Ok(tables) = value.try_into::<Vec<Table>>() else {
            self.problem(
                key,
                format!("expected a list of tables; start each with {header}"),
            );
            return Vec::new();
        };
        (1..)
            .zip(tables)
            .map(|(number, table)| self.child(table, format!("{key}[{number}]."), false))
            .collect()
    }

    /// Whether the file has this key, and it has not been read yet.
    pub fn has(&self, key: &str) -> bool {
        self.table.contains_key(key)
    }

    /// Like [`Self::has`], counting variables too.
    pub fn is_set(&self, key: &str) -> bool {
        self.has(key)
            || self.has_variables
                && self
                    .reader
                    .sources
                    .variables
                    .contains_key(&self.variable(key))
    }

    pub fn products(&self) -> &'a [&'static Profile] {
        &self.reader.sources.products
    }

    pub fn is_embedded(&self) -> bool {
        self.reader.sources.embedded
    }

    fn variable(&self, key: &str) -> String {
        format!("{PREFIX}{}{key}", self.path)
            .replace('.', "_")
            .to_uppercase()
    }

    pub fn is_empty_list(&self, key: &str) -> bool {
        self.table
            .get(key)
            .and_then(Value::as_array)
            .is_some_and(Vec::is_empty)
    }

    /// A variable that a dialect's own product reads, under the product's name for it.
    pub fn foreign<T>(
        &self,
        variable: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Option<T> {
        let text = self
            .reader
            .sources
            .variables
            .get(variable)
            .filter(|text| !text.is_empty())?;
        self.reader.checked(variable, parse(text))
    }

    fn child(&self, table: Table, step: String, has_variables: bool) -> Section<'a> {
        Section {
            reader: self.reader,
            table,
            path: format!("{}{step}", self.path),
            has_variables,
            known: Vec::new(),
        }
    }

    pub fn take(&mut self, key: &str) -> Option<Value> {
        self.known.push(key.to_owned());
        self.table.remove(key)
    }

    fn find(&mut self, key: &str) -> Option<Found> {
        let label = format!("{}{key}", self.path);
        let in_file = self.take(key);
        if self.has_variables {
            let variable = self.variable(key);
            self.reader
                .known_variables
                .borrow_mut()
                .insert(variable.clone());
            let Sources {
                flags, variables, ..
            } = &self.reader.sources;
            let flag = flags
                .get(label.as_str())
                .map(|text| (format!("--{}", label.replace('_', "-")), text));
            if let Some((label, text)) =
                flag.or_else(|| variables.get(&variable).map(|text| (variable, text)))
            {
                return Some(Found {
                    value: text.as_str().into(),
                    label,
                    in_file: false,
                });
            }
        }
        in_file.map(|value| Found {
            value,
            label,
            in_file: true,
        })
    }

    fn resolve(&self, found: &Found) -> Result<PathBuf, String> {
        match text(&found.value)? {
            "" => Err("it is empty; name a path or leave the setting out".into()),
            path if found.in_file => Ok(self.reader.folder.join(path)),
            path => Ok(path.into()),
        }
    }
}

impl Drop for Section<'_> {
    fn drop(&mut self) {
        for key in self.table.keys() {
            self.problem(
                key,
                format!("unknown key; {}", suggestion(key, &self.known)),
            );
        }
    }
}

fn text(value: &Value) -> Result<&str, String> {
    value.as_str().ok_or_else(|| {
        format!(
            "expected text in quotes, found a value of type {}",
            value.type_str()
        )
    })
}

pub(super) fn not_empty(text: &str) -> Result<(), String> {
    if text.is_empty() {
        Err("it is empty; give it a value or leave the setting out".into())
    } else {
        Ok(())
    }
}

pub(super) fn boolean(text: &str) -> Result<bool, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "1" | "yes" | "on" => Ok(true),
        "false" | "0" | "no" | "off" => Ok(false),
        _ => Err("expected true or false".into()),
    }
}

pub(crate) fn number<T: FromStr + PartialOrd + Display>(
    text: &str,
    range: RangeInclusive<T>,
) -> Result<T, String> {
    let number = text
        .trim()
        .parse()
        .ok()
        .filter(|number| range.contains(number));
    number.ok_or_else(|| {
        format!(
            "expected a whole number from {} to {}",
            range.start(),
            range.end()
        )
    })
}

fn suggestion<'a>(unknown: &str, known: impl IntoIterator<Item = &'a String>) -> String {
    let bare = |name: &str| name.trim_start_matches(PREFIX).to_lowercase();
    let known: Vec<&str> = known.into_iter().map(String::as_str).collect();
    let scored = known
        .iter()
        .map(|name| (strsim::jaro_winkler(&bare(unknown), &bare(name)), name));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, name)) if score > 0.8 => format!("did you mean {name}?"),
        _ if unknown.starts_with(PREFIX) => {
            "unset it, or see docs/configuration.md for the names".into()
        }
        _ => format!("this table takes: {}", known.join(", ")),
    }
}
