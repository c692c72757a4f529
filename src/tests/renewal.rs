//! Which names are ordered, and when. The authority here answers as it is told to; the end-to-end
//! tests have real ones.

use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use rcgen::{CertificateParams, KeyPair, date_time_ymd};
use rustls::sign::CertifiedKey;
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

use super::prelude::*;
use super::support::rig::MockClock;
use crate::certificates::acme::{Failure, Issued, Window};
use crate::certificates::{Authority, Certificates, NameStatus, Retry, Source, status_of};
use crate::config::{Config, Sources};
use crate::identity::backup;
use crate::model::{Clock, HOUR, Timestamp};

on_both_engines!(
    a_certificate_is_renewed_by_its_share_of_life_and_serves_meanwhile,
    the_authoritys_window_moves_a_renewal_but_cannot_cause_a_loop,
    waits_grow_and_outlast_restarts,
    new_settings_end_a_back_off_but_not_a_wait_that_was_asked_for,
    an_admin_ends_a_back_off_but_not_a_wait_that_was_asked_for,
    an_authority_out_of_reach_is_tried_every_five_minutes,
    a_wildcard_serves_the_hosts_under_it,
    a_removed_name_is_swept_once_its_certificate_has_ended,
    a_crash_in_an_order_counts_as_a_failure,
    one_node_orders_and_all_serve_the_result,
    keys_are_sealed_and_survive_rotation_and_restore,
);

const NAME: &str = "app.example.com";
const SETTINGS: &str = "public_url = 'https://app.example.com'
    [acme]\naccept_terms = true\ndirectory = 'https://authority.invalid/'\n";
const SECOND: Duration = Duration::from_secs(1);

struct Scripted {
    clock: Arc<MockClock>,
    script: Mutex<Script>,
    ordering: Notify,
}

#[derive(Default)]
struct Script {
    outcome: Outcome,
    window: Option<(Timestamp, Timestamp)>,
    /// For each order, the chain that it replaces.
    orders: Vec<Option<String>>,
}

#[derive(Clone, Copy, Default)]
enum Outcome {
    #[default]
    Issue,
    Refuse(Option<Duration>),
    Unreached,
    WrongKey,
    Hang,
}

impl Scripted {
    fn new(rig: &Rig) -> Arc<Self> {
        Arc::new(Self {
            clock: rig.clock.clone(),
            script: Mutex::default(),
            ordering: Notify::new(),
        })
    }

    fn will(&self, outcome: Outcome) {
        self.script.lock().outcome = outcome;
    }

    fn orders(&self) -> usize {
        self.script.lock().orders.len()
    }
}

#[async_trait]
impl Authority for Scripted {
    async fn order(&self, name: &str, replaces: Option<&str>, _: u32) -> Result<Issued, Failure> {
        self.script.lock().orders.push(replaces.map(str::to_owned));
        self.ordering.notify_one();
        let outcome = self.script.lock().outcome;
        match outcome {
            Outcome::Issue => Ok(issue(name, self.clock.now())),
            Outcome::Refuse(retry_after) => Err(Failure {
                why: "Not today.".into(),
                retry_after,
                is_unreached: false,
            }),
            Outcome::Unreached => Err(Failure {
                why: "No answer.".into(),
                retry_after: None,
                is_unreached: true,
            }),
            Outcome::WrongKey => Ok(Issued {
                key: issue(name, self.clock.now()).key,
                ..issue(name, self.clock.now())
            }),
            Outcome::Hang => std::future::pending().await,
        }
    }

    async fn renewal_window(&self, _: &str) -> Result<Option<Window>, Failure> {
        let window = self.script.lock().window;
        Ok(window.map(|(start, end)| Window {
            start,
            end,
            retry_after: Some(HOUR),
        }))
    }
}

/// Good for 90 days.
fn issue(name: &str, now: Timestamp) -> Issued {
    let key = KeyPair::generate().unwrap();
    let mut params = CertificateParams::new([name.to_owned()]).unwrap();
    params.not_before = date_time_ymd(1970, 1, 1) + Timestamp(0).until(now);
    params.not_after = params.not_before + DAY * 90;
    Issued {
        chain: params.self_signed(&key).unwrap().pem(),
        key: key.serialize_pem().into(),
    }
}

/// Certificates as a new process on the rig's database has them.
async fn node(rig: &Rig, settings: &str, authority: &Arc<Scripted>) -> Arc<Certificates> {
    let sources = Sources {
        text: settings.into(),
        ..Sources::default()
    };
    let config = Config::load(sources).unwrap();
    let identity = rig.second_identity().await;
    let certificates = identity
        .certificates
        .with_authority(&config, authority.clone());
    certificates.follow(&config).await.unwrap();
    Arc::new(certificates)
}

/// Starts a new process, and lets it do all that is due.
async fn restart(rig: &Rig, settings: &str, authority: &Arc<Scripted>) -> Arc<Certificates> {
    let node = node(rig, settings, authority).await;
    node.catch_up().await;
    node
}

async fn status(node: &Certificates) -> NameStatus {
    node.status().await.unwrap().remove(0)
}

fn leaf(key: Option<Arc<CertifiedKey>>) -> Vec<u8> {
    key.unwrap().cert[0].to_vec()
}

async fn a_certificate_is_renewed_by_its_share_of_life_and_serves_meanwhile(engine: Engine) {
    let rig = Rig::fresh(engine, "").await;
    let authority = Scripted::new(&rig);
    let node = restart(&rig, SETTINGS, &authority).await;
    let first = leaf(node.resolve(NAME));
    assert!(
        node.for_handshake(Some("other.example.com"), None)
            .is_none()
    );
    let by_address = node.for_handshake(None, Some([127, 0, 0, 1].into()));
    assert_eq!(leaf(by_address), first);

    rig.advance(DAY * 60 - SECOND);
    node.catch_up().await;
    assert_eq!(authority.orders(), 1);

    authority.will(Outcome::WrongKey);
    rig.advance(SECOND);
    node.catch_up().await;
    assert_eq!(leaf(node.resolve(NAME)), first);
    let failed = status(&node).await;
    assert!(!failed.needs_attention(rig.clock.now()));
    assert!(failed.last_error.unwrap().contains("does not go with"));

    // From here on nothing but the clock wakes it.
    authority.will(Outcome::Issue);
    let running = node.clone();
    let _running = AbortOnDropHandle::new(tokio::spawn(async move { running.run().await }));
    rig.advance(MINUTE);
    eventually(async || leaf(node.resolve(NAME)) != first).await;
    let renewed = status(&node).await;
    assert_eq!((renewed.failures, renewed.last_error), (0, None));
    assert_eq!(renewed.ends_at, Some(rig.clock.now() + DAY * 90));
    let orders = authority.script.lock().orders.clone();
    let replacing: Vec<_> = orders.iter().map(Option::is_some).collect();
    assert_eq!(replacing, [false, true, true]);
}

async fn the_authoritys_window_moves_a_renewal_but_cannot_cause_a_loop(engine: Engine) {
    let rig = Rig::fresh(engine, "").await;
    let authority = Scripted::new(&rig);
    let start = rig.clock.now();
    let window = start + DAY * 70..=start + DAY * 72;
    authority.script.lock().window = Some((*window.start(), *window.end()));
    let node = restart(&rig, SETTINGS, &authority).await;
    assert!(window.contains(&status(&node).await.next_attempt_at.unwrap()));

    authority.script.lock().window = Some((start + DAY * 200, start + DAY * 201));
    rig.advance(HOUR);
    node.catch_up().await;
    let late = status(&node).await;
    assert!(late.next_attempt_at < late.ends_at);

    authority.script.lock().window = Some((start - DAY, start));
    for _ in 0..3 {
        rig.advance(HOUR);
        node.catch_up().await;
        assert_eq!(authority.orders(), 2);
    }
}

async fn waits_grow_and_outlast_restarts(engine: Engine) {
    let rig = Rig::fresh(engine, "").await;
    let authority = Scripted::new(&rig);
    authority.will(Outcome::Refuse(None));
    let node = restart(&rig, SETTINGS, &authority).await;
    let waits = [SECOND * 15, MINUTE * 5, HOUR, HOUR * 6, HOUR * 6];
    for (failures, wait) in (1..).zip(waits) {
        rig.advance(wait - SECOND);
        restart(&rig, SETTINGS, &authority).await;
        assert_eq!(authority.orders(), failures);
        assert_eq!(status(&node).await.keeps_failing(), failures >= 4);
        rig.advance(SECOND);
        node.catch_up().await;
        assert_eq!(authority.orders(), failures + 1);
    }
}

async fn new_settings_end_a_back_off_but_not_a_wait_that_was_asked_for(engine: Engine) {
    let rig = Rig::fresh(engine, "").await;
    let authority = Scripted::new(&rig);
    // A hint that is shorter than our back-off holds for its own time only.
    authority.will(Outcome::Refuse(Some(SECOND * 3)));
    restart(&rig, SETTINGS, &authority).await;
    rig.advance(SECOND * 3);

    authority.will(Outcome::Refuse(Some(DAY * 2)));
    let with_email = format!("{SETTINGS}email = 'me@example.com'");
    let node = restart(&rig, &with_email, &authority).await;
    assert_eq!(authority.orders(), 2);
    let next_attempt_at = status(&node).await.next_attempt_at;
    assert_eq!(next_attempt_at, Some(rig.clock.now() + DAY * 2));
    restart(&rig, SETTINGS, &authority).await;
    assert_eq!(authority.orders(), 2);

    // Each other authority is asked at once, and is not told of the first one's certificate.
    authority.will(Outcome::Issue);
    for other in ["second.invalid", "third.invalid"] {
        let settings = SETTINGS.replace("authority.invalid", other);
        restart(&rig, &settings, &authority).await;
    }
    assert_eq!(authority.script.lock().orders, [None, None, None, None]);
}

async fn an_admin_ends_a_back_off_but_not_a_wait_that_was_asked_for(engine: Engine) {
    let rig = Rig::fresh(engine, "").await;
    let authority = Scripted::new(&rig);
    authority.will(Outcome::Refuse(None));
    let node = restart(&rig, SETTINGS, &authority).await;
    assert!(status(&node).await.can_retry);
    assert_eq!(node.retry(Some("other.example.com")).await.unwrap(), []);

    authority.will(Outcome::Refuse(Some(MINUTE)));
    assert_eq!(node.retry(Some(NAME)).await.unwrap()[0].1, Retry::Due);
    node.catch_up().await;
    assert_eq!(authority.orders(), 2);

    assert!(!status(&node).await.can_retry);
    let held = Retry::HeldUntil(rig.clock.now() + MINUTE);
    assert_eq!(node.retry(None).await.unwrap()[0].1, held);
    node.catch_up().await;
    assert_eq!(authority.orders(), 2);

    authority.will(Outcome::Issue);
    rig.advance(MINUTE);
    node.catch_up().await;
    assert_eq!(authority.orders(), 3);
    assert_eq!(node.retry(None).await.unwrap(), []);
}

async fn an_authority_out_of_reach_is_tried_every_five_minutes(engine: Engine) {
    let rig = Rig::fresh(engine, "").await;
    let authority = Scripted::new(&rig);
    authority.will(Outcome::Unreached);
    let node = node(&rig, SETTINGS, &authority).await;
    for orders in 1..=6 {
        node.catch_up().await;
        assert_eq!(authority.orders(), orders);
        rig.advance(MINUTE * 5);
    }
}

async fn a_wildcard_serves_the_hosts_under_it(engine: Engine) {
    let rig = Rig::fresh(engine, "").await;
    let authority = Scripted::new(&rig);
    let settings = format!(
        "{SETTINGS}dns_command = '/bin/true'
        [[app]]\nname = 'all'\nhost = '*.example.com'
        [[app]]\nname = 'deep'\nhost = 'too.deep.example.com'"
    );
    let node = restart(&rig, &settings, &authority).await;
    assert_eq!(authority.orders(), 2);
    assert_eq!(
        leaf(node.resolve(NAME)),
        leaf(node.resolve("a.example.com"))
    );
    let covered = node.status().await.unwrap().remove(1);
    assert_eq!(covered.name, NAME);
    let summary = covered.summary(rig.clock.now());
    assert!(summary.starts_with("ACME for *.example.com, valid until"));
}

async fn a_removed_name_is_swept_once_its_certificate_has_ended(engine: Engine) {
    let rig = Rig::fresh(engine, "").await;
    let authority = Scripted::new(&rig);
    let with_app = format!("{SETTINGS}[[app]]\nname = 'old'\nhost = 'old.example.com'");
    restart(&rig, &with_app, &authority).await;
    for (wait, kept) in [(DAY * 89, 2), (DAY, 1)] {
        rig.advance(wait);
        restart(&rig, SETTINGS, &authority).await;
        let mut conn = rig.store().await.read().await.unwrap();
        assert_eq!(conn.certificates().await.unwrap().len(), kept);
        assert_eq!(conn.certificate_secrets().await.unwrap().len(), kept);
    }
}

/// The status comes from the settings alone, so nothing is ordered.
fn advice(host: &str, settings: &str) -> (Source, String) {
    let sources = Sources {
        text: format!("{settings}\n[[app]]\nname = 'app'\nhost = '{host}'"),
        ..Sources::default()
    };
    let config = Config::load(sources).unwrap();
    let status = status_of(&config, &[], Timestamp(0)).remove(0);
    (status.source, status.last_error.unwrap_or_default())
}

#[test]
fn a_single_label_is_told_to_become_a_lan_name() {
    for settings in ["[tls]\nlocal_ca = true", "[acme]\naccept_terms = true"] {
        let advice = advice("nas", settings);
        assert_eq!(advice.0, Source::None);
        assert!(advice.1.contains("nas.lan"));
    }
}

#[test]
fn a_file_that_does_not_list_the_name_is_reported() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path().display();
    let file = issue(NAME, Timestamp(0));
    std::fs::write(format!("{folder}/chain"), &file.chain).unwrap();
    std::fs::write(format!("{folder}/key"), file.key.expose()).unwrap();
    let settings = format!("[tls]\ncertificate = '{folder}/chain'\nkey = '{folder}/key'");
    assert_eq!(advice(NAME, &settings), (Source::File, String::new()));
    let unlisted = advice("other.example.com", &settings);
    assert_eq!(unlisted.0, Source::File);
    assert!(unlisted.1.contains("does not list"));
}

async fn a_crash_in_an_order_counts_as_a_failure(engine: Engine) {
    let rig = Rig::fresh(engine, "").await;
    let authority = Scripted::new(&rig);
    authority.will(Outcome::Hang);
    for failures in 1..=3 {
        let crashing = node(&rig, SETTINGS, &authority).await;
        let running = tokio::spawn(async move { crashing.run().await });
        authority.ordering.notified().await;
        let other = restart(&rig, SETTINGS, &authority).await;
        assert_eq!(status(&other).await.failures, failures - 1);
        running.abort();
        let _ = running.await;
        rig.advance(MINUTE * 5);
        let cut_short = status(&other).await;
        assert_eq!(cut_short.failures, failures);
        assert!(cut_short.last_error.unwrap().contains("stopped"));
    }
    authority.will(Outcome::Issue);
    restart(&rig, SETTINGS, &authority).await;
    assert_eq!(authority.orders(), 3);
}

async fn one_node_orders_and_all_serve_the_result(engine: Engine) {
    let rig = Rig::fresh(engine, "").await;
    let authority = Scripted::new(&rig);
    let mut nodes = Vec::new();
    for _ in 0..3 {
        nodes.push(node(&rig, SETTINGS, &authority).await);
    }
    join_all(nodes.iter().map(|node| node.catch_up())).await;
    for node in &nodes {
        node.catch_up().await;
        assert_eq!(leaf(node.resolve(NAME)), leaf(nodes[0].resolve(NAME)));
    }
    assert_eq!(authority.orders(), 1);
}

async fn keys_are_sealed_and_survive_rotation_and_restore(engine: Engine) {
    let mut rig = Rig::fresh(engine, "").await;
    let authority = Scripted::new(&rig);
    let settings = format!("{SETTINGS}[tls]\nlocal_ca = true");
    let before = restart(&rig, &settings, &authority).await;
    let mut conn = rig.store().await.read().await.unwrap();
    let secrets = conn.certificate_secrets().await.unwrap();
    drop(conn);
    assert_eq!(secrets.len(), 2);
    assert!(
        secrets
            .iter()
            .all(|(_, text)| !text.contains("PRIVATE KEY"))
    );

    let rotation = &rig.identity().key_rotation;
    rotation.rotate(&rig.config(), None).await.unwrap();
    let file = rig.folder.path().join("backup");
    backup::back_up(&rig.config(), &file).await.unwrap();
    rig.restore(&file).await;

    let after = restart(&rig, &settings, &authority).await;
    assert_eq!(leaf(after.resolve(NAME)), leaf(before.resolve(NAME)));
    assert_eq!(
        after.local_ca().unwrap().root_pem(),
        before.local_ca().unwrap().root_pem()
    );
    assert_eq!(authority.orders(), 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_file_wins_where_it_covers_and_each_other_name_gets_the_source_that_can_serve_it() {
    let rig = Rig::fresh(Sqlite, "").await;
    let authority = Scripted::new(&rig);
    let file = issue("*.filed.example.com", rig.clock.now());
    let folder = rig.folder.path().display();
    std::fs::write(format!("{folder}/chain"), &file.chain).unwrap();
    std::fs::write(format!("{folder}/key"), file.key.expose()).unwrap();
    let expected = [
        ("*.filed.example.com", Source::File),
        ("*.wild.example.com", Source::None),
        ("192.168.1.5", Source::LocalCa),
        ("203.0.113.5", Source::None),
        ("a.filed.example.com", Source::File),
        (NAME, Source::Acme),
        ("nas.lan", Source::LocalCa),
    ];
    let mut settings = format!(
        "{SETTINGS}[tls]\nlocal_ca = true\ncertificate = '{folder}/chain'\nkey = '{folder}/key'\n"
    );
    for (number, (host, _)) in expected.iter().enumerate() {
        if *host != NAME {
            settings += &format!("[[app]]\nname = 'app{number}'\nhost = '{host}'\n");
        }
    }

    let node = restart(&rig, &settings, &authority).await;
    let statuses = node.status().await.unwrap();
    let sources: Vec<_> = statuses.iter().map(|it| (&*it.name, it.source)).collect();
    assert_eq!(sources, expected);
    assert!(
        statuses[1]
            .last_error
            .as_ref()
            .unwrap()
            .contains("dns_command")
    );
    assert_eq!(authority.orders(), 1);
    let from_file = leaf(node.resolve("a.filed.example.com"));
    for (name, is_from_file) in [
        ("b.filed.example.com", true),
        ("unknown.example.com", true),
        (NAME, false),
        ("nas.lan", false),
        ("192.168.1.5", false),
    ] {
        let served = leaf(node.resolve(name));
        assert_eq!(served == from_file, is_from_file, "{name}");
    }
}
