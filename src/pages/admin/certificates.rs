//! Each name's certificate, its end and its last error.

use askama::Template;

use super::guards::Reader;
use crate::certificates::NameStatus;
use crate::identity::Error;
use crate::model::Timestamp;
use crate::pages::notice::Page;
use crate::pages::shell::Shell;

#[derive(Template)]
#[template(path = "admin/certificates.html")]
struct Certificates<'a> {
    shell: &'a Shell,
    names: Vec<NameStatus>,
    now: Timestamp,
    speaks_https: bool,
    has_local_ca: bool,
}

pub(super) async fn show(reader: Reader) -> Page {
    reader.admin.require_super()?;
    let identity = reader.call.identity();
    let config = &reader.call.gate.config;
    let status = identity.certificates.status().await;
    let mut names = status.map_err(Error::from)?;
    let now = identity.now();
    names.sort_by_key(|name| !name.needs_attention(now));
    let shell = &Shell {
        warns_of_certificates: false,
        ..reader.shell(None)
    };
    shell.show(&Certificates {
        shell,
        names,
        now,
        speaks_https: config.speaks_https(),
        has_local_ca: config.local_ca,
    })
}

impl Certificates<'_> {
    fn needs_attention(&self, name: &NameStatus) -> bool {
        name.needs_attention(self.now)
    }

    fn summary(&self, name: &NameStatus) -> String {
        name.summary(self.now)
    }
}
