//! How mail is sent, and where its links lead.

use super::reader::Section;
use crate::model::{Origin, Secret, is_email};

#[derive(Clone, Debug)]
pub(crate) struct Mail {
    pub smtp_url: Secret,
    pub from: String,
    /// In PEM.
    pub ca: Option<String>,
}

/// Returns the mail server, if there is one, and the start of links. That never comes from a request.
pub(super) fn read(
    mut section: Section<'_>,
    public_url: Option<&Origin>,
) -> (Option<Mail>, Option<Origin>) {
    let link_base = section
        .value("link_base", str::parse)
        .or(public_url.cloned());
    let from = section.value("from", |text| match is_email(text) {
        true => Ok(text.to_owned()),
        false => Err(format!(
            "{text:?} is not a plain address like doorward@example.com"
        )),
    });
    let ca = section.file("ca");
    let Some(smtp_url) = section.secret("smtp_url", check_url) else {
        return (None, link_base);
    };
    if from.is_none() {
        section.problem(
            "from",
            "mail needs a sender, like from = \"doorward@example.com\"",
        );
    }
    if link_base.is_none() {
        section.problem(
            "link_base",
            "links in mail need an address; set this or public_url, like \"http://nas.lan:8000\"",
        );
    }
    (from.map(|from| Mail { smtp_url, from, ca }), link_base)
}

fn check_url(text: &str) -> Result<(), String> {
    let url = url::Url::parse(text).ok().filter(|url| url.has_host());
    match url.as_ref().map(|url| (url.scheme(), url.query())) {
        Some(("smtp" | "smtps", None) | ("smtp", Some("tls=required"))) => Ok(()),
        _ => Err("write smtps://user:password@host for TLS, smtp://host:587?tls=required for STARTTLS, or smtp://host:25 for plain".into()),
    }
}
