//! Reviews an app's rules for the operator: what they open to anyone, and which can never match.

use http::Method;

use super::app::App;
use crate::config::{Allow, Rule};

impl App {
    /// What its rules open to anyone: each of the operator's rules, then the dialect's paths
    /// together.
    pub fn open_paths(&self) -> Vec<String> {
        let mut open = Vec::new();
        let mut dialect_paths = Vec::new();
        for (index, rule) in self.rules.iter().enumerate() {
            if rule.allow != Allow::Anyone || self.rules.first_shadowing(index).is_some() {
                continue;
            }
            if rule.from_dialect && rule.methods == [Method::GET, Method::HEAD] {
                dialect_paths.push(rule.path.as_str());
            } else {
                open.push(self.describe_at(index));
            }
        }
        if !dialect_paths.is_empty() {
            let paths = dialect_paths.join(" ");
            open.push(format!("the dialect's rules, for GET and HEAD: {paths}"));
        }
        open
    }

    /// A message for each of the operator's rules that can never match.
    pub fn warnings(&self) -> Vec<String> {
        let rules = &self.config.rules;
        let mut warnings = Vec::new();
        for (index, rule) in rules.iter().enumerate() {
            let cause = if let Some(earlier) = self.rules.first_shadowing(index) {
                format!("rule {} takes all of its requests", earlier + 1)
            } else if self.is_doorwards_path(&rule.path) {
                "Doorward answers that path itself".into()
            } else {
                continue;
            };
            warnings.push(format!(
                "app {:?}: rule {} ({}) can never match, because {cause}",
                self.name(),
                index + 1,
                rule.path
            ));
        }
        warnings
    }

    /// Names a rule of this app as the operator knows it.
    pub(in crate::gate) fn describe(&self, rule: &Rule) -> String {
        match self.rules.iter().position(|own| std::ptr::eq(own, rule)) {
            Some(index) => self.describe_at(index),
            None => "no rule, so any account of the app's organization".into(),
        }
    }

    fn describe_at(&self, index: usize) -> String {
        let rule = &self.rules[index];
        if index < self.config.rules.len() {
            format!("rule {}, {rule}", index + 1)
        } else {
            format!("the dialect's rule {rule}")
        }
    }

    /// Whether Doorward itself answers every request that this pattern matches.
    fn is_doorwards_path(&self, pattern: &str) -> bool {
        if pattern.starts_with("/_doorward/") {
            return true;
        }
        if pattern.ends_with('*') {
            return false;
        }
        self.routes
            .find(pattern)
            .is_some_and(|(route, _)| !route.is_shared())
    }
}
