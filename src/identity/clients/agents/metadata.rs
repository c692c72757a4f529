//! Reads what a client says of itself, at registration or in its document. Anyone can write it.

use serde::Deserialize;
use serde_json::Value;
use url::Url;

use crate::identity::{ErrorCode, OAuthError, OAuthResult};
use crate::model::{
    Client, ClientKind, check_redirect_uri, is_plain_http_off_loopback, is_unprintable, named_enum,
    parse_json,
};

const MAX_BODY_BYTES: usize = 8192;
const MAX_NAME_CHARS: usize = 60;
const MAX_REDIRECT_URIS: usize = 10;
const MAX_URI_BYTES: usize = 400;
const UNNAMED: &str = "Unnamed client";

/// The little of a client's metadata that is kept.
pub(crate) struct Metadata {
    pub name: String,
    pub redirect_uris: Vec<String>,
    pub authentication: Authentication,
}

named_enum! {
    /// How a client proves itself at the token endpoint.
    Authentication {
        Public = "none",
        Basic = "client_secret_basic",
        Post = "client_secret_post",
    }
}

/// The members that are read. All others are ignored, as RFC 7591 asks.
#[derive(Deserialize)]
struct Members {
    client_name: Option<String>,
    redirect_uris: Option<Vec<String>>,
    token_endpoint_auth_method: Option<String>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
    grant_types: Option<Vec<String>>,
    response_types: Option<Vec<String>>,
}

impl Metadata {
    pub(super) fn of_registration(body: &[u8]) -> OAuthResult<Self> {
        if body.len() > MAX_BODY_BYTES {
            let why = format!("A registration may be {MAX_BODY_BYTES} bytes at most.");
            return Err(invalid(&why));
        }
        let json: Value = parse_json(body).map_err(|_| invalid("The body must be JSON."))?;
        let members = Members::read(json)?;
        let authentication = match &members.token_endpoint_auth_method {
            None => Authentication::Basic,
            Some(method) => method.parse().map_err(|_| {
                invalid(
                    "token_endpoint_auth_method must be none, client_secret_basic or \
                     client_secret_post.",
                )
            })?,
        };
        members.into_metadata(authentication)
    }

    /// `id` is the URL from which the document came.
    pub(super) fn of_document(id: &str, document: Value) -> OAuthResult<Self> {
        if document["client_id"] != id {
            return Err(invalid("client_id must repeat the document's own URL."));
        }
        let has_secret = !document["client_secret"].is_null();
        let members = Members::read(document)?;
        if has_secret || !members.can_be_public() {
            return Err(invalid(
                "A document must describe a public client: no secret, and \
                 token_endpoint_auth_method none.",
            ));
        }
        members.into_metadata(Authentication::Public)
    }

    pub(super) fn to_client(&self, id: &str, kind: ClientKind) -> Client {
        Client {
            name: self.name.clone(),
            has_secret: self.authentication != Authentication::Public,
            redirect_uris: self.redirect_uris.clone(),
            ..Client::new(id, kind)
        }
    }
}

impl Members {
    fn read(json: Value) -> OAuthResult<Self> {
        if !json.is_object() {
            return Err(invalid("The metadata must be a JSON object."));
        }
        serde_json::from_value(json).map_err(|_| {
            invalid(
                "redirect_uris, grant_types and response_types must be lists of strings, and \
                 client_name and token_endpoint_auth_method strings.",
            )
        })
    }

    fn can_be_public(&self) -> bool {
        let preferred = self.token_endpoint_auth_method.as_deref();
        let mut others = self.token_endpoint_auth_methods_supported.iter().flatten();
        matches!(preferred, None | Some("none")) || others.any(|method| method == "none")
    }

    fn into_metadata(self, authentication: Authentication) -> OAuthResult<Metadata> {
        let allows = |list: &Option<Vec<String>>, wanted: &str| {
            list.as_ref()
                .is_none_or(|list| list.iter().any(|entry| entry == wanted))
        };
        if !allows(&self.grant_types, "authorization_code") || !allows(&self.response_types, "code")
        {
            return Err(invalid(
                "A client that registers itself must use the grant type authorization_code and \
                 the response type code.",
            ));
        }
        let redirect_uris = self.redirect_uris.unwrap_or_default();
        check_redirect_uris(&redirect_uris)
            .map_err(|why| ErrorCode::InvalidRedirectUri.because(why))?;
        Ok(Metadata {
            name: display_name(&self.client_name.unwrap_or_default()),
            redirect_uris,
            authentication,
        })
    }
}

fn check_redirect_uris(uris: &[String]) -> Result<(), String> {
    if !(1..=MAX_REDIRECT_URIS).contains(&uris.len()) {
        return Err(format!(
            "redirect_uris must list 1 to {MAX_REDIRECT_URIS} addresses."
        ));
    }
    for uri in uris {
        if uri.len() > MAX_URI_BYTES {
            return Err(format!(
                "A redirect URI may be {MAX_URI_BYTES} bytes at most."
            ));
        }
        check_redirect_uri(uri)?;
        if is_plain_http_off_loopback(uri) {
            return Err(format!(
                "{uri} must use https, since it is not on loopback."
            ));
        }
    }
    Ok(())
}

/// One short line without invisible characters.
fn display_name(given: &str) -> String {
    let words = given.split(|c: char| c.is_whitespace() || is_unprintable(c));
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    if words.is_empty() {
        return UNNAMED.into();
    }
    words.join(" ").chars().take(MAX_NAME_CHARS).collect()
}

/// Whether a client id can be the URL of a document. It must be written just as it is fetched,
/// which rules out dot segments and other second spellings.
pub(super) fn is_document_url(id: &str) -> bool {
    if id.len() > MAX_URI_BYTES {
        return false;
    }
    let Ok(url) = Url::parse(id) else {
        return false;
    };
    url.as_str() == id
        && matches!(url.scheme(), "https" | "http")
        && !is_plain_http_off_loopback(id)
        && url.path() != "/"
        && check_redirect_uri(id).is_ok()
}

fn invalid(why: &str) -> OAuthError {
    ErrorCode::InvalidClientMetadata.because(why)
}

/// Whatever is accepted is small, and fit for a page and for a `Location` header.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz_client_metadata(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    if is_document_url(&text) {
        assert!(!text.contains('#') && !text.contains(char::is_whitespace));
    }
    let Ok(metadata) = Metadata::of_registration(bytes) else {
        return;
    };
    assert!((1..=MAX_NAME_CHARS).contains(&metadata.name.chars().count()));
    assert!(!metadata.name.contains(is_unprintable));
    for uri in metadata.redirect_uris {
        assert!(uri.len() <= MAX_URI_BYTES && uri.bytes().all(|byte| byte.is_ascii_graphic()));
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_document_has_one_plain_https_address() {
        assert!(is_document_url("https://agent.test/client.json"));
        assert!(is_document_url("https://agent.test:8443/a/b?v=2"));
        for id in [
            "agent",
            "https://agent.test",
            "https://agent.test/",
            "http://agent.test/client.json",
            "ftp://agent.test/client.json",
            "https://agent.test/a/../client.json",
            "https://agent.test/%2e/client.json",
            "https://agent.test/client.json#a",
            "https://known.test@agent.test/client.json",
            "https://Agent.test/client.json",
            &format!("https://agent.test/{}", "a".repeat(MAX_URI_BYTES)),
        ] {
            assert!(!is_document_url(id), "{id}");
        }
    }

    #[test]
    fn any_name_and_address_that_is_accepted_is_fit_to_show() {
        let long = "é".repeat(150);
        let pieces = [
            "https://a.test/",
            "app:/",
            "x",
            " ",
            "\n",
            "\0",
            "\u{202e}",
            long.as_str(),
        ];
        let mut rng = fastrand::Rng::with_seed(17);
        let mut text = || -> String {
            (0..rng.usize(..4))
                .filter_map(|_| rng.choice(pieces))
                .collect()
        };
        let mut accepted = 0;
        for _ in 0..2000 {
            let body = json!({ "client_name": text(), "redirect_uris": [text()] }).to_string();
            fuzz_client_metadata(body.as_bytes());
            accepted += usize::from(Metadata::of_registration(body.as_bytes()).is_ok());
        }
        assert!(accepted > 50);
    }
}
