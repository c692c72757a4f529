//! Agents at an app with `oauth = true`, and devices.

mod consent;
mod device;
mod documents;
mod gate;
mod registration;

use super::prelude::*;

/// The apps `tools` and `lab` take tokens. The app `a` does not.
const APPS: &str = "
[[app]]
name = 'lab'
host = '*.lab.lan'
upstream = 'UPSTREAM'
oauth = true

[[app]]
name = 'tools'
host = 'tools.lan'
upstream = 'UPSTREAM'
oauth = true
";
const TOOLS: (&str, &str) = ("resource", "http://tools.lan/mcp");
const CALLBACK: &str = "http://127.0.0.1:4000/callback";

async fn with_apps(engine: Engine) -> OpenId {
    OpenId::with(engine, APPS).await
}

async fn register(op: &OpenId, metadata: Value) -> Reply {
    let route = "POST /_doorward/oauth/register";
    op.visitor().send(route, metadata).await
}

/// A public client that has just registered itself.
async fn agent(op: &OpenId) -> RelyingParty {
    let metadata = json!({
        "client_name": "Helpful <b>agent</b>",
        "redirect_uris": [CALLBACK],
        "token_endpoint_auth_method": "none",
    });
    let registered = register(op, metadata).await.expect(201).json();
    public_client(op, registered["client_id"].as_str().unwrap())
}

fn public_client(op: &OpenId, id: &str) -> RelyingParty {
    RelyingParty {
        http: op.visitor(),
        id: id.into(),
        secret: None,
        redirect_uri: CALLBACK.into(),
    }
}

/// Asks for `tools` and for no scope, unless the overrides say otherwise.
async fn ask(agent: &RelyingParty, browser: &Client, overrides: Overrides<'_>) -> Reply {
    let mut parameters = vec![TOOLS, ("scope", "")];
    parameters.retain(|(name, _)| overrides.iter().all(|(other, _)| other != name));
    parameters.extend(overrides);
    agent.authorize(browser, &parameters).await
}

/// Presses a button on a page that asks for consent.
async fn press(browser: &Client, page: &Reply, answer: &str) -> Reply {
    submit_page(browser, page, &action_of(page), &[("answer", answer)]).await
}

fn action_of(page: &Reply) -> String {
    let (_, rest) = page.text.split_once("action=\"").expect(&page.text);
    let (action, _) = rest.split_once('"').unwrap();
    action.replace("&#38;", "&")
}

/// The whole flow, with consent. Returns the token response.
async fn connect(agent: &RelyingParty, browser: &Client, overrides: Overrides<'_>) -> Value {
    let page = ask(agent, browser, overrides).await.expect(200);
    let callback = agent.callback(&press(browser, &page, "allow").await);
    agent.redeem(callback.code(), &[]).await.expect(200).json()
}

/// The holder of a token response, at one host.
fn calling(op: &OpenId, host: &str, tokens: &Value) -> Client {
    let client = op.rig.client().with("host", host);
    client.bearer(&tokens["access_token"])
}
