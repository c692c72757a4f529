//! What the targets in `fuzz/` run: each feeds bytes to parsers of ours, and asserts what must hold of any result.

use crate::model::{Host, Origin, decode_text};

/// Runs the target of that name.
pub fn run(target: &str, bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    match target {
        "url" => {
            if let Some((origin, _)) = Origin::split(&text) {
                assert_eq!(origin.to_string().parse(), Ok(origin));
            }
            if let Ok(host) = text.parse::<Host>() {
                assert_eq!(host.to_string().parse(), Ok(host));
            }
            crate::proxy::fuzz::path(&text);
        }
        "forwarding" => crate::proxy::fuzz::forwarding(bytes),
        "cookies" => crate::proxy::fuzz::cookies(bytes),
        "return_address" => crate::proxy::fuzz::return_address(&text),
        "hashes" => crate::identity::fuzz_hash(&text),
        "imports" => decode_text(bytes)
            .iter()
            .for_each(|text| crate::dialects::sources::fuzz(text)),
        "backups" => {
            assert!(crate::store::archive::verify(bytes).is_err() || text.contains("sha256"))
        }
        _ => panic!("there is no target {target}"),
    }
}

#[test]
fn each_target_takes_its_seeds() {
    let targets = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fuzz/seeds"))
        .unwrap()
        .map(Result::unwrap);
    let run_all = |target: std::fs::DirEntry| {
        let seeds = std::fs::read_dir(target.path())
            .unwrap()
            .map(|seed| std::fs::read(seed.unwrap().path()).unwrap());
        seeds.for_each(|seed| run(target.file_name().to_str().unwrap(), &seed));
    };
    assert_eq!(targets.map(run_all).count(), 7);
}
