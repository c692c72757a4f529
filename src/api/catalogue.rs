//! Registers each handler once, and makes both its route and its part of the OpenAPI document from its types.

use http::Method;
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use super::guards::Access;
use super::wire::{self, Answer, Problem, Unreadable};
use crate::gate::{Call, Routes};

/// The one route that takes a form.
const TOKEN: &str = "/auth/token";
const FORM: &str = "application/x-www-form-urlencoded";

pub(super) struct Catalogue {
    routes: Routes,
    description: Option<Description>,
}

struct Description {
    paths: Value,
    inputs: SchemaGenerator,
    outputs: SchemaGenerator,
}

impl Catalogue {
    pub fn routes_only() -> Self {
        Self {
            routes: Routes::default(),
            description: None,
        }
    }

    pub fn described() -> Self {
        let inputs = SchemaSettings::draft2020_12().with(|it| it.inline_subschemas = true);
        let outputs = SchemaSettings::draft2020_12()
            .for_serialize()
            .with(|it| it.definitions_path = "/components/schemas".into());
        let description = Description {
            paths: json!({}),
            inputs: inputs.into_generator(),
            outputs: outputs.into_generator(),
        };
        Self {
            description: Some(description),
            ..Self::routes_only()
        }
    }

    /// `route` is a method and a path. `refusals` are the statuses that its guard and its input do not imply.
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
        if let Some(description) = &mut self.description {
            let input = description.inputs.subschema_for::<I>().to_value();
            let output = description.outputs.subschema_for::<O>().to_value();
            let refusals = [refusals, G::REFUSALS].concat();
            let mut operation = operation(method, path, input, (STATUS, output), &refusals);
            (operation["summary"], operation["description"]) =
                (summary.into(), format!("Open to {}.", G::WHO).into());
            operation["security"] = G::SCHEMES
                .iter()
                .map(|scheme| json!({ *scheme: [] }))
                .collect();
            description.paths[path][method.to_lowercase()] = operation;
        }
        let serve = move |call: Call| async move {
            let guard = G::admit(&call).await?;
            let input = input(&call, path)?;
            handler(call, guard, input).await
        };
        self.routes =
            std::mem::take(&mut self.routes).on(method.parse().expect("a method"), path, serve);
    }

    pub fn into_routes(self) -> Routes {
        self.routes
    }

    pub fn into_document(self) -> Value {
        let Some(Description {
            paths, mut outputs, ..
        }) = self.description
        else {
            return Value::Null;
        };
        let mut schemas = outputs.take_definitions(true);
        let text = json!({ "type": "string" });
        let detail = object(json!({ "field": text, "message": text, "type": text }));
        let mut error =
            object(json!({ "code": { "type": "integer" }, "message": text, "request_id": text }));
        error["properties"]["details"] = json!({ "type": "array", "items": detail });
        schemas.insert(
            "Error".into(),
            object(json!({ "error": error, "detail": text })),
        );
        json!({
            "openapi": "3.1.0",
            "info": { "title": "Doorward", "version": env!("CARGO_PKG_VERSION") },
            "servers": [{ "url": "/_doorward/api/v1" }],
            "paths": paths,
            "components": {
                "schemas": schemas,
                "securitySchemes": {
                    "bearer": { "type": "http", "scheme": "bearer" },
                    "cookie": { "type": "apiKey", "in": "cookie", "name": crate::web::cookies::ACCESS },
                    "key": { "type": "apiKey", "in": "header", "name": "X-API-Key" },
                },
            },
        })
    }
}

pub(super) fn input<I: DeserializeOwned>(call: &Call, path: &str) -> Result<I, Problem> {
    if call.visit.only_reads() || call.visit.method == Method::DELETE {
        return Ok(wire::encoded(
            "query",
            call.visit.target.query().unwrap_or_default().as_bytes(),
        )?);
    }
    let wanted = if path == TOKEN {
        FORM
    } else {
        "application/json"
    };
    let given = call
        .header("content-type")
        .map(|kind| kind.split(';').next().unwrap_or_default().trim());
    if !call.body.is_empty() && given.is_some_and(|given| !given.eq_ignore_ascii_case(wanted)) {
        return Err(Unreadable {
            field: "body".into(),
            why: format!("its Content-Type must be {wanted}"),
        }
        .into());
    }
    Ok(if path == TOKEN {
        wire::encoded("body", &call.body)
    } else {
        wire::json_body(&call.body)
    }?)
}

fn operation(
    method: &str,
    path: &str,
    input: Value,
    (status, output): (u16, Value),
    refusals: &[u16],
) -> Value {
    let content = |schema| json!({ "application/json": { "schema": schema } });
    let mut responses = Map::new();
    let has_id = path.contains("{id}");
    for status in refusals
        .iter()
        .chain(&[413, 422, 503])
        .chain(has_id.then_some(&404))
    {
        let name = http::StatusCode::from_u16(*status)
            .ok()
            .and_then(|status| status.canonical_reason());
        responses.insert(
            status.to_string(),
            json!({ "description": name, "content": content(json!({ "$ref": "#/components/schemas/Error" })) }),
        );
    }
    let success = if status == 204 {
        json!({ "description": "Done" })
    } else {
        json!({ "description": "Done", "content": content(output) })
    };
    responses.insert(status.to_string(), success);

    let words: Vec<_> = path
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect();
    let mut operation = json!({ "operationId": format!("{}_{}", method.to_lowercase(), words.join("_")), "responses": responses });
    let id = json!({ "name": "id", "in": "path", "required": true, "schema": { "type": "string", "format": "uuid" } });
    let mut parameters: Vec<_> = has_id.then_some(id).into_iter().collect();
    match input["properties"].as_object() {
        Some(fields) if method == "GET" => {
            parameters.extend(
                fields
                    .iter()
                    .map(|(name, schema)| json!({ "name": name, "in": "query", "schema": schema })),
            );
        }
        Some(_) => {
            let kind = if path == TOKEN {
                FORM
            } else {
                "application/json"
            };
            operation["requestBody"] = json!({ "required": input.get("required").is_some(), "content": { kind: { "schema": input } } });
        }
        None => {}
    }
    operation["parameters"] = parameters.into();
    operation
}

fn object(properties: Value) -> Value {
    let required: Vec<_> = properties
        .as_object()
        .into_iter()
        .flat_map(Map::keys)
        .collect();
    json!({ "type": "object", "required": required, "properties": properties })
}
