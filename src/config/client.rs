//! The clients that the config file declares.

use std::collections::HashSet;

use super::apps::app::AppConfig;
use super::reader::Section;
use super::values::any_text;
use crate::model::{
    Client, ClientKind, Conditions, Origin, Secret, check_client_secret, issuer_warning, name_key,
};

#[derive(Clone, Debug)]
pub(crate) struct DeclaredClient {
    pub client: Client,
    pub secret: Option<Secret>,
}

pub(super) fn read_all(root: &mut Section<'_>, public_url: Option<&Origin>) -> Vec<DeclaredClient> {
    let mut sections = root.tables("client", "[[client]]");
    if !sections.is_empty() && public_url.is_none() {
        root.problem(
            "public_url",
            "a [[client]] needs it: it is the issuer, like \"https://auth.example.com\"",
        );
    }

    let mut all = Vec::new();
    let mut ids = HashSet::new();
    for section in &mut sections {
        let Some(declared) = read(section) else {
            continue;
        };
        let id = &declared.client.id;
        if !ids.insert(id.clone()) {
            section.problem("id", format!("an earlier client has the id {id:?}"));
        }
        all.push(declared);
    }
    all
}

fn read(section: &mut Section<'_>) -> Option<DeclaredClient> {
    if !section.has("id") {
        section.problem("id", "missing; a client needs one, like id = \"grafana\"");
    }
    let id = section.value("id", any_text);
    let name = section.value("name", any_text);
    let secret = section.secret("secret", check_client_secret);
    let redirect_uris = section.list("redirect_uris", any_text);
    let post_logout_redirect_uris = section.list("post_logout_redirect_uris", any_text);
    let backchannel_logout_uri = section.value("backchannel_logout_uri", any_text);
    let conditions = read_conditions(section);

    let id = id?;
    let client = Client {
        name: name.unwrap_or_else(|| id.clone()),
        has_secret: secret.is_some(),
        redirect_uris,
        post_logout_redirect_uris,
        backchannel_logout_uri,
        conditions,
        ..Client::new(&id, ClientKind::Declared)
    };
    for problem in client.problems() {
        section.problem(problem.field, problem.why);
    }
    Some(DeclaredClient { client, secret })
}

fn read_conditions(section: &mut Section<'_>) -> Conditions {
    for key in ["users", "groups"] {
        if section.is_empty_list(key) {
            section.problem(key, "an empty list could mean all or none; leave it out");
        }
    }
    Conditions {
        users: section.list("users", |name| Ok(name_key(name))),
        groups: section.list("groups", any_text),
        min_role: section.value("min_role", str::parse),
        two_factor: section.boolean("two_factor").unwrap_or(false),
        organization: section.value("organization", any_text),
    }
}

pub(super) fn warnings(
    clients: &[DeclaredClient],
    apps: &[AppConfig],
    public_url: Option<&Origin>,
) -> Vec<String> {
    const SHORTEST_SAFE_SECRET: usize = 16;

    let mut warnings = Vec::new();
    if !clients.is_empty() || apps.iter().any(|app| app.oauth) {
        warnings.extend(public_url.and_then(|url| issuer_warning(&url.to_string())));
    }
    for DeclaredClient { client, secret } in clients {
        let id = &client.id;
        for warning in client.warnings() {
            warnings.push(format!("client {id:?}: {warning}"));
        }
        if let Some(secret) = secret
            && secret.expose().len() < SHORTEST_SAFE_SECRET
        {
            warnings.push(format!(
                "client {id:?}: its secret is short enough to guess; make one with \
                 `openssl rand -hex 32`"
            ));
        }
    }
    warnings
}

/// A warning for each client whose tokens have the same `aud` as an app's `jwt` header.
pub(super) fn shared_audiences(clients: &[DeclaredClient], apps: &[AppConfig]) -> Vec<String> {
    let ids: HashSet<_> = clients.iter().map(|it| &it.client.id).collect();
    apps.iter()
        .filter(|app| app.headers.has_jwt())
        .filter(|app| ids.contains(&app.name))
        .map(|app| {
            format!(
                "client {:?}: an app of that name gets a jwt header, and unless it checks `typ` \
                 it would accept this client's ID tokens there; rename one of them",
                app.name
            )
        })
        .collect()
}
