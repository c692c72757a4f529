//! MeshDash's first run: the admin, the signing key, and its settings.

use askama::Template;
use axum::Json;
use axum::response::IntoResponse;
use http::StatusCode;
use serde_json::{Value, json};

use super::session::{self, Answer, enter, to};
use super::settings::{self, INITIAL_PASSWORD, KEY, MINUTES, MINUTES_RANGE, Values};
use super::settings_file::SettingsFile;
use super::wizard::{self, Installer};
use crate::api::wire::json_body;
use crate::config::{AppConfig, Config, long_enough_key};
use crate::dialects::fastapi::Detail;
use crate::gate::Call;
use crate::identity::backends::Backend;
use crate::identity::{
    AddressLimit, Admin, Door, Error, Identity, Me, NewAccount, SetupProof, SignedIn,
};
use crate::model::{DAY, MOST_TYPED_BYTES, Secret, name_key};
use crate::web::cookies::{self, Cookie};
use crate::web::page::render;
use crate::web::reply;

const HAS_USERS: Error = Error::Impossible(
    "System already initialized: MeshDash has users. Bring them to Doorward with `doorward import meshdash`.",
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

/// What a request for setup asks for.
struct Choices {
    username: String,
    password: Secret,
    key: Option<Secret>,
    minutes: Option<u32>,
    /// All other settings.
    values: Values,
}

/// By now the admin that the file names has been made, or setup was over already.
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
        return Ok(to("/"));
    }
    if let Some((_, admin)) = admin_of_fresh_backend(&call).await? {
        return Ok(wizard::page(&call, Installer::Admin(&admin))
            .await
            .ok_or(Error::AppDown)?);
    }
    let proof = call.setup_proof(None);
    if let Some(wizard) = wizard::page(&call, Installer::First(&proof)).await {
        return Ok(wizard);
    }
    show(&call, None).await
}

pub(super) async fn from_page(call: Call) -> Answer {
    let token = call.form("token");
    if call.form("username").is_none() {
        return keep_token(&call, token.unwrap_or_default().trim()).await;
    }
    let fields = ["username", "password"].map(|name| (name.to_owned(), call.form(name).into()));
    match set_up(&call, fields.into_iter().collect(), token).await {
        Ok((door, signed_in)) => enter(&call, door, &signed_in, to("/")).await,
        Err(error) => show(&call, Some(error)).await,
    }
}

pub(super) async fn from_json(call: Call) -> Answer {
    let given = json_body(&call.body)?;
    let done = |username: &str| {
        let body = json!({ "status": "success", "message": "Setup is complete.", "username": username, "redirect": "/" });
        Json(body).into_response()
    };
    if let Some((me, admin)) = admin_of_fresh_backend(&call).await? {
        set_up_backend_alone(&call, &me, &admin, given)
            .await
            .map_err(refusal)?;
        return Ok(done(&me.account().username));
    }
    let (door, signed_in) = set_up(&call, given, None).await.map_err(refusal)?;
    enter(&call, door, &signed_in, done(&signed_in.account.username)).await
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

async fn show(call: &Call, error: Option<Error>) -> Answer {
    let needs_token = match call
        .identity()
        .setup
        .may_set_up_first_user(&call.setup_proof(None))
        .await
    {
        Err(Error::SetupClosed) => return Ok(to("/login")),
        Err(Error::SetupTokenNeeded) => true,
        verdict => verdict.map(|()| false)?,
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
        return show(call, Some(error)).await;
    }
    let mut response = to("/setup");
    Cookie::new(cookies::SETUP, token, DAY).set(&call.visit.origin, response.headers_mut());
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
    let unwritable = |why: String| {
        tracing::error!(
            "cannot write {}: {why}",
            app.product.settings_file.display()
        );
        Error::Impossible("The settings file cannot be written. Doorward's log has the cause.")
    };
    let mut file = SettingsFile::read(&app.product.settings_file).map_err(unwritable)?;
    // An older value there would come back at the next start.
    if choices.minutes.is_some() {
        file.remove(MINUTES);
    }
    for (name, value) in &choices.values {
        file.set(name, &settings::text(value))
            .map_err(|why| Error::invalid("settings", why))?;
    }
    // Written before the admin is made, so that a full disk leaves setup open; put in place only by the winner.
    let staged = file
        .stage()
        .map_err(|error| unwritable(error.to_string()))?;
    let (admin, _) = identity
        .setup
        .set_up(proof, choices.account(), &call.source(), (None, None))
        .await?;
    identity
        .app_keys
        .set_at_setup(&admin, &app.name, choices.key.as_ref(), choices.minutes)
        .await?;
    staged
        .replace()
        .map_err(|error| unwritable(error.to_string()))?;
    let door = session::door(call).await?;
    let signed_in = identity
        .issuer
        .sign_in_proven(admin, &call.attempt(door))
        .await?;
    Ok((door, signed_in))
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
    wizard::submit(
        call,
        Installer::First(proof),
        &username,
        choices.for_backend(),
    )
    .await?;

    let (admin, _) = identity
        .setup
        .set_up(proof, choices.account(), &call.source(), (None, None))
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

/// The wizard says that it made the account that was typed in. That is true only of the caller's own.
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
    wizard::submit(
        call,
        Installer::Admin(admin),
        &account.username,
        choices.for_backend(),
    )
    .await?;
    identity
        .backends
        .link(admin, backend, account.id)
        .await
        .map(drop)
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
    Ok(wizard::awaits_setup(backend).await?.then_some((me, admin)))
}

async fn require_fresh(backend: &Backend) -> Result<(), Error> {
    if wizard::awaits_setup(backend).await? {
        Ok(())
    } else {
        Err(HAS_USERS)
    }
}

impl Choices {
    /// `given` is flat, as published, or nested, as its wizard sends it.
    fn read(mut given: Values) -> Result<Self, Error> {
        given.remove("rawSelections");
        for nested in ["configValues", "adminUser"] {
            if let Some(Value::Object(fields)) = given.remove(nested) {
                given.extend(fields);
            }
        }
        given.remove(INITIAL_PASSWORD);
        let mut take = |name: &str| {
            given
                .remove(name)
                .as_ref()
                .map(settings::text)
                .filter(|text| !text.is_empty())
        };
        let username = take("username").unwrap_or_default();
        let password = take("password").unwrap_or_default().into();
        let key = take(KEY).map(read_key).transpose()?;
        let minutes = take(MINUTES).as_deref().map(read_minutes).transpose()?;
        Ok(Self {
            username,
            password,
            key,
            minutes,
            values: given,
        })
    }

    fn account(&self) -> NewAccount {
        NewAccount::new(&self.username, Some(self.password.clone()))
    }

    fn for_backend(&self) -> Values {
        let mut values = self.values.clone();
        values.extend(
            self.key
                .as_ref()
                .map(|key| (KEY.to_owned(), key.expose().into())),
        );
        values.extend(
            self.minutes
                .map(|minutes| (MINUTES.to_owned(), minutes.into())),
        );
        values
    }
}

fn read_key(text: String) -> Result<Secret, Error> {
    if text.len() > MOST_TYPED_BYTES {
        return Err(Error::invalid(
            KEY,
            format!("{KEY} must be at most {MOST_TYPED_BYTES} bytes."),
        ));
    }
    long_enough_key(&text).map_err(|why| Error::invalid(KEY, format!("{KEY}: {why}")))?;
    Ok(text.into())
}

fn read_minutes(text: &str) -> Result<u32, Error> {
    let minutes = text
        .parse()
        .ok()
        .filter(|minutes| MINUTES_RANGE.contains(minutes));
    minutes.ok_or_else(|| {
        Error::invalid(
            "minutes",
            format!("{MINUTES} must be a positive whole number."),
        )
    })
}
