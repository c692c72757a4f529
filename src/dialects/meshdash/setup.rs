//! MeshDash's first run: the admin, the signing key, and its settings.

use std::fmt::Display;

use askama::Template;
use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde_json::json;

use super::session::{self, Answer, redirect};
use super::settings::{self, INITIAL_PASSWORD, MINUTES, Values};
use super::settings_file::SettingsFile;
use super::setup_choices::Choices;
use super::wizard::{self, Installer};
use crate::api::wire::json_body;
use crate::config::{AppConfig, Config};
use crate::dialects::fastapi::Detail;
use crate::gate::Call;
use crate::identity::backends::Backend;
use crate::identity::{
    AddressLimit, Admin, Door, Error, FirstOrganization, Identity, Me, SetupProof, SignedIn,
};
use crate::model::{DAY, name_key};
use crate::web::page::render;
use crate::web::{cookies, reply};

const HAS_USERS: Error = Error::Impossible(
    "System already initialized: MeshDash has users. Bring them to Doorward with `doorward import \
     meshdash`.",
);

#[derive(Template)]
#[template(path = "meshdash/setup.html")]
struct Setup {
    error: Option<String>,
    username: String,
    rule: String,
    needs_token: bool,
    /// Not while the token alone is asked for, on the way to the backend's wizard.
    asks_for_account: bool,
}

/// Adopts the app's key, and takes the initial password out of the settings file. By now the admin
/// that the file names has been made, or setup was over already.
pub(super) async fn prepare(
    identity: &Identity,
    app: &AppConfig,
    config: &Config,
) -> Result<(), String> {
    identity
        .app_keys
        .adopt(app)
        .await
        .map_err(|error| error.to_string())?;
    let mut file = SettingsFile::read(&app.product.settings_file)?;
    if file.get(INITIAL_PASSWORD).is_none() || config.in_memory {
        return Ok(());
    }
    file.remove(INITIAL_PASSWORD);
    file.stage()
        .and_then(|staged| staged.replace())
        .map_err(|error| {
            format!("cannot take {INITIAL_PASSWORD} out of its settings file: {error}")
        })
}

pub(super) async fn page(call: Call) -> Answer {
    if call.gate.config.public {
        return Ok(redirect("/"));
    }
    if let Some((_, admin)) = admin_of_fresh_backend(&call).await? {
        let wizard = wizard::page(&call, Installer::Admin(&admin)).await;
        return wizard.ok_or_else(|| Error::AppDown.into());
    }
    let proof = call.setup_proof(None);
    if let Some(wizard) = wizard::page(&call, Installer::First(&proof)).await {
        return Ok(wizard);
    }
    own_page(&call, None).await
}

pub(super) async fn from_page(call: Call) -> Answer {
    let token = call.form("token");
    if call.form("username").is_none() {
        return keep_token(&call, token.unwrap_or_default().trim()).await;
    }
    let fields = ["username", "password"].map(|name| (name.to_owned(), call.form(name).into()));
    match set_up(&call, fields.into_iter().collect(), token).await {
        Ok((door, signed_in)) => session::start(&call, door, &signed_in, redirect("/")).await,
        Err(error) => own_page(&call, Some(error)).await,
    }
}

pub(super) async fn from_json(call: Call) -> Answer {
    let given = json_body(&call.body)?;
    if let Some((me, admin)) = admin_of_fresh_backend(&call).await? {
        set_up_backend_alone(&call, &me, &admin, given)
            .await
            .map_err(refusal)?;
        return Ok(done(&me.account().username));
    }
    let (door, signed_in) = set_up(&call, given, None).await.map_err(refusal)?;
    let response = done(&signed_in.account.username);
    session::start(&call, door, &signed_in, response).await
}

fn done(username: &str) -> Response {
    let body = json!({
        "status": "success",
        "message": "Setup is complete.",
        "username": username,
        "redirect": "/",
    });
    Json(body).into_response()
}

fn refusal(error: Error) -> Detail {
    match error {
        Error::SetupClosed => {
            Detail::worded(StatusCode::BAD_REQUEST, error, "System already initialized")
        }
        Error::Invalid { .. } | Error::Taken(_) => Detail::plain(StatusCode::BAD_REQUEST, error),
        _ => error.into(),
    }
}

/// Doorward's setup form, shown where MeshDash's wizard is not.
async fn own_page(call: &Call, error: Option<Error>) -> Answer {
    let proof = call.setup_proof(None);
    let needs_token = match call.identity().setup.may_set_up_first_user(&proof).await {
        Ok(()) => false,
        Err(Error::SetupClosed) => return Ok(redirect("/login")),
        Err(Error::SetupTokenNeeded) => true,
        Err(error) => return Err(error.into()),
    };
    let error = match (error, &call.visit.app.backend) {
        (None, Some(backend)) if !needs_token => require_fresh(backend).await.err(),
        (error, _) => error,
    };
    let username = call.form("username");
    let has_backend = call.visit.app.backend.is_some();
    let status = error.as_ref().map_or(StatusCode::OK, reply::status);
    let page = Setup {
        error: error.map(|error| error.to_string()),
        asks_for_account: !needs_token || !has_backend || username.is_some(),
        username: username.unwrap_or_default(),
        rule: call.identity().passwords.rule().describe(),
        needs_token,
    };
    Ok(render(status, &page))
}

/// The wizard has no field for the token, so its requests carry it in a cookie.
async fn keep_token(call: &Call, token: &str) -> Answer {
    let proof = SetupProof {
        tokens: vec![token.into()],
        local: false,
    };
    if let Err(error) = call.identity().setup.may_set_up_first_user(&proof).await {
        return own_page(call, Some(error)).await;
    }
    let mut response = redirect("/setup");
    call.set_own_cookie(cookies::SETUP, token, DAY, response.headers_mut());
    Ok(response)
}

async fn set_up(
    call: &Call,
    given: Values,
    token: Option<String>,
) -> Result<(Door, SignedIn), Error> {
    if call.gate.config.public {
        return Err(Error::SetupClosed);
    }
    let proof = call.setup_proof(token);
    call.identity().setup.may_set_up_first_user(&proof).await?;
    let choices = Choices::read(given)?;
    match &call.visit.app.backend {
        Some(backend) => set_up_both(call, backend, &proof, choices).await,
        None => set_up_doorward_alone(call, &proof, choices).await,
    }
}

async fn set_up_doorward_alone(
    call: &Call,
    proof: &SetupProof,
    choices: Choices,
) -> Result<(Door, SignedIn), Error> {
    let identity = call.identity();
    let app = &call.visit.app.config;
    let mut file =
        SettingsFile::read(&app.product.settings_file).map_err(|why| unwritable(app, why))?;
    // An older value there would come back at the next start.
    if choices.minutes.is_some() {
        file.remove(MINUTES);
    }
    for (name, value) in &choices.values {
        file.set(name, &settings::text(value))
            .map_err(|why| Error::invalid("settings", why))?;
    }
    // Written before the admin is made, so that a full disk leaves setup open; put in place only by
    // the request that made the admin.
    let staged = file.stage().map_err(|error| unwritable(app, error))?;
    let (admin, _) = identity
        .setup
        .set_up(
            proof,
            choices.account(),
            &call.source(),
            FirstOrganization::default(),
        )
        .await?;
    identity
        .app_keys
        .set_at_setup(&admin, &app.name, choices.key.as_ref(), choices.minutes)
        .await?;
    staged.replace().map_err(|error| unwritable(app, error))?;
    let door = session::door(call).await?;
    let signed_in = identity
        .issuer
        .sign_in_proven(admin, &call.attempt(door))
        .await?;
    Ok((door, signed_in))
}

fn unwritable(app: &AppConfig, why: impl Display) -> Error {
    let path = app.product.settings_file.display();
    tracing::error!("cannot write {path}: {why}");
    Error::Impossible("The settings file cannot be written. Doorward's log has the cause.")
}

/// The backend goes first, so that setup stays open if it fails.
async fn set_up_both(
    call: &Call,
    backend: &Backend,
    proof: &SetupProof,
    choices: Choices,
) -> Result<(Door, SignedIn), Error> {
    let identity = call.identity();
    let app = &call.visit.app.config;
    require_fresh(backend).await?;
    let username = identity
        .setup
        .check_first_admin(&choices.username, &choices.password)
        .await?;
    let values = choices.for_backend();
    wizard::submit(call, Installer::First(proof), &username, values).await?;

    let (admin, _) = identity
        .setup
        .set_up(
            proof,
            choices.account(),
            &call.source(),
            FirstOrganization::default(),
        )
        .await?;
    // Every user can read the backend's key, so it signs nothing of ours.
    identity
        .app_keys
        .set_at_setup(&admin, &app.name, None, choices.minutes)
        .await?;
    let door = session::door(call).await?;
    let signed_in = identity
        .issuer
        .sign_in_proven(admin, &call.attempt(door))
        .await?;
    identity
        .backends
        .link(&Admin::operator(), backend, signed_in.account.id)
        .await?;
    Ok((door, signed_in))
}

/// The wizard says that it made the account that was typed in. That is true only of the caller's
/// own.
async fn set_up_backend_alone(
    call: &Call,
    me: &Me,
    admin: &Admin,
    given: Values,
) -> Result<(), Error> {
    let identity = call.identity();
    let backend = call.visit.app.backend.as_ref().ok_or(Error::SetupClosed)?;
    let choices = Choices::read(given)?;
    let account = me.account();
    if name_key(&choices.username) != name_key(&account.username) {
        return Err(Error::Impossible(
            "You have an account already. Enter its username and password in the first step.",
        ));
    }
    if account.password_hash.is_some() {
        identity
            .confirmation
            .by_password(me.clone(), &choices.password, AddressLimit::Failures)
            .await?;
    }
    let values = choices.for_backend();
    wizard::submit(call, Installer::Admin(admin), &account.username, values).await?;
    identity.backends.link(admin, backend, account.id).await?;
    Ok(())
}

/// The caller, if they are a signed-in `super_admin` and the backend still awaits its setup.
async fn admin_of_fresh_backend(call: &Call) -> Result<Option<(Me, Admin)>, Error> {
    let Some(backend) = &call.visit.app.backend else {
        return Ok(None);
    };
    let Some(me) = call.signed_in().await? else {
        return Ok(None);
    };
    let Some(admin) = Admin::new(me.clone(), None).ok().filter(Admin::is_super) else {
        return Ok(None);
    };
    if !call.visit.only_reads() {
        call.refuse_other_origins()?;
    }
    let is_fresh = wizard::awaits_setup(backend).await?;
    Ok(is_fresh.then_some((me, admin)))
}

async fn require_fresh(backend: &Backend) -> Result<(), Error> {
    if wizard::awaits_setup(backend).await? {
        Ok(())
    } else {
        Err(HAS_USERS)
    }
}
