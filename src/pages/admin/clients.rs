//! The clients that sign people in through Doorward. A secret is generated, and shown in the answer
//! to the form that asked for it.

use std::sync::Arc;

use askama::Template;

use super::choices::{self, Choices};
use super::guards::{Reader, Writer};
use crate::gate::Call;
use crate::identity::{ClientChanges, Error};
use crate::model::{Client, ClientKind, Role, Secret};
use crate::pages::form::{field, lines, parsed_unless_empty};
use crate::pages::notice::Page;
use crate::pages::shell::{Shell, done};
use crate::web::oauth_paths;

const LIST: &str = "/_doorward/admin/clients";

#[derive(Template)]
#[template(path = "admin/clients.html")]
struct Clients<'a> {
    shell: &'a Shell,
    made_by_admins: Vec<Arc<Client>>,
    self_registered: Vec<Arc<Client>>,
    has_issuer: bool,
}

/// Without a client, the form that makes one.
#[derive(Template)]
#[template(path = "admin/client.html")]
struct ClientPage<'a> {
    shell: &'a Shell,
    client: Option<&'a Client>,
    is_editable: bool,
    new_secret: Option<Secret>,
    /// What the app's own form asks for, by its usual label.
    values: Vec<(&'static str, String)>,
    roles: Choices,
    organizations: Choices,
}

pub(super) async fn list(reader: Reader) -> Page {
    let clients = &reader.call.identity().client_administration;
    let all = clients.list(&reader.admin).await?;
    let (self_registered, made_by_admins) = all
        .into_iter()
        .partition(|client| client.is_self_registered());
    let shell = &reader.shell(None);
    shell.show(&Clients {
        shell,
        made_by_admins,
        self_registered,
        has_issuer: reader.call.visit.public_url().is_some(),
    })
}

/// The id is in the form, since that of a self-registered client may be a URL.
pub(super) async fn remove(writer: Writer) -> Page {
    let call = writer.call();
    let clients = &call.identity().client_administration;
    let id = field(call, "id");
    let client = clients.get(&writer.reader.admin, &id).await?;
    let warning = format!(
        "Nobody can sign in to “{}” any more, and all of its tokens stop working.",
        client.name
    );
    let admin = writer.confirm_loss("Remove", warning).await?;
    clients.remove(&admin, &id).await?;
    Ok(done(LIST, "removed"))
}

pub(super) async fn show_new(reader: Reader) -> Page {
    reader.admin.require_super()?;
    page(&reader, None, None, None).await
}

pub(super) async fn create(writer: Writer) -> Page {
    writer.reader.admin.require_super()?;
    let call = writer.call();
    let admin = writer.confirm_change("Create the client").await?;
    let secret = call.form("public").is_none().then(Secret::generate);
    let fields = ClientChanges {
        secret: Some(secret.clone()),
        ..submitted_fields(call)?
    };
    let id = field(call, "id");
    let clients = &call.identity().client_administration;
    match clients.add(&admin, id.trim(), fields).await {
        Ok(client) => page(&writer.reader, Some(&client), secret, None).await,
        Err(error) => page(&writer.reader, None, None, Some(error)).await,
    }
}

pub(super) async fn show(reader: Reader) -> Page {
    let client = named_client(&reader).await?;
    page(&reader, Some(&client), None, None).await
}

pub(super) async fn submit(writer: Writer) -> Page {
    let client = named_client(&writer.reader).await?;
    match field(writer.call(), "do").as_str() {
        "secret" => replace_secret(&writer, &client).await,
        _ => save(&writer, &client).await,
    }
}

async fn replace_secret(writer: &Writer, client: &Client) -> Page {
    let warning = format!(
        "Nobody can sign in to “{}” until you have given it the new secret.",
        client.name
    );
    let admin = writer.confirm_loss("Make a new secret", warning).await?;
    let secret = Secret::generate();
    let changes = ClientChanges {
        secret: Some(Some(secret.clone())),
        ..ClientChanges::default()
    };
    let clients = &writer.call().identity().client_administration;
    let client = clients.change(&admin, &client.id, changes).await?;
    page(&writer.reader, Some(&client), Some(secret), None).await
}

async fn save(writer: &Writer, client: &Client) -> Page {
    let call = writer.call();
    let admin = writer.confirm_change("Save").await?;
    let changes = submitted_fields(call)?;
    let clients = &call.identity().client_administration;
    match clients.change(&admin, &client.id, changes).await {
        Ok(client) => Ok(done(&format!("{LIST}/{}", client.id), "saved")),
        Err(error) => page(&writer.reader, Some(client), None, Some(error)).await,
    }
}

async fn named_client(reader: &Reader) -> Result<Arc<Client>, Error> {
    let clients = &reader.call.identity().client_administration;
    clients.get(&reader.admin, &reader.call.parameter).await
}

fn submitted_fields(call: &Call) -> Result<ClientChanges, Error> {
    let list = |name| call.form(name).map(|text| lines(&text));
    Ok(ClientChanges {
        name: call.form("name"),
        secret: None,
        redirect_uris: list("redirect_uris"),
        post_logout_redirect_uris: list("post_logout_redirect_uris"),
        backchannel_logout_uri: call.form("backchannel_logout_uri"),
        users: list("users"),
        groups: list("groups"),
        min_role: Some(parsed_unless_empty(call, "min_role")?),
        two_factor: Some(call.form("two_factor").is_some()),
        organization: call.form("organization"),
    })
}

async fn page(
    reader: &Reader,
    client: Option<&Client>,
    new_secret: Option<Secret>,
    error: Option<Error>,
) -> Page {
    let clients = &reader.call.identity().client_administration;
    let issuer = clients.issuer().await?;

    let mut roles = choices::roles(reader, Role::Viewer);
    roles.insert(0, (String::new(), "Any".into()));
    let mut organizations = choices::organization_slugs(reader).await?;
    // One that is gone stays on offer, so that saving the form does not admit another's accounts.
    if let Some(slug) = client.and_then(|client| client.conditions.organization.as_ref())
        && !organizations.iter().any(|(offered, _)| offered == slug)
    {
        organizations.push((slug.clone(), slug.clone()));
    }

    let initial = client.map(initial_values).unwrap_or_default();
    let shell = &reader.shell(error).starting_with(initial);
    shell.show(&ClientPage {
        shell,
        client,
        is_editable: client.is_none_or(|client| client.kind == ClientKind::Stored),
        new_secret,
        values: values_for_app(&issuer),
        roles,
        organizations,
    })
}

fn values_for_app(issuer: &str) -> Vec<(&'static str, String)> {
    let url = |path: &str| format!("{issuer}{path}");
    vec![
        ("Issuer", issuer.into()),
        ("Discovery URL", url("/.well-known/openid-configuration")),
        ("Authorization URL", url(oauth_paths::AUTHORIZE)),
        ("Token URL", url(oauth_paths::TOKEN)),
        ("Userinfo URL", url(oauth_paths::USERINFO)),
        ("Logout URL", url(oauth_paths::END_SESSION)),
        ("Keys (JWKS) URL", url(oauth_paths::JWKS)),
        ("Scopes", "openid profile email groups".into()),
        ("Username claim", "preferred_username".into()),
        ("Groups claim", "groups".into()),
        ("Signing algorithm", "RS256".into()),
    ]
}

/// What the form's fields hold before anything is typed.
fn initial_values(client: &Client) -> Vec<(&'static str, String)> {
    let client = client.clone();
    let conditions = client.conditions;
    let logout_uris = client.post_logout_redirect_uris.join("\n");
    let backchannel_uri = client.backchannel_logout_uri.unwrap_or_default();
    let min_role = conditions.min_role.map_or("", Role::as_str);
    let mut values = vec![
        ("name", client.name),
        ("redirect_uris", client.redirect_uris.join("\n")),
        ("post_logout_redirect_uris", logout_uris),
        ("backchannel_logout_uri", backchannel_uri),
        ("users", conditions.users.join("\n")),
        ("groups", conditions.groups.join("\n")),
        ("min_role", min_role.into()),
        ("organization", conditions.organization.unwrap_or_default()),
    ];
    if conditions.two_factor {
        values.push(("two_factor", "on".into()));
    }
    values
}
