//! How mail is sent, and where its links lead.

use url::{Host, Url};

use super::reader::Section;
use crate::model::{Origin, Secret, is_email};

#[derive(Clone, Debug)]
pub(crate) struct Mail {
    pub smtp_url: Secret,
    pub from: String,
    /// In PEM.
    pub ca: Option<String>,
    /// What Doorward calls itself to the mail server, unless the URL has a name as its path.
    pub hello_name: String,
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
        let mail = from.map(|from| Mail {
            hello_name: hello_name(link_base.as_ref(), &from),
            smtp_url,
            from,
            ca,
        });
        Self { mail, link_base }
    }
}

/// Relays refuse an address, or a name without a dot. The sender's domain stands in for those.
fn hello_name(link_base: Option<&Origin>, from: &str) -> String {
    let own_host = link_base.map(|origin| origin.host.name.as_str());
    let sender_domain = from.rsplit('@').next();
    for name in own_host.into_iter().chain(sender_domain) {
        if let Ok(Host::Domain(name)) = Host::parse(name)
            && name.contains('.')
        {
            return name;
        }
    }
    "localhost.localdomain".into()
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
        smtp://host:587?tls=required for STARTTLS, or smtp://host:25 for STARTTLS if it is offered";
    let Some(url) = Url::parse(text).ok().filter(Url::has_host) else {
        return Err(FORMS.into());
    };
    match (url.scheme(), url.query()) {
        ("smtp" | "smtps", None) | ("smtp", Some("tls=required")) => Ok(()),
        _ => Err(FORMS.into()),
    }
}
