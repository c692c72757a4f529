//! How mail is sent, and where its links lead.

use url::Url;

use super::reader::Section;
use crate::model::{Origin, Secret, is_email};

#[derive(Clone, Debug)]
pub(crate) struct Mail {
    pub smtp_url: Secret,
    pub from: String,
    /// In PEM.
    pub ca: Option<String>,
}

pub(super) struct MailSettings {
    pub mail: Option<Mail>,
    /// The start of links in mail. It never comes from a request, whose host a client can forge.
    pub link_base: Option<Origin>,
}

impl MailSettings {
    pub fn read(mut section: Section<'_>, public_url: Option<&Origin>) -> Self {
        let link_base = section.value("link_base", str::parse);
        let link_base = link_base.or(public_url.cloned());
        let from = section.value("from", sender);
        let ca = section.file("ca");
        let Some(smtp_url) = section.secret("smtp_url", check_smtp_url) else {
            return Self {
                mail: None,
                link_base,
            };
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
                "links in mail need an address; set this or public_url, like \
                 \"http://nas.lan:8000\"",
            );
        }
        let mail = from.map(|from| Mail { smtp_url, from, ca });
        Self { mail, link_base }
    }
}

fn sender(text: &str) -> Result<String, String> {
    if !is_email(text) {
        return Err(format!(
            "{text:?} is not a plain address like doorward@example.com"
        ));
    }
    Ok(text.to_owned())
}

fn check_smtp_url(text: &str) -> Result<(), String> {
    const FORMS: &str = "write smtps://user:password@host for TLS, \
        smtp://host:587?tls=required for STARTTLS, or smtp://host:25 for plain";
    let Some(url) = Url::parse(text).ok().filter(Url::has_host) else {
        return Err(FORMS.into());
    };
    match (url.scheme(), url.query()) {
        ("smtp" | "smtps", None) | ("smtp", Some("tls=required")) => Ok(()),
        _ => Err(FORMS.into()),
    }
}
