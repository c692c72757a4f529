//! A form with an icon in it. It is turned into an ordinary form, with the file in base64, so that
//! the same guard checks it and the page that asks for a password can send it again.

use std::convert::Infallible;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use futures_util::stream;

use crate::gate::Call;
use crate::model::MAX_ICON_BYTES;
use crate::pages::admin::guards::Writer;
use crate::pages::form::field;
use crate::pages::notice::Failure;
use crate::web::routes::Guard;

/// The token, the action and the file.
const MAX_PARTS: usize = 3;
const MAX_TEXT_BYTES: usize = 128;

/// Takes an ordinary form too.
pub(super) struct Upload(pub Writer);

impl Guard<Call> for Upload {
    type Refusal = Failure;

    async fn admit(mut call: Call) -> Result<Self, Failure> {
        let content_type = call.header("content-type").unwrap_or_default();
        if let Ok(boundary) = multer::parse_boundary(content_type) {
            let body = url_encoded(&call, boundary).await;
            call = call.with_body(body.into());
        }
        let writer = Writer::admit(call).await?;
        Ok(Self(writer))
    }
}

/// Empty if none was sent.
pub(super) fn file(call: &Call, name: &str) -> Vec<u8> {
    let decoded = BASE64_URL_SAFE_NO_PAD.decode(field(call, name));
    decoded.unwrap_or_default()
}

async fn url_encoded(call: &Call, boundary: String) -> String {
    let body = stream::iter([Ok::<_, Infallible>(call.body.clone())]);
    let mut parts = multer::Multipart::new(body, boundary);
    let mut fields = Vec::new();
    for _ in 0..MAX_PARTS {
        let Ok(Some(part)) = parts.next_field().await else {
            break;
        };
        let name = part.name().unwrap_or_default().to_owned();
        let mut bytes = part.bytes().await.unwrap_or_default();
        if name == "icon" {
            // A file that is too large stays so.
            bytes.truncate(MAX_ICON_BYTES + 1);
            fields.push((name, BASE64_URL_SAFE_NO_PAD.encode(bytes)));
        } else if name.len() + bytes.len() <= MAX_TEXT_BYTES {
            fields.push((name, String::from_utf8_lossy(&bytes).into_owned()));
        }
    }
    form_urlencoded::Serializer::new(String::new())
        .extend_pairs(fields)
        .finish()
}
