//! Reviews an app's rules for the operator: what they open to anyone, and which can never match.

use http::Method;

use super::app::App;
use crate::config::{Allow, Rule};
use crate::gate::rules::path::{self, Comparison};

impl App {
    /// What its rules open to anyone: each of the operator's rules, then the dialect's paths
    /// together.
    pub fn open_paths(&self) -> Vec<String> {
        let mut open = Vec::new();
        let mut dialect_paths = Vec::new();
        for (index, rule) in self.rules.iter().enumerate() {
            if rule.allow != Allow::Anyone || first_shadowing(&self.rules[..index], rule).is_some()
            {
                continue;
            }
            if rule.from_dialect && rule.methods == [Method::GET, Method::HEAD] {
                dialect_paths.push(rule.path.as_str());
            } else {
                open.push(self.describe(rule));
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
            let cause = if let Some(earlier) = first_shadowing(&rules[..index], rule) {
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
            Some(index) if index < self.config.rules.len() => format!("rule {}, {rule}", index + 1),
            Some(_) => format!("the dialect's rule {rule}"),
            None => "no rule, so any account of the app's organization".into(),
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

/// The index of the first earlier rule that leaves `rule` no request.
fn first_shadowing(earlier: &[Rule], rule: &Rule) -> Option<usize> {
    earlier.iter().position(|earlier| {
        covers_paths(earlier, rule)
            && covers_methods(earlier, rule)
            && covers_networks(earlier, rule)
    })
}

fn covers_paths(earlier: &Rule, later: &Rule) -> bool {
    match (earlier.path.strip_suffix('*'), later.path.strip_suffix('*')) {
        (Some(wide), Some(narrow)) => narrow.starts_with(wide),
        (_, None) => path::matches(&earlier.path, later.path.as_bytes(), Comparison::Exact),
        (None, Some(_)) => false,
    }
}

/// A rule that names no method takes them all.
fn covers_methods(earlier: &Rule, later: &Rule) -> bool {
    if earlier.methods.is_empty() {
        return true;
    }
    let is_covered = |method| earlier.methods.contains(method);
    !later.methods.is_empty() && later.methods.iter().all(is_covered)
}

fn covers_networks(earlier: &Rule, later: &Rule) -> bool {
    if matches_any_address(earlier) {
        return true;
    }
    let is_covered = |network| earlier.networks.iter().any(|wide| wide.contains(network));
    !matches_any_address(later) && later.networks.iter().all(is_covered)
}

/// A rule for signed-in callers matches outside its networks too, and then refuses.
fn matches_any_address(rule: &Rule) -> bool {
    rule.allow == Allow::SignedIn || rule.networks.is_empty()
}
