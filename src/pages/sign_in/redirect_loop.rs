//! Stops the redirect loop that a misconfigured proxy causes, where the app keeps sending a
//! signed-in browser back to sign in.
//!
//! Many tabs or frames may be on their way to one address at once. So a hand-over carries the count
//! of its own rounds in its addresses, and only writes that to the cookie when it is through.
//! And the last round waits a moment, in which the others pass with the count that they brought.

use std::time::Duration;

use axum::response::Response;
use http::{HeaderMap, StatusCode};

use crate::gate::Call;
use crate::model::{Digest, Timestamp};
use crate::pages::next;
use crate::pages::notice::Notice;
use crate::web::cookies::Cookie;
use crate::web::page::render;
use crate::web::reply;

/// Holds the start of the digest of `next`, the number of rounds to it, and the time of the last.
const COOKIE: &str = "doorward_rounds";
const COOKIE_LIFETIME: Duration = Duration::from_secs(5);

// Browsers give up after 20 redirects. A round takes five with a hand-over, and three at most
// without.
const MAX_HANDOVER_ROUNDS: u8 = 2;
const MAX_DIRECT_ROUNDS: u8 = 5;

/// The least time between the last round and the one before it.
const PAUSE: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Count {
    rounds: u8,
    at: Timestamp,
}

/// Sends a browser that is signed in on to `next`.
pub(super) async fn redirect_unless_looping(call: &Call, next: &str) -> Response {
    let Count { rounds, at } = read_count(call, next).unwrap_or_default();
    let is_handover = next::on_app_host(call, next).is_some();
    let max_rounds = if is_handover {
        MAX_HANDOVER_ROUNDS
    } else {
        MAX_DIRECT_ROUNDS
    };
    if rounds >= max_rounds {
        return loop_page(call, next);
    }
    if rounds + 1 == max_rounds {
        let elapsed = at.until(call.identity().now());
        tokio::time::sleep(PAUSE.saturating_sub(elapsed)).await;
    }

    let mut location = next::after_sign_in(call, next);
    let count = if is_handover {
        append_rounds(&mut location, rounds);
        rounds
    } else {
        rounds + 1
    };
    let mut response = reply::redirect(StatusCode::FOUND, &location);
    set_count(call, next, count, response.headers_mut());
    response
}

/// Passes a hand-over's count on to its next step.
pub(super) fn carry_rounds(call: &Call, location: &mut String) {
    append_rounds(location, carried_rounds(call));
}

/// Counts a hand-over to `next`, if the sign-in page has just sent a signed-in browser there.
pub(super) fn count_handover(call: &Call, next: &str, headers: &mut HeaderMap) {
    if read_count(call, next).is_some() {
        let count = carried_rounds(call).saturating_add(1);
        set_count(call, next, count, headers);
    }
}

fn carried_rounds(call: &Call) -> u8 {
    let rounds = call.query("rounds");
    rounds.and_then(|count| count.parse().ok()).unwrap_or(0)
}

fn append_rounds(location: &mut String, rounds: u8) {
    if rounds > 0 {
        let separator = if location.contains('?') { '&' } else { '?' };
        location.push_str(&format!("{separator}rounds={rounds}"));
    }
}

fn read_count(call: &Call, next: &str) -> Option<Count> {
    let count = call.cookie(COOKIE)?.strip_prefix(&prefix(call, next))?;
    let (rounds, at) = count.split_once('.')?;
    let at = at.parse().ok().filter(|at| *at >= 0)?;
    Some(Count {
        rounds: rounds.parse().ok()?,
        at: Timestamp(at),
    })
}

fn set_count(call: &Call, next: &str, count: u8, headers: &mut HeaderMap) {
    let Timestamp(now) = call.identity().now();
    let value = format!("{}{count}.{now}", prefix(call, next));
    Cookie::new(COOKIE, &value, COOKIE_LIFETIME).set(&call.visit.origin, headers);
}

/// The origin counts too, since the cookie goes to every port of its host.
fn prefix(call: &Call, next: &str) -> String {
    let mut digest = Digest::of(call.absolute(next)).to_hex();
    digest.truncate(8);
    digest
}

fn loop_page(call: &Call, next: &str) -> Response {
    let text = "You are signed in, but the app keeps sending you back here. \
                Its proxy must pass the Cookie header, the real host and the real scheme \
                on to Doorward. `doorward snippet` prints a config that does.";
    let notice = Notice::new("Sign-in is going in circles", text).with_link("Try again", next);
    let mut response = render(StatusCode::LOOP_DETECTED, &notice);
    Cookie::removal(COOKIE).set(&call.visit.origin, response.headers_mut());
    response
}
