//! Signing in through a provider, and linking one to an account.

use http::HeaderMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::account::confirm;
use super::catalogue::Catalogue;
use super::guards::{Anyone, ApiSession, OwnOrigin};
use super::sign_in::{attempt, enter, refused};
use super::users::User;
use super::wire::{Answer, Message, Nothing, Password, Reply, Text, id, ok, say, text};
use crate::gate::{App, Call};
use crate::identity::{Error, Me, Returned, SsoStart, Step};
use crate::model::{Origin, Protocol, Timestamp};
use crate::web::cookies;

pub(super) fn list(api: &mut Catalogue) {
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
        directory,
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
struct Whose {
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

async fn offered(call: Call, _: Anyone, query: Whose) -> Answer<Vec<OfferedProvider>> {
    let Some(slug) = query.organization_slug else {
        return ok(Vec::new());
    };
    let shape = |it: crate::model::Provider| OfferedProvider {
        id: it.id,
        name: it.settings.name,
        slug: it.slug,
        protocol: it.protocol,
        icon_url: it.settings.icon_url,
        display_order: it.settings.display_order,
    };
    ok(call
        .identity()
        .provider_lookup
        .offered(Some(&slug))
        .await?
        .into_iter()
        .map(shape)
        .collect())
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
    begin(
        &call,
        Authorize {
            provider_slug: body.provider_slug,
            redirect_uri: body.redirect_uri,
        },
        Some(&me),
    )
    .await
}

async fn begin(call: &Call, body: Authorize, linking: Option<&Me>) -> Answer<Authorization> {
    let mut headers = HeaderMap::new();
    let browser = is_browser(call).then(|| call.flow_secret(&mut headers));
    let start = SsoStart {
        slug: &body.provider_slug,
        redirect_uri: text(body.redirect_uri)
            .unwrap_or_else(|| call.absolute("/auth/sso/callback")),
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

/// The API's usual callbacks lie outside `/_doorward/`, where an app's script or server could read the code. So they
/// hold only where no app is, or where the app is the frontend that this API is for.
fn own_origins(call: &Call) -> Vec<Origin> {
    let config = &call.gate.config;
    let may_see_codes = |app: &App| {
        let may_front_any_app = app.config.dialect_is_implied && !config.trusted_proxies.is_empty();
        app.is_portal() || app.config.speaks_native_api() && !may_front_any_app
    };
    let apps = call.gate.apps.read();
    let asked_at = call
        .known_origin()
        .filter(|_| may_see_codes(&call.visit.app));
    let linked_to = config
        .link_base
        .as_ref()
        .filter(|base| apps.likely_at(base).is_some_and(|app| may_see_codes(app)));
    asked_at.into_iter().chain(linked_to).cloned().collect()
}

#[derive(Deserialize, JsonSchema)]
struct Callback {
    state: Text<1, 256>,
    code: Option<Text<0, 4096>>,
    /// The `iss` of the redirect, if it has one.
    iss: Option<Text<0, 2048>>,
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
    let Some(code) = body.code.filter(|code| !code.is_empty()) else {
        call.identity().oidc.abandon(&body.state).await?;
        return Err(Error::Impossible("The provider sent no code.").into());
    };
    let browser = is_browser(&call).then(|| call.cookie(cookies::FLOW).unwrap_or_default());
    match call
        .identity()
        .oidc
        .finish(
            &attempt(&call),
            (&body.state, &code, body.iss.as_deref()),
            browser,
        )
        .await
        .map_err(refused)?
    {
        Returned::SignIn(step) => result(&call, step, Protocol::Oidc),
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

async fn directory(call: Call, _: OwnOrigin, body: DirectoryLogin) -> Answer<SsoResult> {
    let step = call
        .identity()
        .directory
        .sign_in(
            &attempt(&call),
            &body.provider_slug,
            &body.username,
            &body.password.secret(),
        )
        .await;
    result(&call, step.map_err(refused)?, Protocol::Ldap)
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
    call.identity()
        .directory
        .link(
            &me,
            &attempt(&call),
            &body.provider_slug,
            &body.username,
            &body.password.secret(),
        )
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
    let links = call
        .identity()
        .links
        .list(&me)
        .await?
        .into_iter()
        .map(|(link, provider)| LinkedIdentity {
            provider_id: provider.id,
            provider_name: provider.settings.name,
            protocol: provider.protocol,
            label: link.label,
            created_at: link.created_at,
        });
    ok(links.collect())
}

async fn unlink(call: Call, ApiSession(me): ApiSession, _: Nothing) -> Answer<(), 204> {
    ok(call.identity().links.unlink(&me, id(&call)?).await?)
}

fn result(call: &Call, step: Step, auth_provider: Protocol) -> Answer<SsoResult> {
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
            let Reply {
                body: pair,
                headers,
            } = enter(call, &signed_in);
            let user = Some(SsoUser {
                user: User::with_rights(signed_in.account),
                auth_provider,
            });
            let (access_token, refresh_token, expires_in) =
                (pair.access_token, pair.refresh_token, Some(pair.expires_in));
            Ok(Reply {
                body: SsoResult {
                    access_token,
                    refresh_token,
                    expires_in,
                    authenticated: true,
                    user,
                    ..blank
                },
                headers,
            })
        }
    }
}

/// Browsers name the origin of every POST.
fn is_browser(call: &Call) -> bool {
    call.headers.contains_key("origin") || call.headers.contains_key("sec-fetch-site")
}
