//! A server that is an OpenID provider, with three clients in its settings.

use super::relying_party::RelyingParty;
use crate::tests::prelude::*;

pub const ISSUER: &str = "https://auth.test";
pub const ISSUER_HOST: &str = "auth.test";

/// The issuer is a portal. The app `a` stands at `a.lan`.
const BASE: &str = "
    public_url = 'https://auth.test'

    [[app]]
    name = 'a'
    host = 'a.lan'
    upstream = 'UPSTREAM'
";

pub struct OpenId {
    pub rig: Rig,
}

impl OpenId {
    /// With the admin `alice`, and the clients `wiki`, `photos` and `cli`.
    pub async fn new(engine: Engine) -> Self {
        Self::with(engine, "").await
    }

    /// `more` is as for [`Self::settings`].
    pub async fn with(engine: Engine, more: &str) -> Self {
        let rig = Rig::with(engine, &Self::settings(more)).await;
        Self { rig }
    }

    /// The file ends within the table of `wiki`. So `more` may begin with keys of that client, and
    /// go on with tables of its own.
    pub fn settings(more: &str) -> String {
        let cli = "[[client]]\nid = 'cli'\nredirect_uris = ['https://cli.test/callback']";
        let photos = Self::declaration("photos", "Photos");
        let wiki = Self::declaration("wiki", "Wiki");
        format!("{BASE}\n{NO_LIMIT}\n{cli}\n{photos}\n{wiki}\n{more}")
    }

    /// The table of a confidential client, for which [`Self::client`] can then act.
    pub fn declaration(id: &str, name: &str) -> String {
        let secret = secret_of(id);
        format!(
            "[[client]]
            id = '{id}'
            name = '{name}'
            secret = '{secret}'
            redirect_uris = ['https://{id}.test/callback']
            post_logout_redirect_uris = ['https://{id}.test/bye']"
        )
    }

    /// At the issuer's host, with no cookies yet.
    pub fn visitor(&self) -> Client {
        self.rig.client().with("host", ISSUER_HOST)
    }

    /// A browser that has signed in at the issuer's host.
    pub async fn browser(&self, name: &str) -> Client {
        let browser = self.visitor();
        browser.sign_in(name, PASSWORD).await.expect(303);
        browser
    }

    /// A script that has signed in to the native API at the issuer's host.
    pub async fn api(&self, name: &str) -> Client {
        let credentials = json!({ "login": name, "password": PASSWORD });
        let reply = self.visitor().call("POST /auth/login", credentials).await;
        let tokens = reply.expect(200).json();
        self.visitor().bearer(&tokens["access_token"])
    }

    /// A client that [`Self::declaration`] declared. For any other, change the fields.
    pub fn client(&self, id: &str) -> RelyingParty {
        RelyingParty {
            http: self.visitor(),
            id: id.into(),
            secret: Some(secret_of(id)),
            redirect_uri: format!("https://{id}.test/callback"),
        }
    }

    pub fn wiki(&self) -> RelyingParty {
        self.client("wiki")
    }

    pub fn photos(&self) -> RelyingParty {
        self.client("photos")
    }

    /// The public client.
    pub fn cli(&self) -> RelyingParty {
        RelyingParty {
            secret: None,
            ..self.client("cli")
        }
    }
}

fn secret_of(id: &str) -> String {
    format!("{id}0123456789abcdefghijklmnopqrstuvwxyz")
}
