//! Offers the root of `local_ca` to anyone, with its fingerprint and the steps to trust it.

use askama::Template;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::CONTENT_TYPE;

use super::notice::notice;
use crate::certificates::local::SUFFIXES;
use crate::gate::Call;
use crate::web::browser;
use crate::web::page::render;

#[derive(Template)]
#[template(path = "root_certificate.html")]
struct RootPage<'a> {
    fingerprint: &'a str,
    suffixes: String,
}

pub(super) async fn page(call: Call) -> Response {
    let Some(authority) = call.identity().certificates.local_ca() else {
        return switched_off(&call);
    };
    let suffixes = SUFFIXES.map(|suffix| format!(".{suffix}"));
    let page = RootPage {
        fingerprint: authority.fingerprint(),
        suffixes: suffixes.join(", "),
    };
    render(StatusCode::OK, &page)
}

pub(super) async fn pem(call: Call) -> Response {
    let Some(authority) = call.identity().certificates.local_ca() else {
        return switched_off(&call);
    };
    // For this type, phones and Firefox offer to install the file.
    let headers = [(CONTENT_TYPE, "application/x-x509-ca-cert")];
    (headers, authority.root_pem().to_owned()).into_response()
}

fn switched_off(call: &Call) -> Response {
    let is_page = browser::is_page_load(&call.visit.method, &call.headers);
    let text = "This server has no root certificate to offer, since local_ca is off.";
    notice(is_page, StatusCode::NOT_FOUND, "Not found", text)
}
