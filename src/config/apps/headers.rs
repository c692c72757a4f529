//! The headers that the operator has Doorward set for an app: `identity_headers` and
//! `request_headers`.

use http::header::AUTHORIZATION;
use http::{HeaderName, HeaderValue};

use crate::config::reader::Section;
use crate::model::named_enum;

const MAX_HEADERS: usize = 32;
const MAX_NAME_BYTES: usize = 64;
const MAX_VALUE_BYTES: usize = 4096;

named_enum! {
    /// What an identity header says of the caller.
    Claim {
        User = "user",
        Id = "id",
        Email = "email",
        Name = "name",
        Groups = "groups",
        Role = "role",
        /// All of these, signed.
        Jwt = "jwt",
    }
}

#[derive(Clone, Debug)]
pub(crate) struct IdentityHeader {
    pub name: HeaderName,
    pub claim: Claim,
}

#[derive(Clone, Debug)]
pub(crate) struct RequestHeader {
    pub name: HeaderName,
    /// A secret. It is marked as sensitive, and so prints redacted.
    pub value: HeaderValue,
}

/// No name is here twice, and each has only letters, digits and hyphens.
#[derive(Clone, Debug, Default)]
pub(crate) struct MappedHeaders {
    pub identity: Vec<IdentityHeader>,
    pub request: Vec<RequestHeader>,
}

impl MappedHeaders {
    pub(in crate::config) fn read(app: &mut Section<'_>) -> Self {
        let mut mapped = Self::default();
        mapped.read_identity(app.table("identity_headers"));
        mapped.read_request(app.table("request_headers"));
        mapped
    }

    pub fn names(&self) -> impl Iterator<Item = &HeaderName> {
        let identity = self.identity.iter().map(|header| &header.name);
        identity.chain(self.request.iter().map(|header| &header.name))
    }

    pub fn is_empty(&self) -> bool {
        self.identity.is_empty() && self.request.is_empty()
    }

    pub fn has_jwt(&self) -> bool {
        self.identity
            .iter()
            .any(|header| header.claim == Claim::Jwt)
    }

    fn read_identity(&mut self, mut table: Section<'_>) {
        for key in table.keys() {
            let name = self.new_name(&key).and_then(not_for_credentials);
            let name = name.map_err(|why| table.problem(&key, why));
            let claim = table.value(&key, str::parse);
            if let (Ok(name), Some(claim)) = (name, claim) {
                self.identity.push(IdentityHeader { name, claim });
            }
        }
    }

    fn read_request(&mut self, mut table: Section<'_>) {
        for key in table.keys() {
            let key = key.strip_suffix("_file").unwrap_or(&key);
            let name = self.new_name(key);
            let name = name.map_err(|why| table.problem(key, why));
            let secret = table.secret(key, |text| secret_value(text).map(drop));
            let value = secret.and_then(|secret| secret_value(secret.expose()).ok());
            if let (Ok(name), Some(value)) = (name, value) {
                self.request.push(RequestHeader { name, value });
            }
        }
    }

    fn new_name(&self, text: &str) -> Result<HeaderName, String> {
        let name = header_name(text)?;
        if let Some(why) = why_reserved(name.as_str()) {
            return Err(format!("this header cannot be set, because {why}"));
        }
        if self.names().any(|earlier| *earlier == name) {
            return Err("this header is set twice; keep one".into());
        }
        if self.names().count() == MAX_HEADERS {
            return Err(format!("an app can have {MAX_HEADERS} headers at most"));
        }
        Ok(name)
    }
}

/// Proxies drop or mangle names with other characters.
fn header_name(text: &str) -> Result<HeaderName, String> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-';
    match text.parse() {
        Ok(name) if text.len() <= MAX_NAME_BYTES && text.bytes().all(is_allowed) => Ok(name),
        _ => Err(format!(
            "a header's name must be 1 to {MAX_NAME_BYTES} letters, digits or hyphens, \
             like X-Auth-User"
        )),
    }
}

fn why_reserved(name: &str) -> Option<&'static str> {
    const OF_CONNECTION: &str = "it belongs to the connection, or says where the body ends";
    const OURS: &str = "Doorward sets it itself";
    match name {
        "connection" | "keep-alive" | "te" | "trailer" | "upgrade" | "http2-settings"
        | "transfer-encoding" | "content-length" | "expect" | "proxy" => Some(OF_CONNECTION),
        "host" => Some("preserve_host decides it"),
        "cookie" | "set-cookie" => Some("cookies are the client's and the app's own"),
        "x-http-method-override"
        | "x-http-method"
        | "x-method-override"
        | "x-original-url"
        | "x-rewrite-url" => Some("the app would serve another request than the rules allowed"),
        "remote-user" | "remote-id" | "remote-email" | "remote-name" | "remote-groups"
        | "remote-role" | "remote-scopes" | "forwarded" | "x-forwarded-for"
        | "x-forwarded-host" | "x-forwarded-proto" | "x-real-ip" | "x-setup-token" => Some(OURS),
        _ if name.starts_with("x-doorward-") || name.starts_with("x-envoy-auth-") => Some(OURS),
        _ if name.starts_with("proxy-") || name.starts_with("sec-websocket-") => {
            Some(OF_CONNECTION)
        }
        _ => None,
    }
}

fn not_for_credentials(name: HeaderName) -> Result<HeaderName, String> {
    if name == AUTHORIZATION || name == "x-api-key" {
        return Err("this header carries credentials; set it in request_headers".into());
    }
    Ok(name)
}

/// No message repeats the text.
fn secret_value(text: &str) -> Result<HeaderValue, String> {
    if text.is_empty() || text.len() > MAX_VALUE_BYTES {
        return Err(format!("a value must have 1 to {MAX_VALUE_BYTES} bytes"));
    }
    let is_one_line = text.trim() == text && !text.contains(char::is_control);
    match HeaderValue::from_bytes(text.as_bytes()) {
        Ok(mut value) if is_one_line => {
            value.set_sensitive(true);
            Ok(value)
        }
        _ => Err("a value must be one line, with no space at either end".into()),
    }
}
