use std::io::Write;
use std::process::{Command, Stdio};

use parking_lot::Mutex;
use rustls::RootCertStore;
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};

use super::*;
use crate::model::{DAY, HOUR};

const START: Timestamp = Timestamp(1_800_000_000_000);

const PRIVATE: &str = "nas.lan a.b.home.arpa x.internal printer.local localhost a.localhost \
    10.255.0.1 172.31.0.1 192.168.1.5 100.127.0.1 127.0.0.1 169.254.1.1 ::1 fd12::1 fe80::1";
const PUBLIC: &str = "example.com lan.example.com my.plan x.myhome.arpa x.arpa nas 192.0.2.1 \
    172.32.0.1 100.128.0.1 11.0.0.1 2001:db8::1 ::2";

struct SetClock(Mutex<Timestamp>);

impl Clock for SetClock {
    fn now(&self) -> Timestamp {
        *self.0.lock()
    }
}

fn authority(hosts: &[&str]) -> (LocalCa, Arc<SetClock>) {
    let clock = Arc::new(SetClock(Mutex::new(START)));
    let root = Root::parse(&Root::generate(START).unwrap()).unwrap();
    let authority = LocalCa::new(root, clock.clone());
    let hosts = hosts.iter().map(|host| Host::parse_pattern(host).unwrap());
    authority.served.write().hosts = hosts.collect();
    (authority, clock)
}

fn rustls_accepts(root: &Root, leaf: &CertifiedKey, name: &str, now: Timestamp) -> bool {
    let mut roots = RootCertStore::empty();
    let der = CertificateDer::from_pem_slice(root.pem.as_bytes()).unwrap();
    roots.add(der).unwrap();
    let provider = Arc::new(default_provider());
    let builder = WebPkiServerVerifier::builder_with_provider(Arc::new(roots), provider);
    let verifier = builder.build().unwrap();
    let name = ServerName::try_from(name).unwrap();
    let now = UnixTime::since_unix_epoch(Timestamp(0).until(now));
    let verdict = verifier.verify_server_cert(&leaf.cert[0], &[], &name, &[], now);
    verdict.is_ok()
}

/// All that `openssl verify` prints.
fn openssl_verdict(root: &Root, leaf: &CertifiedKey) -> String {
    let mut root_file = tempfile::NamedTempFile::new().unwrap();
    root_file.write_all(root.pem.as_bytes()).unwrap();
    let mut leaf_file = tempfile::NamedTempFile::new().unwrap();
    leaf_file.write_all(&leaf.cert[0]).unwrap();
    let output = Command::new("openssl")
        .args(["verify", "-x509_strict", "-purpose", "sslserver"])
        .args(["-attime", &START.seconds().to_string(), "-CAfile"])
        .args([root_file.path(), leaf_file.path()])
        .stdin(Stdio::null())
        .output()
        .unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

#[test]
fn what_counts_as_private_is_what_a_client_accepts_from_the_roots_key() {
    let (authority, _) = authority(&[]);
    let root = &authority.root;
    for (names, expected) in [(PRIVATE, true), (PUBLIC, false)] {
        for name in names.split_whitespace() {
            let leaf = root.sign(&[name.into()], START).unwrap();
            assert_eq!(is_private(name), expected, "{name}");
            assert_eq!(rustls_accepts(root, &leaf, name, START), expected, "{name}");
        }
    }
}

#[test]
#[ignore = "needs openssl 3"]
fn openssl_refuses_what_the_roots_key_signs_for_a_public_name_or_address() {
    let (authority, _) = authority(&[]);
    let root = &authority.root;
    for (names, expected) in [(PRIVATE, ": OK"), (PUBLIC, "permitted subtree violation")] {
        for name in names.split_whitespace() {
            let leaf = root.sign(&[name.into()], START).unwrap();
            let verdict = openssl_verdict(root, &leaf);
            assert!(verdict.contains(expected), "{name}: {verdict}");
        }
    }
}

#[test]
fn only_private_names_of_the_settings_get_a_leaf() {
    let (authority, _) = authority(&["auth.lan:8443", "*.apps.lan", "example.com"]);
    for name in ["auth.lan", "Auth.LAN.", "a.apps.lan", "localhost"] {
        let leaf = authority.leaf(name).unwrap();
        let name = name.trim_end_matches('.');
        assert!(rustls_accepts(&authority.root, &leaf, name, START));
    }
    for name in ["x.lan", "a.b.apps.lan", "*.apps.lan", "example.com", ""] {
        assert!(authority.leaf(name).is_none(), "{name}");
    }
    assert!(authority.leaf("192.0.2.1").is_none());
}

#[test]
fn a_hostless_app_is_served_at_any_private_name_in_bounded_memory() {
    let (authority, _) = authority(&[]);
    authority.served.write().has_hostless_app = true;
    for number in 0..2 * MAX_LEAVES {
        assert!(authority.leaf(&format!("n{number}.lan")).is_some());
    }
    assert!(authority.leaves.len() <= MAX_LEAVES);
    assert!(authority.leaf("example.com").is_none());
}

#[test]
fn a_leaf_for_an_address_also_lists_the_private_addresses_of_the_settings() {
    let (authority, _) = authority(&["192.168.1.5:8443", "[fd00::5]", "192.0.2.1"]);
    let leaf = authority.leaf("::ffff:172.17.0.2").unwrap();
    for dialled in ["172.17.0.2", "192.168.1.5", "fd00::5"] {
        assert!(rustls_accepts(&authority.root, &leaf, dialled, START));
    }
}

#[test]
fn a_leaf_is_short_lived_and_is_replaced_whichever_way_the_clock_moves() {
    let (authority, clock) = authority(&["auth.lan"]);
    let root = &authority.root;
    let first = authority.leaf("auth.lan").unwrap();
    *clock.0.lock() = START + HOUR;
    assert!(Arc::ptr_eq(&first, &authority.leaf("auth.lan").unwrap()));

    for now in [START + DAY + HOUR, START - HOUR * 2] {
        *clock.0.lock() = now;
        let renewed = authority.leaf("auth.lan").unwrap();
        assert!(!rustls_accepts(root, &first, "auth.lan", now));
        assert!(rustls_accepts(root, &renewed, "auth.lan", now));
    }
}
