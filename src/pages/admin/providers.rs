//! Single sign-on providers. In place of an id, the path can name the protocol of a new one.

use askama::Template;
use serde_json::{Map, Value, json};

use super::{Choices, Reader, Writer};
use crate::gate::Call;
use crate::identity::Error;
use crate::model::{ExtraSettings, Protocol, Provider, ProviderSettings, ProviderStatus, Role};
use crate::pages::SSO_CALLBACK;
use crate::pages::confirm::{Proof, Question};
use crate::pages::form::field;
use crate::pages::notice::Page;
use crate::pages::shell::{Shell, done, in_words};

const LIST: &str = "/_doorward/admin/providers";
const TEXTS: [&str; 11] = [
    "name",
    "status",
    "default_role",
    "oidc_issuer",
    "oidc_client_id",
    "oidc_scopes",
    "ldap_url",
    "ldap_bind_dn",
    "ldap_base_dn",
    "ldap_user_search_filter",
    "ldap_group_search_filter",
];
/// Never shown. Left empty, they stay as they are.
const SECRETS: [&str; 4] = [
    "oidc_client_secret",
    "oidc_tls_ca_cert",
    "ldap_bind_password",
    "ldap_tls_ca_cert",
];
const MAPPED: [&str; 4] = ["org_admin", "site_admin", "operator", "viewer"];

#[derive(Template)]
#[template(path = "admin/providers.html")]
struct Providers<'a> {
    shell: &'a Shell,
    providers: Vec<Provider>,
}

#[derive(Template)]
#[template(path = "admin/provider.html")]
struct One<'a> {
    shell: &'a Shell,
    provider: Option<&'a Provider>,
    is_oidc: bool,
    roles: Choices,
    statuses: Choices,
    organizations: Choices,
    /// Whether the test passed, and its words.
    tested: Option<(bool, String)>,
}

pub(super) async fn list(reader: Reader) -> Page {
    let shell = &reader.shell(None);
    shell.show(&Providers {
        shell,
        providers: reader.call.identity().providers.list(&reader.admin).await?,
    })
}

pub(super) async fn show(reader: Reader) -> Page {
    page(&reader, None, None).await
}

pub(super) async fn act(writer: Writer) -> Page {
    let (reader, call) = (&writer.0, &writer.0.call);
    let identity = call.identity();
    let saved = match (
        field(call, "do").as_str(),
        call.parameter.parse::<Protocol>(),
    ) {
        ("test", _) => {
            let tested = identity.providers.test(&reader.admin, reader.id()?).await?;
            return page(
                reader,
                None,
                Some(tested.map_or_else(
                    |failure| (false, format!("{failure} ({})", failure.detail)),
                    |_| (true, "The provider answers.".into()),
                )),
            )
            .await;
        }
        ("delete", _) => {
            let name = identity
                .providers
                .get(&reader.admin, reader.id()?)
                .await?
                .settings
                .name;
            let question = Question::loss(
                "Delete",
                format!(
                    "Nobody can sign in through “{name}” any more, and its links to accounts are lost."
                ),
                Proof::UnlessAtPortal,
            );
            identity
                .providers
                .delete(&writer.confirmed(question).await?, reader.id()?)
                .await?;
            return Ok(done(LIST, "removed"));
        }
        (_, Ok(protocol)) => {
            let (admin, organization) = (
                writer.confirmed(Question::change("Save")).await?,
                field(call, "organization").parse().ok(),
            );
            identity
                .providers
                .add(
                    &admin,
                    &field(call, "slug"),
                    protocol,
                    organization,
                    fields(call),
                )
                .await
        }
        (_, Err(_)) => {
            identity
                .providers
                .change(
                    &writer.confirmed(Question::change("Save")).await?,
                    reader.id()?,
                    fields(call),
                )
                .await
        }
    };
    match saved {
        Ok(provider) => Ok(done(&format!("{LIST}/{}", provider.id), "saved")),
        Err(error) => page(reader, Some(error), None).await,
    }
}

fn fields(call: &Call) -> Map<String, Value> {
    let (ticked, filled) = (
        |name| call.form(name).is_some(),
        |name: &'static str| {
            Some((
                name.to_owned(),
                call.form(name).filter(|text| !text.is_empty())?.into(),
            ))
        },
    );
    let mut fields: Map<_, _> = TEXTS
        .into_iter()
        .filter_map(|name| Some((name.into(), call.form(name)?.trim().into())))
        .chain(SECRETS.into_iter().filter_map(filled))
        .collect();
    let uris = field(call, "allowed_redirect_uris");
    let extra = ExtraSettings {
        allowed_redirect_uris: uris.split_whitespace().map(str::to_owned).collect(),
        link_by_email: ticked("link_by_email"),
        email_optional: ticked("email_optional"),
    };
    fields.insert("extra_settings".into(), json!(extra));
    fields.insert(
        "role_mapping".into(),
        Value::Object(MAPPED.into_iter().filter_map(filled).collect()),
    );
    fields.insert("jit_provisioning".into(), ticked("jit_provisioning").into());
    fields.extend(
        call.form("ldap_url")
            .map(|_| ("ldap_use_tls".into(), ticked("ldap_use_tls").into())),
    );
    fields
}

async fn page(reader: &Reader, error: Option<Error>, tested: Option<(bool, String)>) -> Page {
    let identity = reader.call.identity();
    let (provider, protocol) = match reader.call.parameter.parse() {
        Ok(protocol) => (None, protocol),
        Err(_) => {
            let provider = identity.providers.get(&reader.admin, reader.id()?).await?;
            let protocol = provider.protocol;
            (Some(provider), protocol)
        }
    };
    let (settings, extra) = match &provider {
        Some(it) => (
            it.settings.clone(),
            identity.provider_lookup.extra_settings(it)?,
        ),
        None => (
            ProviderSettings {
                status: ProviderStatus::Active,
                ..Default::default()
            },
            ExtraSettings {
                allowed_redirect_uris: vec![reader.call.absolute(SSO_CALLBACK)],
                ..Default::default()
            },
        ),
    };
    let (all, own) = (
        json!(settings),
        reader
            .me
            .account()
            .organization
            .map(|id| id.to_string())
            .unwrap_or_default(),
    );
    let ticks = [
        ("jit_provisioning", settings.jit_provisioning),
        ("ldap_use_tls", settings.ldap_use_tls),
        ("link_by_email", extra.link_by_email),
        ("email_optional", extra.email_optional),
    ];
    let shell = &reader
        .shell(error)
        .starting_with(TEXTS.map(|name| (name, all[name].as_str().unwrap_or_default())))
        .starting_with(
            MAPPED.map(|role| (role, all["role_mapping"][role].as_str().unwrap_or_default())),
        )
        .starting_with(
            ticks
                .into_iter()
                .filter(|(_, is_on)| *is_on)
                .map(|(name, _)| (name, "on")),
        )
        .starting_with([
            (
                "allowed_redirect_uris",
                extra.allowed_redirect_uris.join("\n"),
            ),
            ("organization", own),
        ]);
    let mut roles = reader.roles(settings.default_role);
    roles.retain(|(role, _)| role != Role::SuperAdmin.as_str());
    let statuses = ProviderStatus::ALL
        .iter()
        .map(|status| (status.to_string(), in_words(status)))
        .collect();
    let organizations = reader.organization_choices().await?;
    shell.show(&One {
        shell,
        provider: provider.as_ref(),
        is_oidc: protocol == Protocol::Oidc,
        roles,
        statuses,
        organizations,
        tested,
    })
}
