//! What the rounds have seen. A check that never saw both answers for a kind of credential could
//! not have failed.

use std::collections::HashSet;

use super::credential::Kind;
use super::events::Event;
use super::reference::Standing;

#[derive(Default)]
pub struct Coverage {
    /// The events that took effect.
    pub events: HashSet<Event>,
    /// A live credential that was allowed, or one that was refused for that reason alone.
    pub answers: HashSet<(Kind, Standing)>,
    /// Whether a guest was allowed.
    pub link_answers: HashSet<bool>,
}

impl Coverage {
    pub fn missing(&self) -> Vec<String> {
        let mut missing = Vec::new();
        for (event, _) in Event::WEIGHTED {
            if !self.events.contains(event) {
                missing.push(format!("{event:?}"));
            }
        }
        if self.link_answers.len() < 2 {
            missing.push("a guest allowed, and one refused".into());
        }
        for kind in Kind::ALL {
            for standing in [Standing::Live, Standing::Revoked, Standing::Expired] {
                if !self.answers.contains(&(*kind, standing)) {
                    missing.push(format!("{kind:?} {standing:?}"));
                }
            }
        }
        missing
    }
}
