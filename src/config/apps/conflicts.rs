//! Finds the apps of the file that share a name or an address, without comparing every pair.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;

use super::app::AppConfig;
use crate::config::reader::Section;

/// A kind of app on one listener.
#[derive(PartialEq, Eq, Hash)]
enum Place<'a> {
    Any,
    WithoutHost,
    HostName(&'a str),
    HostAndPort(&'a str, Option<u16>),
}

/// The position of the first app at each place of each listener.
#[derive(Default)]
struct Taken<'a>(HashMap<(Option<SocketAddr>, Place<'a>), usize>);

/// `sections` are those that `apps` were read from.
pub(super) fn report(apps: &[AppConfig], sections: &[Section<'_>]) {
    let mut names = HashSet::new();
    let mut taken = Taken::default();
    for (position, (app, section)) in apps.iter().zip(sections).enumerate() {
        let name = &app.name;
        if !name.is_empty() && !names.insert(name) {
            let why = format!("another app is called {name:?}; rename one");
            section.problem("name", why);
        }
        if let Some(earlier) = taken.first_overlapping(app, apps) {
            let other = &apps[earlier].name;
            let why =
                format!("it overlaps app {other:?}; give each its own host or its own listen");
            section.problem("host", why);
        }
        taken.add(app, position);
    }
}

impl<'a> Taken<'a> {
    fn add(&mut self, app: &'a AppConfig, position: usize) {
        let places = match &app.host {
            None => vec![Place::Any, Place::WithoutHost],
            Some(host) => vec![
                Place::Any,
                Place::HostName(&host.name),
                Place::HostAndPort(&host.name, host.port),
            ],
        };
        for place in places {
            self.0.entry((app.listen, place)).or_insert(position);
        }
    }

    fn first_overlapping(&self, app: &'a AppConfig, apps: &[AppConfig]) -> Option<usize> {
        let places = match &app.host {
            None => vec![Place::Any],
            Some(host) => vec![
                Place::WithoutHost,
                Place::HostName(&host.name),
                Place::HostAndPort(&host.name, None),
                Place::HostAndPort(&host.name, host.port),
            ],
        };
        let first_at = |place| self.0.get(&(app.listen, place)).copied();
        let candidates = places.into_iter().filter_map(first_at);
        candidates.filter(|other| app.overlaps(&apps[*other])).min()
    }
}

#[test]
fn the_first_overlap_is_the_one_that_comparing_every_pair_finds() {
    let hosts = ["", "a", "a:1", "a:2", "a:3", "b", "b:1", "*.a.lan"];
    let listeners = ["", "127.0.0.1:0", "127.0.0.1:1"];
    let mut rng = fastrand::Rng::with_seed(20);
    let mut overlaps = 0;
    for _ in 0..500 {
        let random_app = |_| AppConfig {
            host: crate::model::Host::parse_pattern(rng.choice(hosts).unwrap()).ok(),
            listen: rng.choice(listeners).unwrap().parse().ok(),
            ..AppConfig::named(String::new())
        };
        let apps: Vec<_> = (0..8).map(random_app).collect();
        let mut taken = Taken::default();
        for (position, app) in apps.iter().enumerate() {
            let mut earlier = apps[..position].iter();
            let expected = earlier.position(|other| app.overlaps(other));
            assert_eq!(taken.first_overlapping(app, &apps), expected);
            overlaps += usize::from(expected.is_some());
            taken.add(app, position);
        }
    }
    assert!(overlaps > 300, "{overlaps}");
}
