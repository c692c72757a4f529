//! Reads the secrets that a reply hands out, and records them in the model.

use super::apps::FREESDN;
use super::credential::Kind;
use super::world::World;
use crate::tests::prelude::*;

/// What a route is to hand out. A secret is `None` if the reply does not hold it.
pub type Secrets = Vec<(Kind, Option<String>)>;

impl World {
    pub fn record_secrets(&mut self, grant: usize, app: &'static str, secrets: Secrets) {
        for (kind, secret) in secrets {
            self.model.issue(kind, grant, app, secret.unwrap());
        }
    }
}

#[track_caller]
pub fn assert_secrets(secrets: &Secrets, are_due: bool, context: &str) {
    for (kind, secret) in secrets {
        assert_eq!(
            secret.is_some(),
            are_due,
            "whether a {kind:?} is issued: {context}"
        );
    }
}

/// All that FreeSDN's or DUMB's sign-in or refresh hands out.
pub fn token_pair(app: &str, reply: &Reply) -> Secrets {
    let [access, in_cookie, refresh] = match app {
        FREESDN => [
            Kind::FreeSdnToken,
            Kind::FreeSdnCookie,
            Kind::FreeSdnRefresh,
        ],
        _ => [Kind::DumbToken, Kind::DumbPageCookie, Kind::DumbRefresh],
    };
    vec![
        (access, field(reply, "/access_token")),
        (in_cookie, cookie(reply, in_cookie)),
        (refresh, field(reply, "/refresh_token")),
    ]
}

pub fn field(reply: &Reply, pointer: &str) -> Option<String> {
    assert!(reply.status < 500, "{reply:?}");
    Some(reply.json().pointer(pointer)?.as_str()?.into())
}

pub fn cookie(reply: &Reply, kind: Kind) -> Option<String> {
    cookie_named(reply, kind.cookie_name().unwrap())
}

pub fn cookie_named(reply: &Reply, name: &str) -> Option<String> {
    assert!(reply.status < 500, "{reply:?}");
    let (pair, _) = reply.set_cookie(name).split_once(';')?;
    let (_, value) = pair.split_once('=')?;
    if value.is_empty() {
        return None;
    }
    Some(value.into())
}

/// The `value` that follows this attribute in a page.
pub fn value_after(page: &str, attribute: &str) -> Option<String> {
    let (_, rest) = page.split_once(&format!("{attribute} value=\""))?;
    let (value, _) = rest.split_once('"')?;
    Some(value.into())
}
