//! Single sign-on providers. In place of an id, the path can name the protocol of a new one.

use askama::Template;
use serde_json::{Map, Value, json};

use super::choices::{self, Choices};
use super::guards::{Reader, Writer};
use super::presets::{PRESETS, Preset};
use crate::gate::Call;
use crate::identity::Error;
use crate::model::{ExtraSettings, Protocol, Provider, ProviderSettings, ProviderStatus, Role};
use crate::pages::form::{field, lines};
use crate::pages::notice::Page;
use crate::pages::paths::SSO_CALLBACK;
use crate::pages::shell::{Shell, done, in_words};

const LIST: &str = "/_doorward/admin/providers";
const TEXT_FIELDS: [&str; 11] = [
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
const SECRET_FIELDS: [&str; 4] = [
    "oidc_client_secret",
    "oidc_tls_ca_cert",
    "ldap_bind_password",
    "ldap_tls_ca_cert",
];
/// Each of these roles has a field that names the provider's group for it.
const MAPPED_ROLES: [&str; 4] = ["org_admin", "site_admin", "operator", "viewer"];

#[derive(Template)]
#[template(path = "admin/providers.html")]
struct Providers<'a> {
    shell: &'a Shell,
    providers: Vec<Provider>,
    presets: &'static [Preset],
}

#[derive(Template)]
#[template(path = "admin/provider.html")]
struct ProviderPage<'a> {
    shell: &'a Shell,
    provider: Option<&'a Provider>,
    protocol: Protocol,
    /// An `org_admin` can only switch it off.
    offers_trust_email: bool,
    roles: Choices,
    statuses: Choices,
    organizations: Choices,
    tested: Option<TestResult>,
}

struct TestResult {
    passed: bool,
    text: String,
}

pub(super) async fn list(reader: Reader) -> Page {
    let shell = &reader.shell(None);
    let providers = reader.call.identity().providers.list(&reader.admin).await?;
    shell.show(&Providers {
        shell,
        providers,
        presets: PRESETS,
    })
}

pub(super) async fn show(reader: Reader) -> Page {
    page(&reader, None, None).await
}

pub(super) async fn submit(writer: Writer) -> Page {
    match field(writer.call(), "do").as_str() {
        "test" => test(&writer.reader).await,
        "delete" => delete(&writer).await,
        _ => save(&writer).await,
    }
}

async fn test(reader: &Reader) -> Page {
    let providers = &reader.call.identity().providers;
    let result = match providers.test(&reader.admin, reader.id()?).await? {
        Ok(_) => TestResult {
            passed: true,
            text: "The provider answers.".into(),
        },
        Err(failure) => TestResult {
            passed: false,
            text: format!("{failure} ({})", failure.detail),
        },
    };
    page(reader, None, Some(result)).await
}

async fn delete(writer: &Writer) -> Page {
    let providers = &writer.call().identity().providers;
    let id = writer.reader.id()?;
    let provider = providers.get(&writer.reader.admin, id).await?;
    let warning = format!(
        "Nobody can sign in through “{}” any more, and its links to accounts are lost.",
        provider.settings.name
    );
    let admin = writer.confirm_loss("Delete", warning).await?;
    providers.delete(&admin, id).await?;
    Ok(done(LIST, "removed"))
}

async fn save(writer: &Writer) -> Page {
    let call = writer.call();
    let providers = &call.identity().providers;
    let admin = writer.confirm_change("Save").await?;
    let fields = submitted_fields(call);
    let saved = if let Ok(protocol) = call.parameter.parse::<Protocol>() {
        let slug = field(call, "slug");
        let organization = field(call, "organization").parse().ok();
        providers
            .add(&admin, &slug, protocol, organization, fields)
            .await
    } else {
        providers.change(&admin, writer.reader.id()?, fields).await
    };
    match saved {
        Ok(provider) => Ok(done(&format!("{LIST}/{}", provider.id), "saved")),
        Err(error) => page(&writer.reader, Some(error), None).await,
    }
}

/// The form as the JSON object that the core takes.
fn submitted_fields(call: &Call) -> Map<String, Value> {
    let mut fields = Map::new();
    for name in TEXT_FIELDS {
        if let Some(text) = call.form(name) {
            fields.insert(name.into(), text.trim().into());
        }
    }
    fields.extend(filled_fields(call, &SECRET_FIELDS));

    let uris = field(call, "allowed_redirect_uris");
    let extra = ExtraSettings {
        allowed_redirect_uris: uris.split_whitespace().map(str::to_owned).collect(),
        link_by_email: is_ticked(call, "link_by_email"),
        email_optional: is_ticked(call, "email_optional"),
        allowed_domains: lines(&field(call, "allowed_domains").replace([',', ' '], "\n")),
        required_groups: lines(&field(call, "required_groups")),
        trust_email: is_ticked(call, "trust_email"),
    };
    fields.insert("extra_settings".into(), json!(extra));

    let role_mapping = filled_fields(call, &MAPPED_ROLES);
    fields.insert("role_mapping".into(), Value::Object(role_mapping));
    fields.insert("is_default".into(), is_ticked(call, "is_default").into());
    let makes_accounts = is_ticked(call, "jit_provisioning");
    fields.insert("jit_provisioning".into(), makes_accounts.into());
    if call.form("ldap_url").is_some() {
        let uses_tls = is_ticked(call, "ldap_use_tls");
        fields.insert("ldap_use_tls".into(), uses_tls.into());
    }
    fields
}

/// Those of the named fields that are not empty.
fn filled_fields(call: &Call, names: &[&str]) -> Map<String, Value> {
    let mut fields = Map::new();
    for &name in names {
        let text = field(call, name);
        if !text.is_empty() {
            fields.insert(name.into(), text.into());
        }
    }
    fields
}

fn is_ticked(call: &Call, name: &str) -> bool {
    call.form(name).is_some()
}

async fn page(reader: &Reader, error: Option<Error>, tested: Option<TestResult>) -> Page {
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
        Some(provider) => {
            let extra = identity.provider_lookup.extra_settings(provider)?;
            (provider.settings.clone(), extra)
        }
        None => new_provider_settings(&reader.call),
    };
    let mut values = initial_values(reader, &settings, &extra);
    values.extend(preset(&reader.call).map(|preset| ("slug", preset.slug.into())));
    let shell = &reader.shell(error).starting_with(values);

    let mut roles = choices::roles(reader, settings.default_role);
    roles.retain(|(role, _)| role != Role::SuperAdmin.as_str());
    let statuses = ProviderStatus::ALL
        .iter()
        .map(|status| (status.to_string(), in_words(status)))
        .collect();
    let organizations = choices::organizations(reader).await?;
    shell.show(&ProviderPage {
        shell,
        provider: provider.as_ref(),
        protocol,
        offers_trust_email: reader.admin.is_super() || extra.trust_email,
        roles,
        statuses,
        organizations,
        tested,
    })
}

/// What the list shows for a provider whose settings name no address.
fn usual_address(provider: &Provider) -> &'static str {
    match provider.protocol {
        Protocol::GitHub => "https://github.com",
        Protocol::Oidc | Protocol::Ldap => "No address yet",
    }
}

fn preset(call: &Call) -> Option<&'static Preset> {
    let slug = call.query("preset")?;
    PRESETS.iter().find(|preset| preset.slug == slug)
}

fn new_provider_settings(call: &Call) -> (ProviderSettings, ExtraSettings) {
    let mut settings = ProviderSettings {
        status: ProviderStatus::Active,
        ..Default::default()
    };
    if let Some(preset) = preset(call) {
        settings.name = preset.name.into();
        settings.oidc_issuer = Some(preset.issuer.into());
        settings.oidc_scopes = Some(preset.scopes.into());
    }
    let extra = ExtraSettings {
        allowed_redirect_uris: vec![call.absolute(SSO_CALLBACK)],
        ..Default::default()
    };
    (settings, extra)
}

/// What the form's fields hold before anything is typed.
fn initial_values(
    reader: &Reader,
    settings: &ProviderSettings,
    extra: &ExtraSettings,
) -> Vec<(&'static str, String)> {
    let stored = json!(settings);
    let mut values = Vec::new();
    for name in TEXT_FIELDS {
        let text = stored[name].as_str().unwrap_or_default();
        values.push((name, text.to_owned()));
    }
    for role in MAPPED_ROLES {
        let group = stored["role_mapping"][role].as_str().unwrap_or_default();
        values.push((role, group.to_owned()));
    }

    let check_boxes = [
        ("is_default", settings.is_default),
        ("jit_provisioning", settings.jit_provisioning),
        ("ldap_use_tls", settings.ldap_use_tls),
        ("link_by_email", extra.link_by_email),
        ("email_optional", extra.email_optional),
        ("trust_email", extra.trust_email),
    ];
    for (name, is_on) in check_boxes {
        if is_on {
            values.push((name, "on".into()));
        }
    }

    let redirect_uris = extra.allowed_redirect_uris.join("\n");
    values.push(("allowed_redirect_uris", redirect_uris));
    values.push(("allowed_domains", extra.allowed_domains.join("\n")));
    values.push(("required_groups", extra.required_groups.join("\n")));
    let own_organization = reader.me.account().organization.map(|id| id.to_string());
    values.push(("organization", own_organization.unwrap_or_default()));
    values
}
