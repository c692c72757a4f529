//! What a client's settings must look like, wherever they come from, and where it may send people.

use crate::model::{
    Client, ClientKind, Conditions, Origin, check_redirect_uri, differs_only_in_loopback_port,
    is_plain_http_off_loopback, is_unprintable, leads_off_device,
};

const MOST_URIS: usize = 50;
const MOST_NAMES: usize = 500;
const MOST_LABEL_CHARS: usize = 255;
const MOST_SECRET_BYTES: usize = 512;

/// A setting of a client that cannot be used.
#[derive(Debug)]
pub(crate) struct BadField {
    pub field: &'static str,
    pub why: String,
}

impl Client {
    /// A public client, named after its id, without addresses or conditions.
    pub fn new(id: &str, kind: ClientKind) -> Self {
        Self {
            id: id.to_owned(),
            kind,
            name: id.to_owned(),
            has_secret: false,
            redirect_uris: Vec::new(),
            post_logout_redirect_uris: Vec::new(),
            backchannel_logout_uri: None,
            conditions: Conditions::default(),
        }
    }

    /// Addresses are compared as exact strings. Only a native app's loopback port may vary.
    pub fn allows_redirect(&self, uri: &str) -> bool {
        self.is_listed(&self.redirect_uris, uri)
    }

    /// An admin vouches that a client may learn who people are. That does not let its server take
    /// their rights at another app unseen. `resource` is that app.
    pub fn needs_consent(&self, redirect_uri: &str, resource: Option<&str>) -> bool {
        self.is_self_registered() || (resource.is_some() && leads_off_device(redirect_uri))
    }

    /// Whether a browser may be sent there with an error before its person has seen any page.
    /// Anyone can register a client, and must not get an open redirect by that.
    pub fn takes_silent_errors(&self, redirect_uri: &str) -> bool {
        !self.is_self_registered() || !leads_off_device(redirect_uri)
    }

    pub fn allows_logout_redirect(&self, uri: &str) -> bool {
        self.is_listed(&self.post_logout_redirect_uris, uri)
    }

    fn is_listed(&self, list: &[String], uri: &str) -> bool {
        // Some agents register with a secret, though they run on the person's own machine.
        let may_be_native = !self.has_secret || self.is_self_registered();
        list.iter().any(|registered| {
            registered == uri || (may_be_native && differs_only_in_loopback_port(registered, uri))
        })
    }

    /// The first of [`Self::problems`].
    pub fn check(&self) -> Result<(), BadField> {
        self.problems().into_iter().next().map_or(Ok(()), Err)
    }

    /// The id of a self-registered client is not looked at, since no admin chose it.
    pub fn problems(&self) -> Vec<BadField> {
        let id = if self.is_self_registered() {
            Ok(())
        } else {
            check_id(&self.id)
        };
        let conditions = &self.conditions;
        let backchannel_uri = self.backchannel_logout_uri.as_deref();
        let organization = conditions.organization.as_deref();
        let checks = [
            ("id", id),
            ("name", check_label(&self.name)),
            ("redirect_uris", check_uris(&self.redirect_uris)),
            (
                "post_logout_redirect_uris",
                check_uris(&self.post_logout_redirect_uris),
            ),
            (
                "backchannel_logout_uri",
                backchannel_uri.map_or(Ok(()), check_web_uri),
            ),
            ("users", check_names(&conditions.users)),
            ("groups", check_names(&conditions.groups)),
            ("organization", organization.map_or(Ok(()), check_label)),
        ];
        let mut problems = Vec::new();
        for (field, checked) in checks {
            if let Err(why) = checked {
                problems.push(BadField { field, why });
            }
        }
        problems
    }

    /// What works, but is unsafe.
    pub fn warnings(&self) -> Vec<String> {
        self.redirect_uris
            .iter()
            .chain(&self.backchannel_logout_uri)
            .filter(|uri| is_plain_http_off_loopback(uri))
            .map(|uri| format!("{uri} is plain HTTP, so others on the network can read its tokens"))
            .collect()
    }
}

pub(crate) fn issuer_warning(issuer: &str) -> Option<String> {
    is_plain_http_off_loopback(issuer).then(|| {
        format!(
            "public_url {issuer} is plain HTTP, so others on the network can read clients' secrets \
             and tokens, and some apps refuse it"
        )
    })
}

/// The message does not repeat the secret.
pub(crate) fn check_client_secret(secret: &str) -> Result<(), String> {
    if secret.trim().is_empty() {
        return Err("The secret is empty. For a public client, leave it out.".into());
    }
    if secret.len() > MOST_SECRET_BYTES || secret.contains(char::is_control) {
        return Err(format!(
            "The secret must be one line of at most {MOST_SECRET_BYTES} bytes."
        ));
    }
    Ok(())
}

/// Such an id needs no encoding in a path or in Basic authentication, and is no URL.
fn check_id(id: &str) -> Result<(), String> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-._~".contains(c);
    let has_word = id.contains(|c: char| c.is_ascii_alphanumeric());
    if id.len() > 100 || !has_word || !id.chars().all(is_allowed) {
        return Err(
            "The id must be 1 to 100 letters and digits, with - . _ or ~ among them.".into(),
        );
    }
    if id.starts_with("dyn-") {
        return Err("An id that starts with dyn- is for a client that registers itself.".into());
    }
    Ok(())
}

fn check_label(text: &str) -> Result<(), String> {
    let is_too_long = text.chars().count() > MOST_LABEL_CHARS;
    if is_too_long || text.trim().is_empty() || text.contains(is_unprintable) {
        return Err(format!(
            "A name must be one line of 1 to {MOST_LABEL_CHARS} visible characters."
        ));
    }
    Ok(())
}

fn check_names(names: &[String]) -> Result<(), String> {
    if names.len() > MOST_NAMES {
        return Err(format!("The list may hold {MOST_NAMES} names at most."));
    }
    names.iter().try_for_each(|name| check_label(name))
}

fn check_uris(uris: &[String]) -> Result<(), String> {
    if uris.len() > MOST_URIS {
        return Err(format!("The list may hold {MOST_URIS} addresses at most."));
    }
    uris.iter().try_for_each(|uri| check_redirect_uri(uri))
}

fn check_web_uri(uri: &str) -> Result<(), String> {
    check_redirect_uri(uri)?;
    if Origin::split(uri).is_none() {
        return Err(format!("{uri:?} must start with https:// or http://."));
    }
    Ok(())
}
