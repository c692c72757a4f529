//! What an app must know of the others on its host name, since cookies ignore ports.

use std::collections::{BTreeMap, HashMap};

use super::dialect::Dialect;
use crate::config::AppConfig;

type Adapter = fn(&AppConfig) -> Option<&'static dyn Dialect>;

/// Some apps, summed up.
#[derive(Clone, Default)]
pub(crate) struct Neighbours {
    /// How many come from the settings, and not from the store.
    declared: usize,
    /// How many keep a dialect's token in each cookie.
    cookies: BTreeMap<&'static str, usize>,
}

/// All apps, summed up by host name.
pub(super) struct HostNames<'a> {
    all: Neighbours,
    /// An app without a `host` answers on every host name, so it counts for each.
    by_name: HashMap<&'a str, Neighbours>,
    adapter: Adapter,
}

impl Neighbours {
    pub(super) fn are_all_stored(&self) -> bool {
        self.declared == 0
    }

    pub(super) fn cookies(&self) -> Vec<&'static str> {
        let in_use = self.cookies.iter().filter(|(_, count)| **count > 0);
        in_use.map(|(name, _)| *name).collect()
    }

    fn add(&mut self, app: &AppConfig, adapter: Adapter) {
        self.declared += usize::from(!app.is_stored);
        for name in cookies_of(app, adapter) {
            *self.cookies.entry(name).or_default() += 1;
        }
    }

    fn remove(&mut self, app: &AppConfig, adapter: Adapter) {
        self.declared -= usize::from(!app.is_stored);
        for name in cookies_of(app, adapter) {
            self.cookies.entry(name).and_modify(|count| *count -= 1);
        }
    }
}

impl<'a> HostNames<'a> {
    pub fn new(apps: &'a [AppConfig], adapter: Adapter) -> Self {
        let mut on_any_host = Neighbours::default();
        for app in apps.iter().filter(|app| app.host.is_none()) {
            on_any_host.add(app, adapter);
        }
        let mut all = Neighbours::default();
        let mut by_name = HashMap::new();
        for app in apps {
            all.add(app, adapter);
            if let Some(host) = &app.host {
                let entry = by_name.entry(host.name.as_str());
                let on_host = entry.or_insert_with(|| on_any_host.clone());
                on_host.add(app, adapter);
            }
        }
        Self {
            all,
            by_name,
            adapter,
        }
    }

    /// `app` must be one of those that were summed up.
    pub fn neighbours_of(&self, app: &AppConfig) -> Neighbours {
        let mut neighbours = match &app.host {
            Some(host) => self.by_name[host.name.as_str()].clone(),
            None => self.all.clone(),
        };
        neighbours.remove(app, self.adapter);
        neighbours
    }
}

fn cookies_of(app: &AppConfig, adapter: Adapter) -> impl Iterator<Item = &'static str> {
    let dialect = adapter(app).into_iter();
    dialect.flat_map(|dialect| dialect.cookies()).copied()
}
