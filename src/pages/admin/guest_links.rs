//! An app's guest links. A link's address is shown in the answer to the form that made it.

use askama::Template;

use super::guards::{Reader, Writer};
use crate::gate::{App, Call, MadeGuestLink};
use crate::identity::{Error, ListedGuestLink, NewGuestLink};
use crate::model::Timestamp;
use crate::pages::form::{field, parsed, unless_blank};
use crate::pages::notice::Page;
use crate::pages::shell::{Shell, done};

#[derive(Template)]
#[template(path = "admin/guest_links.html")]
struct Links<'a> {
    shell: &'a Shell,
    app: &'a App,
    links: Vec<ListedGuestLink>,
    made: Option<MadeGuestLink>,
}

impl Links<'_> {
    fn time_left(&self, end: &Timestamp) -> String {
        let now = self.shell.call.identity().now();
        match now.until(*end).as_secs().div_ceil(60) {
            minutes @ ..=90 => format!("for {minutes} min"),
            minutes @ ..=2880 => format!("for {} h", (minutes + 30) / 60),
            _ => format!("until {}", end.date()),
        }
    }
}

pub(super) async fn show(reader: Reader) -> Page {
    let call = &reader.call;
    let app = call.gate.app_to_share(&reader.admin, &call.parameter)?;
    page(&reader, &app, None, None).await
}

pub(super) async fn submit(writer: Writer) -> Page {
    let call = writer.call();
    let app = call
        .gate
        .app_to_share(&writer.reader.admin, &call.parameter)?;
    if call.form("id").is_some() {
        return revoke(&writer, &app).await;
    }
    let new = submitted_link(call)?;
    let admin = writer.confirm_change("Create the link").await?;
    match call
        .gate
        .add_guest_link(&admin, &app, new, Some(&*call.visit))
        .await
    {
        Ok(made) => page(&writer.reader, &app, Some(made), None).await,
        Err(error) => page(&writer.reader, &app, None, Some(error)).await,
    }
}

async fn revoke(writer: &Writer, app: &App) -> Page {
    let call = writer.call();
    let links = &call.identity().guest_links;
    let id = parsed(call, "id")?;
    let listed = links.get(&writer.reader.admin, app.name(), id).await?;
    let warning = format!("Whoever has “{}” is shut out at once.", listed.link.label);
    let admin = writer.confirm_loss("Revoke the link", warning).await?;
    links.revoke(&admin, app.name(), id).await?;
    Ok(done(call.visit.path(), "removed"))
}

fn submitted_link(call: &Call) -> Result<NewGuestLink, Error> {
    let trimmed = |name| unless_blank(call, name).map(|text| text.trim().to_owned());
    Ok(NewGuestLink {
        label: field(call, "label"),
        hours: parsed(call, "hours")?,
        path: trimmed("path"),
        write: call.form("write").is_some(),
        host: trimmed("host"),
    })
}

async fn page(
    reader: &Reader,
    app: &App,
    made: Option<MadeGuestLink>,
    error: Option<Error>,
) -> Page {
    let guest_links = &reader.call.identity().guest_links;
    let links = guest_links.list(&reader.admin, app.name()).await?;
    let shell = &reader.shell(error).starting_with([("hours", "24")]);
    shell.show(&Links {
        shell,
        app,
        links,
        made,
    })
}
