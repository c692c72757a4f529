//! Finds each setting in the source that ranks highest, and collects every problem instead of
//! stopping at the first.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use toml::{Table, Value};

use super::file::{read_pem, read_secret, read_secret_with_blank_lines};
use super::values::{boolean, not_empty, number};
use crate::model::Secret;

const PREFIX: &str = "DOORWARD_";

type ReadFile = fn(&Path) -> Result<String, String>;

pub(super) struct Reader {
    /// By the name of the setting.
    flags: BTreeMap<&'static str, String>,
    variables: BTreeMap<String, String>,
    /// Relative paths in the file start here, so that a command finds the same data from any
    /// folder.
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

/// A setting's value, from the source that ranks highest.
struct Found {
    value: Value,
    /// The flag, variable or key, as the user wrote it.
    label: String,
    in_file: bool,
}

enum FoundSecret {
    /// `KEY` holds the secret itself.
    Direct(Found),
    /// `KEY_file` names a file that holds it.
    Path(Found),
}

impl Reader {
    pub fn new(
        flags: BTreeMap<&'static str, String>,
        variables: BTreeMap<String, String>,
        folder: Option<&Path>,
    ) -> Self {
        let folder = folder.map(Path::to_owned).unwrap_or_default();
        Self {
            flags,
            variables,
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

    /// Reports the variables that no setting asked for, and returns all problems.
    pub fn finish(self) -> Result<(), Vec<String>> {
        let known = self.known_variables.take();
        for name in self.variables.keys() {
            if is_meant_for_doorward(name) && !known.contains(name) {
                let hint = suggestion(name, &known);
                self.report(name, format!("unknown variable; {hint}"));
            }
        }
        let mut problems = self.problems.into_inner();
        // Two apps of one dialect read the same variables.
        let mut seen = HashSet::new();
        problems.retain(|problem| seen.insert(problem.clone()));
        if problems.is_empty() {
            Ok(())
        } else {
            Err(problems)
        }
    }

    fn report(&self, label: &str, why: impl Display) {
        let problem = format!("{}: {why}", label.escape_debug());
        self.problems.borrow_mut().push(problem);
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
        let parsed = match &found.value {
            // What is wrong with the number as text is the better hint.
            Value::Integer(number) => {
                parse(&number.to_string()).and(Err("expected text in quotes".into()))
            }
            other => text(other).and_then(|text| parse(text.trim())),
        };
        self.reader.checked(&found.label, parsed)
    }

    pub fn boolean(&mut self, key: &str) -> Option<bool> {
        let found = self.find(key)?;
        let value = match &found.value {
            Value::Boolean(value) => Ok(*value),
            other => boolean(other.as_str().unwrap_or_default()),
        };
        self.reader.checked(&found.label, value)
    }

    pub fn number<T: FromStr + PartialOrd + Display>(
        &mut self,
        key: &str,
        range: RangeInclusive<T>,
    ) -> Option<T> {
        let found = self.find(key)?;
        let digits = match found.value {
            Value::String(text) => text,
            other => other.to_string(),
        };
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

    /// The text of the PEM file that the setting names.
    pub fn file(&mut self, key: &str) -> Option<String> {
        let found = self.find(key)?;
        self.reader
            .checked(&found.label, self.read_named_file(&found, read_pem))
    }

    /// A secret that is a URL or a path. A relative path in the file starts at the file's folder.
    pub fn url_or_path(&mut self, key: &str) -> Option<Secret> {
        let has_flag = self.has_variables && self.reader.flags.contains_key(key);
        let is_in_file = self.has(key) && !has_flag && !self.is_in_variable(key);
        let source = self.secret(key, not_empty)?;
        if !is_in_file || source.expose().contains("://") {
            return Some(source);
        }
        let path = self.reader.folder.join(source.expose());
        Some(path.to_string_lossy().into_owned().into())
    }

    /// Given directly, or as `KEY_file`. `check` must not repeat the value in its message.
    pub fn secret(
        &mut self,
        key: &str,
        check: impl Fn(&str) -> Result<(), String>,
    ) -> Option<Secret> {
        self.secret_read_by(key, read_secret, check)
    }

    /// Like [`Self::secret`], for the secret key: a store may have been made with the blank lines
    /// of its file as a part of it.
    pub fn secret_with_blank_lines(
        &mut self,
        key: &str,
        check: impl Fn(&str) -> Result<(), String>,
    ) -> Option<Secret> {
        self.secret_read_by(key, read_secret_with_blank_lines, check)
    }

    fn secret_read_by(
        &mut self,
        key: &str,
        read: ReadFile,
        check: impl Fn(&str) -> Result<(), String>,
    ) -> Option<Secret> {
        let (label, secret) = match self.find_secret(key)? {
            FoundSecret::Direct(found) => {
                let secret = text(&found.value).map(Secret::from);
                (found.label, secret)
            }
            FoundSecret::Path(found) => {
                let secret = self.read_named_file(&found, read).map(Secret::from);
                (found.label, secret)
            }
        };
        let secret = self.reader.checked(&label, secret)?;
        self.reader.checked(&label, check(secret.expose()))?;
        Some(secret)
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

    /// The keys of a table whose keys the operator chooses.
    pub fn keys(&self) -> Vec<String> {
        self.table.keys().cloned().collect()
    }

    /// Whether the file has this key, and it has not been read yet.
    pub fn has(&self, key: &str) -> bool {
        self.table.contains_key(key)
    }

    /// Like [`Self::has`], counting variables too.
    pub fn is_set(&self, key: &str) -> bool {
        self.has(key) || self.is_in_variable(key)
    }

    pub fn is_empty_list(&self, key: &str) -> bool {
        self.table
            .get(key)
            .and_then(Value::as_array)
            .is_some_and(Vec::is_empty)
    }

    /// A variable that a dialect's own product reads, under the product's name for it.
    pub fn product_variable<T>(
        &self,
        variable: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Option<T> {
        let text = self.reader.variables.get(variable)?;
        if text.is_empty() {
            return None;
        }
        self.reader.checked(variable, parse(text))
    }

    /// The file's value as it stands. The key counts as known from now on.
    pub fn take(&mut self, key: &str) -> Option<Value> {
        self.known.push(key.to_owned());
        self.table.remove(key)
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

    fn find(&mut self, key: &str) -> Option<Found> {
        let label = format!("{}{key}", self.path);
        // Taken even if it is outranked, so that it does not count as an unknown key.
        let in_file = self.take(key);
        if let Some(found) = self.find_flag_or_variable(key, &label) {
            return Some(found);
        }
        Some(Found {
            value: in_file?,
            label,
            in_file: true,
        })
    }

    fn find_flag_or_variable(&self, key: &str, setting: &str) -> Option<Found> {
        if !self.has_variables {
            return None;
        }
        let reader = self.reader;
        let variable = self.variable_name(key);
        reader.known_variables.borrow_mut().insert(variable.clone());
        let (label, text) = match reader.flags.get(setting) {
            Some(text) => (format!("--{}", setting.replace('_', "-")), text),
            None => {
                let text = reader.variables.get(&variable)?;
                (variable, text)
            }
        };
        Some(Found {
            value: text.as_str().into(),
            label,
            in_file: false,
        })
    }

    /// Of `KEY` and `KEY_file`, the one outside the config file wins. A tie is a problem.
    fn find_secret(&mut self, key: &str) -> Option<FoundSecret> {
        let direct = self.find(key);
        let path = self.find(&format!("{key}_file"));
        match (direct, path) {
            (Some(direct), Some(path)) if direct.in_file == path.in_file => {
                let why = format!("{} is set as well; keep one of them", path.label);
                self.reader.report(&direct.label, why);
                None
            }
            (Some(direct), Some(path)) if direct.in_file => Some(FoundSecret::Path(path)),
            (Some(direct), _) => Some(FoundSecret::Direct(direct)),
            (None, path) => path.map(FoundSecret::Path),
        }
    }

    fn variable_name(&self, key: &str) -> String {
        let dotted = format!("{PREFIX}{}{key}", self.path);
        dotted.replace('.', "_").to_uppercase()
    }

    fn is_in_variable(&self, key: &str) -> bool {
        self.has_variables && self.reader.variables.contains_key(&self.variable_name(key))
    }

    fn read_named_file(&self, found: &Found, read: ReadFile) -> Result<String, String> {
        let path = self.resolve(found)?;
        read(&path).map_err(|why| format!("{}: {why}", path.display()))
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

fn is_meant_for_doorward(variable: &str) -> bool {
    let Some(rest) = variable.strip_prefix(PREFIX) else {
        return false;
    };
    // Kubernetes and Docker links define these for a service that is called "doorward".
    let is_injected = rest.starts_with("SERVICE_") || rest.split('_').next() == Some("PORT");
    !is_injected
}

/// The known name that `unknown` may be a typo for.
pub(super) fn closest<'a>(unknown: &str, known: &[&'a str]) -> Option<&'a str> {
    let bare = |name: &str| name.trim_start_matches(PREFIX).to_lowercase();
    let scored = known
        .iter()
        .map(|name| (strsim::jaro_winkler(&bare(unknown), &bare(name)), *name));
    let (score, name) = scored.max_by(|a, b| a.0.total_cmp(&b.0))?;
    (score > 0.8).then_some(name)
}

fn suggestion<'a>(unknown: &str, known: impl IntoIterator<Item = &'a String>) -> String {
    let known: Vec<&str> = known.into_iter().map(String::as_str).collect();
    match closest(unknown, &known) {
        Some(name) => format!("did you mean {name}?"),
        _ if unknown.starts_with(PREFIX) => {
            "unset it, or see docs/configuration.md for the names".into()
        }
        _ => format!("this table takes: {}", known.join(", ")),
    }
}
