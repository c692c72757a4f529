//! Signing in through a provider, and linking one to an account.

use http::{HeaderMap, StatusCode};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::catalogue::Catalogue;
use super::confirm::confirm;
use super::guards::{Anyone, ApiSession, OwnOrigin};
use super::tokens::{self, attempt, sign_in_problem};
use super::user_reply::User;
use super::wire::{
    Answer, Message, Nothing, Password, Problem, Reply, Text, ok, path_id, say, text,
};
use crate::config::Config;
use crate::gate::{App, Call};
use crate::identity::{Error, Me, NoCode, Returned, SsoStart, Step};
use crate::model::{self, Origin, Protocol, Timestamp};

pub(super) fn add_routes(api: &mut Catalogue) {
    api.add(
        "GET /auth/sso/providers/public",
        "One organization's active providers",
        &[],
        offered,
    );
    api.add(
        "POST /auth/sso/oidc/authorize",
        "Begin a sign-in at an OIDC provider",
        &[400, 404, 429, 502],
        authorize,
    );
    api.add(
        "POST /auth/sso/oidc/callback",
        "Finish it, or finish linking",
        &[400, 404, 423, 502],
        callback,
    );
    api.add(
        "POST /auth/sso/ldap/authenticate",
        "Sign in with a directory password",
        &[400, 404, 423, 429, 502],
        directory_login,
    );
    api.add(
        "POST /auth/sso/oidc/link",
        "Begin to link an OIDC identity to the caller",
        &[400, 404, 423, 429, 502],
        link_oidc,
    );
    api.add(
        "POST /auth/sso/ldap/link",
        "Link a directory entry to the caller",
        &[400, 404, 423, 429, 502],
        link_directory,
    );
    api.add(
        "GET /auth/sso/identities",
        "The caller's linked identities",
        &[],
        identities,
    );
    api.add(
        "DELETE /auth/sso/identities/{id}",
        "Unlink one, by its provider's id",
        &[400],
        unlink,
    );
}

#[derive(Deserialize, JsonSchema)]
struct OfferedQuery {
    organization_slug: Option<Text<0, 100>>,
}

#[derive(Serialize, JsonSchema)]
struct OfferedProvider {
    id: Uuid,
    name: String,
    slug: String,
    protocol: Protocol,
    icon_url: Option<String>,
    display_order: i32,
}

impl From<model::Provider> for OfferedProvider {
    fn from(provider: model::Provider) -> Self {
        Self {
            id: provider.id,
            name: provider.settings.name,
            slug: provider.slug,
            protocol: provider.protocol,
            icon_url: provider.settings.icon_url,
            display_order: provider.settings.display_order,
        }
    }
}

async fn offered(call: Call, _: Anyone, query: OfferedQuery) -> Answer<Vec<OfferedProvider>> {
    let Some(slug) = query.organization_slug else {
        return ok(Vec::new());
    };
    let lookup = &call.identity().provider_lookup;
    let providers = lookup.offered(Some(&slug)).await?;
    ok(providers.into_iter().map(OfferedProvider::from).collect())
}

#[derive(Deserialize, JsonSchema)]
struct Authorize {
    provider_slug: Text<1, 1024>,
    redirect_uri: Option<Text<1, 2048>>,
}

#[derive(Serialize, JsonSchema)]
struct Authorization {
    authorize_url: String,
    state: String,
}

async fn authorize(call: Call, _: OwnOrigin, body: Authorize) -> Answer<Authorization> {
    begin(&call, body, None).await
}

#[derive(Deserialize, JsonSchema)]
struct OidcLink {
    provider_slug: Text<1, 1024>,
    redirect_uri: Option<Text<1, 2048>>,
    current_password: Password,
}

async fn link_oidc(
    call: Call,
    ApiSession(me): ApiSession,
    body: OidcLink,
) -> Answer<Authorization> {
    let me = confirm(&call, me, body.current_password).await?;
    let request = Authorize {
        provider_slug: body.provider_slug,
        redirect_uri: body.redirect_uri,
    };
    begin(&call, request, Some(&me)).await
}

async fn begin(call: &Call, body: Authorize, linking: Option<&Me>) -> Answer<Authorization> {
    let mut headers = HeaderMap::new();
    let browser = is_browser(call).then(|| call.flow_secret(&mut headers));
    let redirect_uri =
        text(body.redirect_uri).unwrap_or_else(|| call.absolute("/auth/sso/callback"));
    let start = SsoStart {
        forces_sign_in: false,
        slug: &body.provider_slug,
        redirect_uri,
        own_origins: own_origins(call),
        browser: browser.as_ref(),
        linking,
        next: String::new(),
    };
    let (authorize_url, state) = call.identity().oidc.begin(&attempt(call), start).await?;
    Ok(Reply {
        body: Authorization {
            authorize_url,
            state: state.expose().into(),
        },
        headers,
    })
}

/// The API's usual callbacks lie outside `/_doorward/`, where an app's script or server could read
/// the code. So they are allowed only at origins whose app may see codes.
fn own_origins(call: &Call) -> Vec<Origin> {
    let config = &call.gate.config;
    let apps = call.gate.apps.read();
    let mut origins = Vec::new();
    if let Some(origin) = call.known_origin()
        && may_see_codes(config, &call.visit.app)
    {
        origins.push(origin.clone());
    }
    if let Some(base) = &config.link_base
        && let Some(app) = apps.likely_at(base)
        && may_see_codes(config, app)
    {
        origins.push(base.clone());
    }
    origins
}

/// True where no app is, or where the app is the frontend that this API is for.
fn may_see_codes(config: &Config, app: &App) -> bool {
    let may_front_any_app = app.config.dialect_is_implied && !config.trusted_proxies.is_empty();
    app.is_portal() || (app.config.speaks_native_api() && !may_front_any_app)
}

#[derive(Deserialize, JsonSchema)]
struct Callback {
    state: Text<1, 256>,
    code: Option<Text<0, 4096>>,
    /// The `iss` of the redirect, if it has one.
    iss: Option<Text<0, 2048>>,
    /// What the redirect has in place of a code.
    error: Option<Text<0, 16384>>,
    error_description: Option<Text<0, 16384>>,
}

#[derive(Default, Serialize, JsonSchema)]
struct SsoResult {
    access_token: Option<String>,
    refresh_token: Option<String>,
    token_type: &'static str,
    expires_in: Option<u64>,
    authenticated: bool,
    require_mfa: bool,
    mfa_token: Option<String>,
    /// An identity was linked, and nobody was signed in.
    linked: bool,
    user: Option<SsoUser>,
}

#[derive(Serialize, JsonSchema)]
struct SsoUser {
    #[serde(flatten)]
    user: User,
    auth_provider: Protocol,
}

async fn callback(call: Call, _: OwnOrigin, body: Callback) -> Answer<SsoResult> {
    let browser = is_browser(&call).then(|| call.flow_secrets());
    let Some(code) = body.code.filter(|code| !code.is_empty()) else {
        let refusal = NoCode {
            state: &body.state,
            error: body.error.as_deref(),
            description: body.error_description.as_deref(),
        };
        let oidc = &call.identity().oidc;
        let abandoned = oidc
            .abandon(&attempt(&call), refusal, browser.as_deref())
            .await;
        return Err(match abandoned {
            Ok(()) => Error::Impossible("The provider sent no code.").into(),
            Err(said @ Error::Provider(_)) => Problem::Core(StatusCode::BAD_REQUEST, said),
            Err(error) => error.into(),
        });
    };
    let returned = call
        .identity()
        .oidc
        .finish(
            &attempt(&call),
            crate::identity::Callback {
                state: &body.state,
                code: &code,
                issuer: body.iss.as_deref(),
            },
            browser.as_deref(),
        )
        .await
        .map_err(sign_in_problem)?;
    match returned {
        Returned::SignIn(step) => sign_in_reply(&call, step, Protocol::Oidc),
        Returned::Linked => ok(SsoResult {
            token_type: "bearer",
            linked: true,
            ..SsoResult::default()
        }),
    }
}

#[derive(Deserialize, JsonSchema)]
struct DirectoryLogin {
    provider_slug: Text<1, 1024>,
    username: Text<1, 1024>,
    password: Text<1, 1024>,
}

async fn directory_login(call: Call, _: OwnOrigin, body: DirectoryLogin) -> Answer<SsoResult> {
    let attempt = attempt(&call);
    let password = body.password.secret();
    let step = call
        .identity()
        .directory
        .sign_in(&attempt, &body.provider_slug, &body.username, &password)
        .await
        .map_err(sign_in_problem)?;
    sign_in_reply(&call, step, Protocol::Ldap)
}

#[derive(Deserialize, JsonSchema)]
struct DirectoryLink {
    provider_slug: Text<1, 1024>,
    username: Text<1, 1024>,
    password: Text<1, 1024>,
    current_password: Password,
}

async fn link_directory(
    call: Call,
    ApiSession(me): ApiSession,
    body: DirectoryLink,
) -> Answer<Message> {
    let me = confirm(&call, me, body.current_password).await?;
    let attempt = attempt(&call);
    let password = body.password.secret();
    let slug = &body.provider_slug;
    call.identity()
        .directory
        .link(&me, &attempt, slug, &body.username, &password)
        .await?;
    say("The directory entry is linked.")
}

#[derive(Serialize, JsonSchema)]
struct LinkedIdentity {
    provider_id: Uuid,
    provider_name: String,
    protocol: Protocol,
    label: String,
    created_at: Timestamp,
}

async fn identities(
    call: Call,
    ApiSession(me): ApiSession,
    _: Nothing,
) -> Answer<Vec<LinkedIdentity>> {
    let links = call.identity().links.list(&me).await?;
    let identities = links.into_iter().map(|(link, provider)| LinkedIdentity {
        provider_id: provider.id,
        provider_name: provider.settings.name,
        protocol: provider.protocol,
        label: link.label,
        created_at: link.created_at,
    });
    ok(identities.collect())
}

async fn unlink(call: Call, ApiSession(me): ApiSession, _: Nothing) -> Answer<(), 204> {
    call.identity().links.unlink(&me, path_id(&call)?).await?;
    ok(())
}

fn sign_in_reply(call: &Call, step: Step, auth_provider: Protocol) -> Answer<SsoResult> {
    let blank = SsoResult {
        token_type: "bearer",
        ..SsoResult::default()
    };
    match step {
        Step::SecondFactor(token) => ok(SsoResult {
            require_mfa: true,
            mfa_token: Some(token.expose().into()),
            ..blank
        }),
        Step::Done(signed_in) => {
            let issued = tokens::issue(call, &signed_in);
            let user = SsoUser {
                user: User::with_rights(signed_in.account),
                auth_provider,
            };
            let body = SsoResult {
                access_token: issued.body.access_token,
                refresh_token: issued.body.refresh_token,
                expires_in: Some(issued.body.expires_in),
                authenticated: true,
                user: Some(user),
                ..blank
            };
            Ok(Reply {
                body,
                headers: issued.headers,
            })
        }
    }
}

/// Browsers name the origin of every POST.
fn is_browser(call: &Call) -> bool {
    call.headers.contains_key("origin") || call.headers.contains_key("sec-fetch-site")
}
