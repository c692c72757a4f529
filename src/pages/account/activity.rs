//! A person's own part of the audit log.

use askama::Template;

use crate::model::{AuditEntry, Paged};
use crate::pages::notice::Page;
use crate::pages::shell::{Person, Shell, in_words, paging};

#[derive(Template)]
#[template(path = "account/activity.html")]
struct Activity<'a> {
    shell: &'a Shell,
    entries: Paged<AuditEntry>,
}

pub(super) async fn show(person: Person) -> Page {
    let shell = &person.shell(None);
    let audit = &person.call.identity().audit;
    let entries = audit.activity(&person.me, paging(&person.call)).await?;
    shell.show(&Activity { shell, entries })
}
