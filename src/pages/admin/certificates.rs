//! Each name's certificate, its end and its last error.

use askama::Template;

use super::guards::{Reader, Writer};
use crate::certificates::{NameStatus, Retry};
use crate::identity::Error;
use crate::model::Timestamp;
use crate::pages::form::field;
use crate::pages::notice::Page;
use crate::pages::shell::{Shell, done};

const PAGE: &str = "/_doorward/admin/certificates";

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

pub(super) async fn retry(writer: Writer) -> Page {
    writer.reader.admin.require_super()?;
    writer.confirm_change("Try now").await?;
    let call = writer.call();
    let name = field(call, "name");
    let retries = call.identity().certificates.retry(Some(&name)).await;
    let retries = retries.map_err(Error::from)?;
    if retries.iter().any(|(_, retry)| *retry == Retry::Due) {
        return Ok(done(PAGE, "ordering"));
    }
    show(writer.reader).await
}

impl Certificates<'_> {
    fn needs_attention(&self, name: &NameStatus) -> bool {
        name.needs_attention(self.now)
    }

    fn summary(&self, name: &NameStatus) -> String {
        name.summary(self.now)
    }
}
