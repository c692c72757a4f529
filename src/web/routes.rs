//! A table of Doorward's own routes. A handler's argument is the proof that it needs, so none can
//! forget its check.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;
use http::header::ALLOW;
use http::{Method, StatusCode};
use percent_encoding::percent_decode_str;

use super::reply;

type Handler<C> = Arc<dyn Fn(C) -> BoxFuture<'static, Response> + Send + Sync>;

/// A request that has been read whole.
pub(crate) trait Incoming: Clone + Send + Sync + 'static {
    fn method(&self) -> &Method;

    /// Runs on the reply of whichever handler took the request.
    fn finish(&self, response: &mut Response);
}

/// A handler's argument, which can only be made of a request that passes its check.
pub(crate) trait Guard<C>: Sized + Send + 'static {
    type Refusal: IntoResponse + Send;

    fn admit(call: C) -> impl Future<Output = Result<Self, Self::Refusal>> + Send;
}

/// A path may hold one `{parameter}`, and matches with or without a final slash.
pub(crate) struct Routes<C> {
    by_path: BTreeMap<String, Route<C>>,
    router: OnceLock<matchit::Router<Route<C>>>,
}

/// The handlers of one path.
#[derive(Clone)]
pub(crate) struct Route<C> {
    handlers: Vec<(Method, Handler<C>)>,
    wrong_method: Option<fn() -> Response>,
    /// Whether the methods without a handler are the app's.
    is_shared: bool,
}

impl<C: Incoming> Routes<C> {
    pub fn on<G: Guard<C>, F>(
        mut self,
        method: Method,
        path: &str,
        handler: impl Fn(G) -> F + Copy + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output: IntoResponse> + Send,
    {
        let guarded: Handler<C> = Arc::new(move |call| {
            Box::pin(async move {
                match G::admit(call).await {
                    Ok(proof) => handler(proof).await.into_response(),
                    Err(refusal) => refusal.into_response(),
                }
            })
        });
        let path = without_final_slash(path).into();
        let route = self.by_path.entry(path).or_default();
        route.handlers.push((method, guarded));
        self
    }

    pub fn get<G: Guard<C>, F>(
        self,
        path: &str,
        handler: impl Fn(G) -> F + Copy + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output: IntoResponse> + Send,
    {
        self.on(Method::GET, path, handler)
    }

    pub fn post<G: Guard<C>, F>(
        self,
        path: &str,
        handler: impl Fn(G) -> F + Copy + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output: IntoResponse> + Send,
    {
        self.on(Method::POST, path, handler)
    }

    /// How the routes added so far answer a method that they do not take.
    pub fn wrong_method(mut self, answer: fn() -> Response) -> Self {
        for route in self.by_path.values_mut() {
            route.wrong_method = Some(answer);
        }
        self
    }

    /// For the routes added so far, a method that has no handler goes to the app.
    pub fn leaving_other_methods(mut self) -> Self {
        for route in self.by_path.values_mut() {
            route.is_shared = true;
        }
        self
    }

    /// Each call to the routes added so far goes to `wrapper`, along with the route that it was
    /// meant for.
    pub fn around<F>(mut self, wrapper: fn(C, Route<C>) -> F) -> Self
    where
        F: Future<Output = Response> + Send + 'static,
    {
        for route in self.by_path.values_mut() {
            let inner = route.clone();
            let wrapped: Handler<C> = Arc::new(move |call| Box::pin(wrapper(call, inner.clone())));
            for (_, handler) in &mut route.handlers {
                *handler = wrapped.clone();
            }
        }
        self
    }

    pub fn is_empty(&self) -> bool {
        self.by_path.is_empty()
    }

    /// Adds the other's routes, each with `prefix` before its path.
    pub fn with(mut self, prefix: &str, other: &Self) -> Self {
        for (path, route) in &other.by_path {
            self.by_path
                .insert(format!("{prefix}{path}"), route.clone());
        }
        self
    }

    pub fn paths(&self) -> impl Iterator<Item = &str> {
        self.by_path.keys().map(String::as_str)
    }

    /// The paths on which no method is left to the app.
    pub fn exclusive_paths(&self) -> impl Iterator<Item = &str> {
        self.by_path
            .iter()
            .filter(|(_, route)| !route.is_shared)
            .map(|(path, _)| path.as_str())
    }

    /// The route, and its parameter.
    pub fn find(&self, path: &str) -> Option<(Route<C>, Option<String>)> {
        let router = self.router.get_or_init(|| self.build_router());
        let found = router.at(without_final_slash(path)).ok()?;
        let encoded = found.params.iter().next().map(|(_, value)| value);
        let parameter =
            encoded.map(|value| percent_decode_str(value).decode_utf8_lossy().into_owned());
        Some((found.value.clone(), parameter))
    }

    fn build_router(&self) -> matchit::Router<Route<C>> {
        let mut router = matchit::Router::new();
        for (path, route) in &self.by_path {
            router
                .insert(path, route.clone())
                .expect("the paths are constants that do not conflict");
        }
        router
    }
}

impl<C: Incoming> Route<C> {
    /// Whether Doorward answers this method here, if only to say that it is the wrong one.
    pub fn claims(&self, method: &Method) -> bool {
        !self.is_shared || self.handler(method).is_some()
    }

    pub fn is_shared(&self) -> bool {
        self.is_shared
    }

    fn handler(&self, method: &Method) -> Option<&Handler<C>> {
        let wanted = if method == Method::HEAD {
            &Method::GET
        } else {
            method
        };
        self.handlers
            .iter()
            .find(|(own, _)| own == wanted)
            .map(|(_, handler)| handler)
    }

    pub async fn answer(self, call: C) -> Response {
        let Some(handler) = self.handler(call.method()) else {
            return self.method_not_allowed();
        };
        let mut response = handler(call.clone()).await;
        call.finish(&mut response);
        response
    }

    fn method_not_allowed(&self) -> Response {
        let methods = self.handlers.iter().map(|(method, _)| method.as_str());
        let allowed = methods.collect::<Vec<_>>().join(", ");
        let response = match self.wrong_method {
            Some(answer) => answer(),
            None => reply::json_error(
                StatusCode::METHOD_NOT_ALLOWED,
                "This address does not take that method.",
            ),
        };
        ([(ALLOW, allowed)], response).into_response()
    }
}

impl<C> Default for Routes<C> {
    fn default() -> Self {
        Self {
            by_path: BTreeMap::new(),
            router: OnceLock::new(),
        }
    }
}

impl<C> Default for Route<C> {
    fn default() -> Self {
        Self {
            handlers: Vec::new(),
            wrong_method: None,
            is_shared: false,
        }
    }
}

fn without_final_slash(path: &str) -> &str {
    path.strip_suffix('/')
        .filter(|rest| !rest.is_empty())
        .unwrap_or(path)
}
