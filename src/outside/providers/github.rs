//! A sign-in at GitHub, which speaks OAuth 2 and tells of the person through its REST API.

use http::header::LINK;
use serde_json::Value;
use url::Url;

use super::oauth::{Client, Flow};
use crate::model::{Assertion, Membership, Person};
use crate::outside::dial::{Cause, Result, in_time};
use crate::outside::web::Reply;

const SITE: &str = "https://github.com";
const API: &str = "https://api.github.com";
const SCOPE: &str = "read:user user:email read:org";
/// Of a hundred items each.
const MOST_PAGES: usize = 10;

pub(crate) struct GitHub<'a>(pub Client<'a>);

struct List {
    items: Vec<Value>,
    is_whole: bool,
}

impl GitHub<'_> {
    pub async fn test(&self) -> Result<()> {
        in_time(self.0.test_credentials(&self.token_endpoint())).await
    }

    pub fn authorize_url(&self, flow: &Flow) -> Result<String> {
        let endpoint = format!("{}/login/oauth/authorize", self.site());
        Ok(self.0.authorize_url(&endpoint, SCOPE, flow)?.into())
    }

    pub async fn finish(&self, flow: &Flow, code: &str) -> Result<Assertion> {
        in_time(async {
            let tokens = self.0.redeem(&self.token_endpoint(), flow, code).await?;
            let token = tokens["access_token"]
                .as_str()
                .ok_or_else(|| Cause::Nonsense.because("it gave no access token"))?;
            self.assertion(token).await
        })
        .await
    }

    async fn assertion(&self, token: &str) -> Result<Assertion> {
        let user_url = format!("{}/user", self.api());
        let (user, emails, organizations, teams) = tokio::try_join!(
            self.get(&user_url, token),
            self.list("/user/emails", token),
            self.list("/user/orgs", token),
            self.list("/user/teams", token),
        )?;
        let user = user.into_object(&user_url)?;
        // A login can be given up, and taken by someone else.
        let id = user["id"]
            .as_u64()
            .ok_or_else(|| Cause::Nonsense.because("its user has no numeric id"))?;
        let mut emails = emails.items.iter();
        let primary = emails.find(|email| email["primary"] == true && email["verified"] == true);
        let email = primary.and_then(|primary| text(&primary["email"]));
        let logins = organizations.items.iter().map(|it| text(&it["login"]));
        let groups = logins.chain(teams.items.iter().map(team_name));
        let person = Person {
            subject: id.to_string(),
            username: text(&user["login"]),
            email_verified: email.is_some(),
            email,
            full_name: text(&user["name"]),
            groups: groups.flatten().collect(),
            ..Person::default()
        };
        // People can pad their own list, so a cut one must lose groups, and keep none from before.
        if !organizations.is_whole || !teams.is_whole {
            tracing::warn!(
                id,
                "GitHub lists too many organizations or teams; the rest do not count"
            );
        }
        Ok(Assertion {
            membership: Membership::Public,
            has_all_groups: true,
            ..person.into()
        })
    }

    async fn list(&self, path: &str, token: &str) -> Result<List> {
        let mut items = Vec::new();
        let mut next = Some(format!("{}{path}?per_page=100", self.api()));
        for _ in 0..MOST_PAGES {
            let Some(url) = next else {
                break;
            };
            let reply = self.get(&url, token).await?;
            next = next_page(&url, &reply)?;
            let Value::Array(page) = reply.json else {
                return Err(Cause::Nonsense.because(format!("{url} answered with no list")));
            };
            items.extend(page);
        }
        let is_whole = next.is_none();
        Ok(List { items, is_whole })
    }

    async fn get(&self, url: &str, token: &str) -> Result<Reply> {
        let authorization = format!("Bearer {token}");
        let reply = self.0.web().send(url, Some(authorization), None).await?;
        if !reply.status.is_success() {
            let message = reply.json["message"].as_str().unwrap_or_default();
            let why = format!("{url} answered {}: {message}", reply.status);
            return Err(Cause::Nonsense.because(why));
        }
        Ok(reply)
    }

    /// `oidc_issuer` names a GitHub Enterprise Server.
    fn site(&self) -> &str {
        let named = self.0.settings.oidc_issuer.as_deref();
        named.unwrap_or(SITE).trim_end_matches('/')
    }

    fn api(&self) -> String {
        match self.site() {
            SITE => API.into(),
            site => format!("{site}/api/v3"),
        }
    }

    fn token_endpoint(&self) -> String {
        format!("{}/login/oauth/access_token", self.site())
    }
}

/// The `next` of the `Link` header. The token goes there too, so it must be the same server.
fn next_page(url: &str, reply: &Reply) -> Result<Option<String>> {
    let header = reply.headers.get(LINK).and_then(|it| it.to_str().ok());
    let mut links = header.unwrap_or_default().split('<');
    let next = links.find_map(|link| {
        let (target, parameters) = link.split_once('>')?;
        parameters.contains("rel=\"next\"").then_some(target)
    });
    let Some(next) = next else {
        return Ok(None);
    };
    let origin = |url| Url::parse(url).ok().map(|url| url.origin());
    if origin(next) != origin(url) {
        return Err(Cause::Nonsense.because(format!("{url} goes on at another server")));
    }
    Ok(Some(next.into()))
}

/// `organization/team`, since anyone can make a team of any name in an organization of their own.
fn team_name(team: &Value) -> Option<String> {
    let organization = team["organization"]["login"].as_str()?;
    Some(format!("{organization}/{}", team["slug"].as_str()?))
}

fn text(value: &Value) -> Option<String> {
    value.as_str().map(str::to_owned)
}
