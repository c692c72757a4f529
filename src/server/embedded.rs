//! Doorward inside an axum app.

use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::Router;
use axum::extract::{
    ConnectInfo, FromRequestParts, OptionalFromRequestParts, OriginalUri, Request,
};
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::request::Parts;
use tokio_util::task::AbortOnDropHandle;
use tower::{Layer, Service};

use super::dispatch::{Outcome, Site};
use crate::config::{Config, Sources};
use crate::model::{Caller, SystemClock};
use crate::web::peer::Peer;

/// Stands for a listener, and for a peer, that is not known.
const NOWHERE: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

/// One set of accounts and settings. Clones share it; separately opened ones share nothing.
///
/// Serve the router with `into_make_service_with_connect_info::<SocketAddr>()`. Without that, all clients count as
/// one unknown address, and share one limit on sign-ins.
#[derive(Clone)]
pub struct Doorward {
    site: Arc<Site>,
    _upkeep: Arc<AbortOnDropHandle<()>>,
}

/// The settings of a [`Doorward`]. Unlike the command, it reads no environment variable.
#[must_use]
pub struct Builder(Sources);

/// Why Doorward could not start, or reach its store. It displays as a message for the operator.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// Lets through only what the rules allow. Made by [`Doorward::layer`].
#[derive(Clone)]
pub struct GuardLayer(Doorward);

/// A service behind a [`GuardLayer`].
#[derive(Clone)]
pub struct Guard<S>(Doorward, S);

/// Who is calling. Extract it in a guarded handler; on a path that anyone may open, extract `Option<User>`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct User {
    /// A UUID that never changes.
    pub id: String,
    /// An admin can change it.
    pub username: String,
    /// The full name, or else the username.
    pub name: String,
    /// Only if it was verified, or set by an admin.
    pub email: Option<String>,
    /// `viewer`, `operator`, `site_admin`, `org_admin` or `super_admin`.
    pub role: String,
    /// The names of the account's groups.
    pub groups: Vec<String>,
    /// The ceiling of a scoped key. `None` for any other credential.
    pub scopes: Option<Vec<String>>,
    /// Whether the sign-in passed a second factor.
    pub two_factor: bool,
}

impl Builder {
    /// The folder of the database and the secret key. The default is `doorward-data`.
    pub fn data_dir(mut self, folder: impl AsRef<Path>) -> Self {
        self.0
            .flags
            .insert("data_dir", folder.as_ref().to_string_lossy().into_owned());
        self
    }

    /// A config file, as the command takes it. `listen`, `upstream` and `tls` have no effect.
    pub fn config_file(mut self, path: impl Into<PathBuf>) -> Self {
        (self.0.file, self.0.text) = (Some(path.into()), String::new());
        self
    }

    /// The text of a config file, instead of one.
    pub fn config(mut self, toml: impl Into<String>) -> Self {
        (self.0.file, self.0.text) = (None, toml.into());
        self
    }

    /// Opens the store, creating it if need be. Upkeep runs on the current Tokio runtime until the last clone is dropped.
    pub async fn open(self) -> Result<Doorward, Error> {
        let config = Config::load(self.0).map_err(Error::of)?;
        let apps = super::apps(&config, |_| NOWHERE).map_err(Error::of)?;
        let site = Arc::new(
            Site::open(config, apps, Arc::new(SystemClock))
                .await
                .map_err(Error::of)?,
        );
        Ok(Doorward {
            _upkeep: Arc::new(super::start_upkeep(&site.gate)),
            site,
        })
    }
}

impl Doorward {
    /// Starts with the default settings.
    pub fn builder() -> Builder {
        Builder(Sources {
            embedded: true,
            products: crate::dialects::profiles(),
            ..Sources::default()
        })
    }

    /// The path and query of a link that makes the first account. `None` once there is an admin.
    pub async fn setup_path(&self) -> Result<Option<String>, Error> {
        let identity = &self.site.gate.identity;
        if identity.setup.is_done().await.map_err(Error::of)? {
            return Ok(None);
        }
        Ok(Some(format!(
            "/_doorward/setup?token={}",
            identity
                .setup
                .mint_token()
                .await
                .map_err(Error::of)?
                .expose()
        )))
    }

    /// The pages, the native API and the dialects' routes. Merge it into the outermost router.
    pub fn routes<S: Clone + Send + Sync + 'static>(&self) -> Router<S> {
        let apps = self.site.gate.apps.read();
        // A path that is shared with the app is the app's to route, and the layer takes Doorward's methods there.
        let of_dialects = apps
            .protected()
            .flat_map(|app| app.routes.exclusive_paths());
        let mut paths: Vec<_> = ["/_doorward", "/_doorward/{*rest}"]
            .into_iter()
            .chain(of_dialects)
            .map(str::to_owned)
            .collect();
        paths.extend(
            paths
                .clone()
                .into_iter()
                .filter(|path| !path.contains('*'))
                .map(|path| path + "/"),
        );
        paths.sort();
        paths.dedup();
        let not_found = tower::service_fn(|_: Request| async {
            Ok::<_, Infallible>(StatusCode::NOT_FOUND.into_response())
        });
        paths.iter().fold(Router::new(), |router, path| {
            router.route_service(path, self.layer().layer(not_found))
        })
    }

    /// Sends a page load without a session to sign in, and answers a script with 401.
    ///
    /// A streamed reply ends with its session. An upgraded connection, such as a WebSocket, is the app's to end.
    pub fn layer(&self) -> GuardLayer {
        GuardLayer(self.clone())
    }
}

impl<S> Layer<S> for GuardLayer {
    type Service = Guard<S>;

    fn layer(&self, inner: S) -> Guard<S> {
        Guard(self.0.clone(), inner)
    }
}

impl<S> Service<Request> for Guard<S>
where
    S: Service<Request, Response = Response, Future: Send> + Clone + Send + 'static,
{
    type Response = Response;
    type Error = S::Error;
    type Future = Pin<Box<dyn Future<Output = Result<Response, S::Error>> + Send>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.1.poll_ready(context)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        // The clone has not been polled ready, so it is the one that stays.
        let (site, spare) = (self.0.site.clone(), self.1.clone());
        let mut inner = std::mem::replace(&mut self.1, spare);
        Box::pin(async move {
            let (mut request, body) = request.into_parts();
            let from = request
                .extensions
                .get::<ConnectInfo<SocketAddr>>()
                .map_or(NOWHERE, |info| info.0);
            // Under `nest`, the router has cut the start off the path. Rules are about the whole.
            let whole = request
                .extensions
                .get::<OriginalUri>()
                .map_or_else(|| request.uri.clone(), |original| original.0.clone());
            let nested = std::mem::replace(&mut request.uri, whole);
            match site
                .judge(
                    request,
                    body,
                    &Arc::new(Peer::new(from.ip(), NOWHERE, &site.gate.config)),
                )
                .await
            {
                Outcome::Answered(response) => Ok(response),
                Outcome::Passed(visit, pass, mut request, body) => {
                    request.uri = nested;
                    request.extensions.remove::<User>();
                    if let Some(caller) = pass.caller() {
                        request.extensions.insert(User::of(caller));
                    }
                    crate::proxy::let_in(
                        &site.gate,
                        visit,
                        pass,
                        Request::from_parts(request, body),
                        move |request| inner.call(request),
                    )
                    .await
                }
            }
        })
    }
}

impl User {
    fn of(caller: &Caller) -> Self {
        let account = &caller.account;
        Self {
            id: account.id.to_string(),
            username: account.username.clone(),
            name: account.display_name().into(),
            email: account.email.clone().filter(|_| account.email_verified),
            role: account.role.to_string(),
            groups: account.groups.clone(),
            scopes: caller.scopes().map(<[_]>::to_vec),
            two_factor: caller.two_factor(),
        }
    }
}

impl<S: Send + Sync> FromRequestParts<S> for User {
    type Rejection = StatusCode;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, StatusCode> {
        parts
            .extensions
            .get()
            .cloned()
            .ok_or(StatusCode::UNAUTHORIZED)
    }
}

impl<S: Send + Sync> OptionalFromRequestParts<S> for User {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Option<Self>, Infallible> {
        Ok(parts.extensions.get().cloned())
    }
}

impl Error {
    fn of(cause: impl std::fmt::Display) -> Self {
        Self(cause.to_string())
    }
}
