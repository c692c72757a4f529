//! Builds the OpenAPI document. Doc comments on the types of requests and replies end up in it.

use http::StatusCode;
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::guards::Access;
use super::wire::BodyFormat;
use crate::web::cookies;

/// The statuses that any route may answer with.
const COMMON_REFUSALS: &[u16] = &[413, 422, 503];

pub(super) struct Document {
    paths: Value,
    /// Writes each schema in place.
    inputs: SchemaGenerator,
    /// Collects named schemas for `components`.
    outputs: SchemaGenerator,
}

/// What the document says of a route, apart from what its handler's types tell.
pub(super) struct Endpoint<'a> {
    pub method: &'a str,
    pub path: &'a str,
    pub summary: &'a str,
    pub body_format: BodyFormat,
    pub success: u16,
    pub refusals: &'a [u16],
}

impl Document {
    pub fn new() -> Self {
        let mut inputs = SchemaSettings::draft2020_12();
        inputs.inline_subschemas = true;
        let mut outputs = SchemaSettings::draft2020_12().for_serialize();
        outputs.definitions_path = "/components/schemas".into();
        Self {
            paths: json!({}),
            inputs: inputs.into_generator(),
            outputs: outputs.into_generator(),
        }
    }

    /// `G` is the route's guard, `I` its input and `O` the body of its reply.
    pub fn add<G: Access, I: JsonSchema, O: JsonSchema>(&mut self, endpoint: &Endpoint) {
        let input = self.inputs.subschema_for::<I>().to_value();
        let output = self.outputs.subschema_for::<O>().to_value();
        let mut operation = json!({
            "operationId": endpoint.operation_id(),
            "responses": endpoint.responses(output, G::REFUSALS),
        });
        if let Some(body) = endpoint.request_body(&input) {
            operation["requestBody"] = body;
        }
        operation["parameters"] = endpoint.parameters(&input).into();
        operation["summary"] = endpoint.summary.into();
        operation["description"] = format!("Open to {}.", G::WHO).into();
        operation["security"] = G::SCHEMES
            .iter()
            .map(|scheme| endpoint.security_requirement(scheme))
            .collect();
        self.paths[endpoint.path][endpoint.method.to_lowercase()] = operation;
    }

    pub fn into_json(mut self) -> Value {
        let apply_transforms = true;
        let mut schemas = self.outputs.take_definitions(apply_transforms);
        schemas.insert("Error".into(), error_schema());
        json!({
            "openapi": "3.1.0",
            "info": { "title": "Doorward", "version": env!("CARGO_PKG_VERSION") },
            "servers": [{ "url": "/_doorward/api/v1" }],
            "paths": self.paths,
            "components": {
                "schemas": schemas,
                "securitySchemes": {
                    "bearer": { "type": "http", "scheme": "bearer" },
                    "cookie": { "type": "apiKey", "in": "cookie", "name": cookies::ACCESS },
                    "csrf": {
                        "type": "apiKey",
                        "in": "header",
                        "name": "X-CSRF-Token",
                        "description": format!("The value of the {} cookie.", cookies::CSRF),
                    },
                    "key": { "type": "apiKey", "in": "header", "name": "X-API-Key" },
                },
            },
        })
    }
}

impl Endpoint<'_> {
    fn has_name(&self) -> bool {
        self.path.contains("{name}")
    }

    fn has_id(&self) -> bool {
        self.path.contains("{id}")
    }

    /// An admin chooses the id of a client. All others are generated.
    fn id_schema(&self) -> Value {
        if self.path.starts_with("/clients/") {
            return json!({ "type": "string" });
        }
        json!({ "type": "string", "format": "uuid" })
    }

    /// The cookie authorizes a write only together with the CSRF token.
    fn security_requirement(&self, scheme: &str) -> Value {
        if scheme == "cookie" && self.method != "GET" {
            return json!({ "cookie": [], "csrf": [] });
        }
        json!({ scheme: [] })
    }

    /// Like `get_users_id`.
    fn operation_id(&self) -> String {
        let words: Vec<_> = self
            .path
            .split(|c: char| !c.is_alphanumeric())
            .filter(|word| !word.is_empty())
            .collect();
        format!("{}_{}", self.method.to_lowercase(), words.join("_"))
    }

    fn responses(&self, output: Value, guard_refusals: &[u16]) -> Map<String, Value> {
        let mut refusals = [self.refusals, guard_refusals, COMMON_REFUSALS].concat();
        if self.has_id() || self.has_name() {
            refusals.push(404);
        }
        let mut responses = Map::new();
        for status in refusals {
            responses.insert(status.to_string(), error_response(status));
        }

        let mut success = json!({ "description": "Done" });
        if self.success != 204 {
            success["content"] = json_content(output);
        }
        responses.insert(self.success.to_string(), success);
        responses
    }

    fn parameters(&self, input: &Value) -> Vec<Value> {
        let mut parameters = Vec::new();
        if self.has_name() {
            parameters.push(json!({
                "name": "name",
                "in": "path",
                "required": true,
                "schema": { "type": "string" },
            }));
        }
        if self.has_id() {
            parameters.push(json!({
                "name": "id",
                "in": "path",
                "required": true,
                "schema": self.id_schema(),
            }));
        }
        if self.method == "GET"
            && let Some(fields) = input["properties"].as_object()
        {
            for (name, schema) in fields {
                parameters.push(json!({ "name": name, "in": "query", "schema": schema }));
            }
        }
        parameters
    }

    fn request_body(&self, input: &Value) -> Option<Value> {
        if self.method == "GET" || !input["properties"].is_object() {
            return None;
        }
        let content_type = self.body_format.content_type();
        Some(json!({
            "required": input.get("required").is_some(),
            "content": { content_type: { "schema": input } },
        }))
    }
}

fn error_response(status: u16) -> Value {
    let reason = StatusCode::from_u16(status)
        .ok()
        .and_then(|status| status.canonical_reason());
    let schema = json!({ "$ref": "#/components/schemas/Error" });
    json!({ "description": reason, "content": json_content(schema) })
}

fn json_content(schema: Value) -> Value {
    json!({ "application/json": { "schema": schema } })
}

fn error_schema() -> Value {
    let text = json!({ "type": "string" });
    let integer = json!({ "type": "integer" });
    let detail = object(json!({ "field": text, "message": text, "type": text }));
    let mut error = object(json!({ "code": integer, "message": text, "request_id": text }));
    error["properties"]["details"] = json!({ "type": "array", "items": detail });
    object(json!({ "error": error, "detail": text }))
}

/// The schema of an object in which all of these properties are required.
fn object(properties: Value) -> Value {
    let required: Vec<_> = properties
        .as_object()
        .into_iter()
        .flat_map(Map::keys)
        .collect();
    json!({ "type": "object", "required": required, "properties": properties })
}
