//! Registers each handler once, and makes both its route and its part of the OpenAPI document
//! from its types.

use std::mem;

use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::guards::Access;
use super::openapi::{Document, Endpoint};
use super::wire::{self, Answer, BodyFormat};
use crate::gate::{Call, Routes};

/// The one route that takes a form.
const TOKEN_PATH: &str = "/auth/token";

pub(super) struct Catalogue {
    routes: Routes,
    document: Option<Document>,
}

impl Catalogue {
    pub fn routes_only() -> Self {
        Self {
            routes: Routes::default(),
            document: None,
        }
    }

    pub fn described() -> Self {
        Self {
            routes: Routes::default(),
            document: Some(Document::new()),
        }
    }

    /// `route` is a method and a path. `refusals` are the statuses that its guard and its input
    /// do not imply.
    pub fn add<G, I, O, F, const STATUS: u16>(
        &mut self,
        route: &'static str,
        summary: &str,
        refusals: &[u16],
        handler: impl Fn(Call, G, I) -> F + Copy + Send + Sync + 'static,
    ) where
        G: Access,
        I: DeserializeOwned + JsonSchema + Send + 'static,
        O: Serialize + JsonSchema,
        F: Future<Output = Answer<O, STATUS>> + Send,
    {
        let (method, path) = route.split_once(' ').expect("a method and a path");
        let body_format = if path == TOKEN_PATH {
            BodyFormat::Form
        } else {
            BodyFormat::Json
        };
        if let Some(document) = &mut self.document {
            document.add::<G, I, O>(&Endpoint {
                method,
                path,
                summary,
                body_format,
                success: STATUS,
                refusals,
            });
        }

        let serve = move |call: Call| async move {
            let guard = G::admit(&call).await?;
            let input = wire::input(&call, body_format)?;
            handler(call, guard, input).await
        };
        let method = method.parse().expect("a method");
        self.routes = mem::take(&mut self.routes).on(method, path, serve);
    }

    pub fn into_routes(self) -> Routes {
        self.routes
    }

    pub fn into_document(self) -> Value {
        self.document.map_or(Value::Null, Document::into_json)
    }
}
