//! Lets a node that starts after a crash tell which row was its predecessor's, so that no
//! revocation waits for that one.

use std::fs::File;
use std::path::Path;

/// A data folder on a running kernel. One process at a time holds it, so whoever has it knows that
/// all earlier holders have ended.
pub(super) struct Place {
    pub name: String,
    _lock: File,
}

impl Place {
    /// `None` if there is no such folder, or another node shares it.
    #[cfg(target_os = "linux")]
    pub fn take(data_dir: &Path) -> Option<Self> {
        use std::os::unix::fs::MetadataExt;

        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
        let folder = File::open(data_dir).ok()?;
        folder.try_lock().ok()?;
        let metadata = folder.metadata().ok()?;
        Some(Self {
            name: format!("{}:{}:{}", boot.trim(), metadata.dev(), metadata.ino()),
            _lock: folder,
        })
    }

    #[cfg(not(target_os = "linux"))]
    pub fn take(_data_dir: &Path) -> Option<Self> {
        None
    }
}
