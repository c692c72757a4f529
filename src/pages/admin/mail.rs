//! Sends a test mail, and shows what went wrong.

use askama::Template;

use super::guards::{Reader, Writer};
use crate::identity::Error;
use crate::pages::form::field;
use crate::pages::notice::Page;
use crate::pages::shell::Shell;

#[derive(Template)]
#[template(path = "admin/mail.html")]
struct Mail<'a> {
    shell: &'a Shell,
    is_set_up: bool,
    /// How the test went, if there was one.
    delivery: Option<Result<(), String>>,
}

pub(super) async fn show(reader: Reader) -> Page {
    reader.admin.require_super()?;
    page(&reader, None, None)
}

pub(super) async fn send_test(writer: Writer) -> Page {
    writer.reader.admin.require_super()?;
    let admin = writer.confirm_change("Send a test mail").await?;
    let call = writer.call();
    let to = field(call, "email");
    match call.identity().reset_links.test_mail(&admin, &to).await {
        Ok(delivery) => page(&writer.reader, None, Some(delivery)),
        Err(error) => page(&writer.reader, Some(error), None),
    }
}

fn page(reader: &Reader, error: Option<Error>, delivery: Option<Result<(), String>>) -> Page {
    let own_address = reader.me.account().email.clone().unwrap_or_default();
    let shell = &reader.shell(error).starting_with([("email", own_address)]);
    shell.show(&Mail {
        shell,
        is_set_up: reader.call.identity().reset_links.sends_mail(),
        delivery,
    })
}
