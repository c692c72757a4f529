//! Carries the fields that follow a body across the proxy. gRPC sends its result in them.

use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use http::header::{CONTENT_LENGTH, TE, TRAILER};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Version};
use http_body::Body as _;
use http_body_util::BodyExt;

use super::{headers, mapped_headers};
use crate::gate::Visit;
use crate::web::grpc;
use crate::web::headers::{drop_where, entries};

/// HTTP/1.1 carries only announced trailers, and gRPC announces none.
const GRPC_TRAILERS: HeaderValue =
    HeaderValue::from_static("grpc-status, grpc-message, grpc-status-details-bin");

/// What a message says of trailers. It is noted before the headers of the connection are dropped.
pub(super) struct Trailers {
    /// Whether the sender takes trailers in the answer.
    are_accepted: bool,
    /// Whether its own body can have any.
    may_follow: bool,
    announced: Vec<HeaderValue>,
}

impl Trailers {
    pub fn of_request(request: &Parts, body: &Body) -> Self {
        let mut codings = entries(&request.headers, TE);
        Self {
            are_accepted: codings.any(|coding| coding.eq_ignore_ascii_case("trailers")),
            ..Self::of(&request.headers, request.version, body)
        }
    }

    pub fn of_response(response: &Response, visit: &Visit) -> Self {
        let mut trailers = Self::of(response.headers(), response.version(), response.body());
        if visit.version < Version::HTTP_2 && grpc::is_grpc(response.headers()) {
            trailers.announced.push(GRPC_TRAILERS);
        }
        trailers
    }

    fn of(headers: &HeaderMap, version: Version, body: &Body) -> Self {
        let is_chunked = body.size_hint().exact().is_none();
        Self {
            are_accepted: false,
            may_follow: !body.is_end_stream() && (is_chunked || version == Version::HTTP_2),
            announced: headers.get_all(TRAILER).iter().cloned().collect(),
        }
    }

    pub fn pass_to_app(self, headers: &mut HeaderMap, body: Body, visit: &Arc<Visit>) -> Body {
        if self.are_accepted {
            headers.insert(TE, HeaderValue::from_static("trailers"));
        }
        self.announce(headers);
        self.clean_for_app(body, visit)
    }

    /// Some servers merge trailers into the headers, so a client's must not name what the gate has
    /// judged or set.
    pub fn clean_for_app(&self, body: Body, visit: &Arc<Visit>) -> Body {
        if !self.may_follow {
            return body;
        }
        let app = visit.app.clone();
        without_trailers(body, move |name| {
            headers::is_reserved(name)
                || mapped_headers::contains(&app.config.headers, name)
                || matches!(name, "authorization" | "cookie" | "host" | "x-api-key")
                || name.contains("method")
        })
    }

    pub fn pass_to_client(self, mut response: Response) -> Response {
        if !self.may_follow {
            return response;
        }
        self.announce(response.headers_mut());
        response.map(|body| without_trailers(body, |name| name == "set-cookie"))
    }

    fn announce(&self, headers: &mut HeaderMap) {
        if !self.may_follow || self.announced.is_empty() {
            return;
        }
        // In HTTP/1.1, only a chunked body has trailers.
        headers.remove(CONTENT_LENGTH);
        for names in &self.announced {
            headers.append(TRAILER, names.clone());
        }
    }
}

fn without_trailers(body: Body, unwanted: impl Fn(&str) -> bool + Send + 'static) -> Body {
    Body::new(body.map_frame(move |mut frame| {
        if let Some(trailers) = frame.trailers_mut() {
            drop_where(trailers, &unwanted);
        }
        frame
    }))
}
