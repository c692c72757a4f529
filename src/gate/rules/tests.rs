//! The index gives the answers of a plain search, and tries no more rules as their number grows.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::Ordering;

use fastrand::Rng;
use http::Method;
use ipnet::IpNet;

use super::list::RuleList;
use super::path::{self, Comparison};
use super::shadowing::shadows;
use super::{Reading, RequestFacts, first_match, matching, only_narrows};
use crate::config::{Allow, AppConfig, Rule};
use crate::gate::App;

const METHODS: [Method; 4] = [Method::GET, Method::POST, Method::PUT, Method::PATCH];
const NETWORKS: &str = "0.0.0.0/0 10.0.0.0/8 10.1.2.3/8 10.1.0.0/16 10.1.2.3/32 10.1.2.2/31 \
                        192.168.0.0/17 ::/0 a00::/8 fd00::/8 fd00::1/128";
const ADDRESSES: &str = "10.1.2.3 10.1.2.2 10.1.2.4 10.2.0.1 192.168.0.1 192.168.128.1 \
                         fd00::1 fd00::2 a01:203:: ::ffff:10.1.2.3";

fn app_with(own: Vec<Rule>, dialects: Vec<Rule>) -> App {
    let config = AppConfig {
        rules: own.clone(),
        ..AppConfig::named("wiki".into())
    };
    let listener = (Ipv4Addr::LOCALHOST, 0).into();
    let mut app = App::new(&config, listener, Default::default(), |_| None).unwrap();
    let marked = dialects.into_iter().map(|rule| Rule {
        from_dialect: true,
        ..rule
    });
    app.rules = RuleList::new(own.into_iter().chain(marked).collect());
    app
}

fn pick<'a>(rng: &mut Rng, words: &'a str) -> &'a str {
    let words: Vec<_> = words.split(' ').collect();
    rng.choice(words).unwrap()
}

fn random_rule(rng: &mut Rng) -> Rule {
    let mut pattern = String::new();
    for _ in 0..rng.usize(1..4) {
        pattern += pick(rng, "/a /a /A /ab /b /ü /{ /{*} /{*}");
    }
    pattern += pick(rng, "  / /* /* * /a*");
    if pattern.ends_with("{*}*") || rng.usize(..60) == 0 {
        pattern = pick(rng, "/ /*").into();
    }
    let methods: Vec<_> = METHODS.into_iter().filter(|_| rng.u8(..4) == 0).collect();
    let allow = rng.choice([Allow::Anyone, Allow::SignedIn, Allow::Nobody]);
    let networks = (0..rng.usize(..3)).map(|_| pick(rng, NETWORKS).parse().unwrap());
    Rule {
        networks: networks.collect(),
        permission: (rng.u8(..4) == 0).then(|| "app.wiki:read".into()),
        ..Rule::new(&pattern, &methods, allow.unwrap())
    }
}

fn random_app(rng: &mut Rng) -> App {
    let own: Vec<_> = (0..rng.usize(..60)).map(|_| random_rule(rng)).collect();
    let mut dialects: Vec<_> = (0..rng.usize(..20)).map(|_| random_rule(rng)).collect();
    dialects.extend(own.iter().filter(|_| rng.u8(..5) == 0).cloned());
    app_with(own, dialects)
}

fn random_path(rng: &mut Rng) -> String {
    let pieces = "/a /a /a /A /ab /aB /b /c / /{ /%C3%BC /%C3%9C /%FF /.. %2F ;x %3F";
    (0..rng.usize(..5)).map(|_| pick(rng, pieces)).collect()
}

fn plain_search<'a>(rules: &'a [Rule], reading: Reading<'_>) -> Option<&'a Rule> {
    rules.iter().find(|rule| reading.matches(rule))
}

#[test]
fn every_reading_meets_the_rule_that_a_plain_search_finds() {
    let mut rng = Rng::with_seed(20);
    let mut matched = 0;
    let mut narrowed = 0;
    for _ in 0..200 {
        let app = random_app(&mut rng);
        let dialect_rules = &app.rules[app.config.rules.len()..];
        for _ in 0..60 {
            let target = random_path(&mut rng);
            let method = pick(&mut rng, "GET HEAD POST PUT PATCH P GETS get");
            let method: Method = method.parse().unwrap();
            let address = pick(&mut rng, ADDRESSES).parse().unwrap();
            for path in path::readings(&target).unwrap_or_default() {
                for comparison in [Comparison::Exact, Comparison::Loose] {
                    let reading = Reading {
                        method: &method,
                        path: &path,
                        comparison,
                        address,
                    };
                    let first = plain_search(&app.rules, reading);
                    let second = plain_search(dialect_rules, reading)
                        .filter(|rule| rule.allow != Allow::Anyone)
                        .filter(|_| first.is_some_and(only_narrows));
                    let expected = [first.unwrap_or(&app.fallback)].into_iter().chain(second);

                    let found = first_match(&app, reading).rules();
                    let is_same = found
                        .map(std::ptr::from_ref)
                        .eq(expected.map(std::ptr::from_ref));
                    assert!(is_same, "{method} {target} from {address}: {first:?}");
                    matched += usize::from(first.is_some());
                    narrowed += usize::from(second.is_some());
                }
            }
        }
    }
    assert!(matched > 10_000 && narrowed > 1000, "{matched} {narrowed}");
}

#[test]
fn a_shadowed_rule_is_blamed_on_the_rule_that_a_plain_search_finds() {
    let mut rng = Rng::with_seed(21);
    let mut shadowed = 0;
    for _ in 0..300 {
        let rules = random_app(&mut rng).rules;
        for (position, later) in rules.iter().enumerate() {
            let mut earlier = rules[..position].iter();
            let expected = earlier.position(|earlier| shadows(earlier, later));
            assert_eq!(rules.first_shadowing(position), expected, "{later}");
            shadowed += usize::from(expected.is_some());
        }
    }
    assert!(shadowed > 2000, "{shadowed}");
}

fn address_of(number: u32) -> IpAddr {
    Ipv4Addr::from_bits(0x0A00_0000 + number).into()
}

/// The rule of this number in each kind of list that people generate.
fn generated(number: u32) -> [Rule; 8] {
    let open = |path: &str| Rule::new(path, &[], Allow::Anyone);
    let own_network = IpNet::from(address_of(number));
    let office = "192.168.0.0/16".parse().unwrap();
    [
        open(&format!("/teams/{number}/files")),
        open(&format!("/teams/{number}/*")),
        open(&format!("/teams/{number}/fi*")),
        open(&format!("/{{*}}/{number}/{{*}}")),
        Rule::new("/teams/*", &[Method::POST], Allow::Nobody),
        Rule::new(
            &format!("/teams/{}/files", number / 4),
            &METHODS[number as usize % 4..][..1],
            Allow::SignedIn,
        ),
        Rule {
            networks: vec![own_network],
            ..open("/*")
        },
        Rule {
            networks: vec![office, own_network],
            ..open("/teams/*")
        },
    ]
}

fn generated_apps(count: u32) -> Vec<App> {
    let mut lists: [Vec<Rule>; 8] = Default::default();
    for number in 0..count {
        for (list, rule) in lists.iter_mut().zip(generated(number)) {
            list.push(rule);
        }
    }
    let apps = lists.into_iter().map(|rules| app_with(rules, Vec::new()));
    apps.collect()
}

fn take_tries(app: &App) -> usize {
    app.rules.tries.swap(0, Ordering::Relaxed)
}

#[test]
fn neither_a_request_nor_the_review_of_a_rule_tries_more_among_5000_rules() {
    const COUNT: u32 = 5000;
    for (kind, app) in generated_apps(COUNT).iter().enumerate() {
        for number in [0, 1000, COUNT - 1, COUNT] {
            let path = format!("/teams/{number}/files");
            let facts = RequestFacts::plain(&Method::GET, &path, address_of(number));
            matching(app, &facts).unwrap();
            let tries = take_tries(app);
            assert!(tries <= 2, "kind {kind}, {path}: {tries}");
        }

        app.warnings();
        app.open_paths();
        let tries = take_tries(app);
        assert!(tries <= 2 * COUNT as usize, "kind {kind}: {tries}");
    }
}
