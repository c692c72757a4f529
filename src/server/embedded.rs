//! Doorward inside an axum app.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::Router;
use axum::extract::{
    ConnectInfo, FromRequestParts, OptionalFromRequestParts, OriginalUri, Request,
};
use axum::response::{IntoResponse, Response};
use http::request::Parts;
use http::{StatusCode, Uri};
use tokio_util::task::AbortOnDropHandle;
use tower::{Layer, Service};

use super::dispatch::Outcome;
use super::listeners::hosting::InProcess;
use super::site::{Site, build_apps};
use crate::config::{Config, Sources};
use crate::gate::Holder;
use crate::model::{Caller, GUEST_DISPLAY_NAME, GUEST_ROLE, GuestLink, SystemClock};
use crate::web::cors;
use crate::web::oauth_paths::RESOURCE_METADATA;
use crate::web::peer::Peer;
use crate::{dialects, proxy};

/// Stands for a listener, and for a peer, that is not known.
const NOWHERE: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

/// One set of accounts and settings. Clones share it; separately opened ones share nothing.
///
/// Serve the router with `into_make_service_with_connect_info::<SocketAddr>()`. Without that, all
/// clients count as one unknown address, and share one limit on sign-ins.
#[derive(Clone)]
pub struct Doorward {
    site: Arc<Site>,
    _upkeep: Arc<AbortOnDropHandle<()>>,
}

/// The settings of a [`Doorward`]. Unlike the command, it reads no environment variable.
#[must_use]
pub struct Builder {
    sources: Sources,
}

/// Why Doorward could not start, or reach its store. It displays as a message for the operator.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// Lets through only what the rules allow. Made by [`Doorward::layer`].
#[derive(Clone)]
pub struct GuardLayer(Doorward);

/// A service behind a [`GuardLayer`].
#[derive(Clone)]
pub struct Guard<S> {
    doorward: Doorward,
    inner: S,
}

/// Who is calling. Extract it in a guarded handler; on a path that anyone may open, extract
/// `Option<User>`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct User {
    /// A UUID that never changes. For someone with a guest link, `guest:` and the link's id.
    pub id: String,
    /// An admin can change it.
    pub username: String,
    /// The full name, or else the username.
    pub name: String,
    /// Only if it was verified, or set by an admin.
    pub email: Option<String>,
    /// `viewer`, `operator`, `site_admin`, `org_admin` or `super_admin`; or `guest`.
    pub role: String,
    /// The names of the account's groups.
    pub groups: Vec<String>,
    /// The ceiling of a scoped key, an OAuth token or a guest link. `None` for all others.
    pub scopes: Option<Vec<String>>,
    /// Whether the sign-in passed a second factor.
    pub two_factor: bool,
}

impl Builder {
    /// The folder of the database and the secret key. The default is `doorward-data`.
    pub fn data_dir(mut self, folder: impl AsRef<Path>) -> Self {
        let folder = folder.as_ref().to_string_lossy().into_owned();
        self.sources.flags.insert("data_dir", folder);
        self
    }

    /// A config file, as the command takes it. `listen`, `upstream` and `tls` have no effect.
    pub fn config_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.sources.file = Some(path.into());
        self.sources.text = String::new();
        self
    }

    /// The text of a config file, instead of one.
    pub fn config(mut self, toml: impl Into<String>) -> Self {
        self.sources.file = None;
        self.sources.text = toml.into();
        self
    }

    /// Opens the store, creating it if need be. Upkeep runs on the current Tokio runtime until the
    /// last clone is dropped.
    pub async fn open(self) -> Result<Doorward, Error> {
        let config = Config::load(self.sources).map_err(Error::of)?;
        let apps = build_apps(&config, |_| NOWHERE).map_err(Error::of)?;
        let clock = Arc::new(SystemClock);
        let hosting = Arc::new(InProcess(NOWHERE));
        let site = Site::open(config, apps, hosting, clock).await;
        let site = site.map_err(Error::of)?;
        Ok(Doorward {
            _upkeep: Arc::new(site.start_upkeep()),
            site: Arc::new(site),
        })
    }
}

impl Doorward {
    /// Starts with the default settings.
    pub fn builder() -> Builder {
        let sources = Sources {
            embedded: true,
            products: dialects::profiles(),
            ..Sources::default()
        };
        Builder { sources }
    }

    /// The path and query of a link that makes the first account. `None` once there is an admin.
    pub async fn setup_path(&self) -> Result<Option<String>, Error> {
        let setup = &self.site.gate.identity.setup;
        if setup.is_done().await.map_err(Error::of)? {
            return Ok(None);
        }
        let token = setup.mint_token().await.map_err(Error::of)?;
        Ok(Some(format!("/_doorward/setup?token={}", token.expose())))
    }

    /// The pages, the native API and the dialects' routes. Merge it into the outermost router.
    pub fn routes<S: Clone + Send + Sync + 'static>(&self) -> Router<S> {
        // The layer answers these paths itself. The service behind it only completes the route.
        let not_found = tower::service_fn(|_: Request| async {
            Ok::<_, Infallible>(StatusCode::NOT_FOUND.into_response())
        });
        let mut router = Router::new();
        for path in self.own_paths() {
            router = router.route_service(&path, self.layer().layer(not_found));
        }
        router
    }

    /// Sends a page load without a session to sign in, and answers a script with 401.
    ///
    /// A streamed reply ends with its session. An upgraded connection, such as a WebSocket, is the
    /// app's to end.
    pub fn layer(&self) -> GuardLayer {
        GuardLayer(self.clone())
    }

    /// The paths that Doorward alone answers, each with and without a final slash.
    fn own_paths(&self) -> BTreeSet<String> {
        let apps = self.site.gate.apps.read();
        // A path that is shared with the app is the app's to route, and the layer takes Doorward's
        // methods there.
        let of_dialects = apps
            .protected()
            .flat_map(|app| app.routes.exclusive_paths());
        let mut paths = BTreeSet::new();
        if apps.protected().any(|app| app.config.oauth) {
            paths.extend(["", "/", "/{*rest}"].map(|end| format!("{RESOURCE_METADATA}{end}")));
        }
        for path in ["/_doorward", "/_doorward/{*rest}"]
            .into_iter()
            .chain(of_dialects)
        {
            paths.insert(path.to_owned());
            if !path.contains('*') {
                paths.insert(format!("{path}/"));
            }
        }
        paths
    }
}

impl<S> Layer<S> for GuardLayer {
    type Service = Guard<S>;

    fn layer(&self, inner: S) -> Guard<S> {
        Guard {
            doorward: self.0.clone(),
            inner,
        }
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
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        let site = self.doorward.site.clone();
        // The clone has not been polled ready, so it is the one that stays.
        let spare = self.inner.clone();
        let mut inner = std::mem::replace(&mut self.inner, spare);
        Box::pin(async move {
            let (mut request, body) = request.into_parts();
            let peer = peer_of(&request, &site.gate.config);
            let nested_uri = restore_original_uri(&mut request);
            match site.dispatch(request, body, &peer).await {
                Outcome::Answered(response) => Ok(response),
                Outcome::Passed {
                    visit,
                    pass,
                    mut request,
                    body,
                } => {
                    request.uri = nested_uri;
                    request.extensions.remove::<User>();
                    if let Some(user) = User::of_holder(&pass.holder) {
                        request.extensions.insert(user);
                    }
                    let request = Request::from_parts(request, body);
                    let app = move |request| inner.call(request);
                    let is_preflight = pass.is_preflight();
                    let response =
                        proxy::forward_in_process(&site.gate, visit, pass, request, app).await?;
                    if is_preflight {
                        return Ok(cors::preflight_answer(&response));
                    }
                    Ok(response)
                }
            }
        })
    }
}

impl User {
    fn of_holder(holder: &Holder) -> Option<Self> {
        match holder {
            Holder::Account(grant) => Some(Self::of_account(&grant.caller)),
            Holder::Guest(guest) => Some(Self::of_guest(&guest.link)),
            _ => None,
        }
    }

    fn of_guest(link: &GuestLink) -> Self {
        Self {
            id: link.guest_name(),
            username: link.guest_name(),
            name: GUEST_DISPLAY_NAME.into(),
            email: None,
            role: GUEST_ROLE.into(),
            groups: Vec::new(),
            scopes: Some(link.scopes()),
            two_factor: false,
        }
    }

    fn of_account(caller: &Caller) -> Self {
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
    fn of(cause: impl Display) -> Self {
        Self(cause.to_string())
    }
}

fn peer_of(request: &Parts, config: &Config) -> Arc<Peer> {
    let info = request.extensions.get::<ConnectInfo<SocketAddr>>();
    let address = info.map_or(NOWHERE, |info| info.0);
    Arc::new(Peer::new(address.ip(), NOWHERE, config))
}

/// Under `nest`, the router has cut the start off the path, but rules are about the whole. Returns
/// the URI as the router left it.
fn restore_original_uri(request: &mut Parts) -> Uri {
    let whole = match request.extensions.get::<OriginalUri>() {
        Some(original) => original.0.clone(),
        None => request.uri.clone(),
    };
    std::mem::replace(&mut request.uri, whole)
}
