//! Has the linker order the code of a `dist` build, which then needs less memory.
//! docs/performance.md has the reason.

use std::env;
use std::path::Path;

const LINK_ORDER: &str = "packaging/link-order.ld";

fn main() {
    println!("cargo::rerun-if-changed={LINK_ORDER}");
    let is_linux = env::var("CARGO_CFG_TARGET_OS").is_ok_and(|system| system == "linux");
    if is_linux && is_dist_profile() {
        let script = Path::new(env!("CARGO_MANIFEST_DIR")).join(LINK_ORDER);
        println!("cargo::rustc-link-arg-bins=-T{}", script.display());
    }
}

/// Cargo names a custom profile only in its folder, as in `dist/build/doorward-HASH/out`.
fn is_dist_profile() -> bool {
    let out_dir = env::var_os("OUT_DIR").unwrap_or_default();
    let profile_dir = Path::new(&out_dir).ancestors().nth(3);
    profile_dir.is_some_and(|folder| folder.ends_with("dist"))
}
