//! An app's rules in their order, and the search for the first one that fits.

use std::ops::{Deref, Range};
#[cfg(test)]
use std::sync::atomic::{AtomicUsize, Ordering};

use super::index::{Index, Query};
use crate::config::Rule;

/// Up to this many rules, trying each is as quick as asking an index.
const FEW: usize = 12;

pub(crate) struct RuleList {
    rules: Vec<Rule>,
    index: Option<Index>,
    /// How often a search has tried a rule.
    #[cfg(test)]
    pub(super) tries: AtomicUsize,
}

impl RuleList {
    pub fn new(rules: Vec<Rule>) -> Self {
        Self {
            index: (rules.len() > FEW).then(|| Index::new(&rules)),
            rules,
            #[cfg(test)]
            tries: AtomicUsize::new(0),
        }
    }

    /// The position of the first rule in `range` that `fits`. Only a rule that takes in the query
    /// may fit, and only its path, methods and matched networks may count.
    pub(super) fn first_fit(
        &self,
        range: Range<usize>,
        query: Query<'_>,
        fits: impl Fn(&Rule) -> bool,
    ) -> Option<usize> {
        let fits_at = |position: &usize| {
            #[cfg(test)]
            self.tries.fetch_add(1, Ordering::Relaxed);
            fits(&self.rules[*position])
        };
        let Some(index) = &self.index else {
            return range.into_iter().find(fits_at);
        };
        let mut first = None;
        index.candidates(query, |positions| {
            let start = positions.partition_point(|position| *position < range.start);
            let end = first.unwrap_or(range.end);
            let in_range = positions[start..].iter().copied();
            let mut earlier = in_range.take_while(|position| *position < end);
            first = earlier.find(fits_at).or(first);
        });
        first
    }

    /// How many rules [`Self::first_fit`] would try at most.
    pub(super) fn count_candidates(&self, query: Query<'_>) -> usize {
        let Some(index) = &self.index else {
            return self.rules.len();
        };
        let mut count = 0;
        index.candidates(query, |positions| count += positions.len());
        count
    }
}

impl Deref for RuleList {
    type Target = [Rule];

    fn deref(&self) -> &[Rule] {
        &self.rules
    }
}
