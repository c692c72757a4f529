//! What the targets in `fuzz/` run: each feeds bytes to parsers of ours, and asserts what must hold
//! of any result.

use crate::dialects::sources;
use crate::identity::{fuzz_client_metadata, fuzz_hash};
use crate::model::{Host, Origin, decode_text, fuzz_redirect_uri};
use crate::store::archive;
use crate::{oauth, proxy};

/// Runs the target of that name.
pub fn run(target: &str, bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    match target {
        "url" => url(&text),
        "forwarding" => proxy::fuzz::forwarding(bytes),
        "cookies" => proxy::fuzz::cookies(bytes),
        "return_address" => proxy::fuzz::return_address(&text),
        "hashes" => fuzz_hash(&text),
        "imports" => imports(bytes),
        "redirect_uris" => fuzz_redirect_uri(&text),
        "client_metadata" => fuzz_client_metadata(bytes),
        "oauth_parameters" => oauth::fuzz_parameters(bytes),
        "backups" => assert!(archive::verify(bytes).is_err() || text.contains("sha256")),
        _ => panic!("there is no target {target}"),
    }
}

/// An origin or a host that parses also survives being printed and parsed again.
fn url(text: &str) {
    if let Some((origin, _)) = Origin::split(text) {
        assert_eq!(origin.to_string().parse(), Ok(origin));
    }
    if let Ok(host) = text.parse::<Host>() {
        assert_eq!(host.to_string().parse(), Ok(host));
    }
    proxy::fuzz::path(text);
}

fn imports(bytes: &[u8]) {
    if let Ok(text) = decode_text(bytes) {
        sources::fuzz(&text);
    }
}

#[test]
fn each_target_takes_its_seeds() {
    let seeds = concat!(env!("CARGO_MANIFEST_DIR"), "/fuzz/seeds");
    let mut targets = 0;
    for folder in std::fs::read_dir(seeds).unwrap() {
        let folder = folder.unwrap();
        let target = folder.file_name().into_string().unwrap();
        for seed in std::fs::read_dir(folder.path()).unwrap() {
            let bytes = std::fs::read(seed.unwrap().path()).unwrap();
            run(&target, &bytes);
        }
        targets += 1;
    }
    assert_eq!(targets, 10);
}
