//! Finds the rules that can never match, because an earlier one takes all of their requests.

use super::index::Query;
use super::list::RuleList;
use super::path::{self, Comparison};
use crate::config::Rule;

impl RuleList {
    /// The position of the first earlier rule that leaves the one at `position` no request.
    pub fn first_shadowing(&self, position: usize) -> Option<usize> {
        let later = &self[position];
        let anywhere = Query {
            path: later.path.as_bytes(),
            method: later.methods.first(),
            network: None,
        };
        // Such a rule has all of the networks, so the one that the fewest rules share will find it.
        let by_network = later.matched_networks().iter().map(|network| Query {
            network: Some(*network),
            ..anywhere
        });
        let narrowest = by_network.min_by_key(|query| self.count_candidates(*query));
        let query = narrowest.unwrap_or(anywhere);
        self.first_fit(0..position, query, |earlier| shadows(earlier, later))
    }
}

pub(super) fn shadows(earlier: &Rule, later: &Rule) -> bool {
    covers_paths(earlier, later)
        && covers_methods(earlier, later)
        && covers_networks(earlier, later)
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
    let wide = earlier.matched_networks();
    if wide.is_empty() {
        return true;
    }
    let narrow = later.matched_networks();
    let is_covered = |network| wide.iter().any(|outer| outer.contains(network));
    !narrow.is_empty() && narrow.iter().all(is_covered)
}
