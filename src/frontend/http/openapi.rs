//! Builds the OpenAPI description of the HTTP API from the same definitions that parse its requests.

use serde_json::{Map, Value, json};

use super::parameters::{ApiParameter, QueryEndpoint, query_endpoints};
use super::reply_options::ReplyOptions;
use super::streamed_body::{JSON_LINES_MEDIA_TYPE, JSON_MEDIA_TYPE};

fn describe_parameter(parameter: &ApiParameter) -> Value {
    let mut schema = json!({"type": if parameter.is_boolean_flag { "boolean" } else { "string" }});
    if !parameter.allowed_values.is_empty() {
        schema["enum"] = json!(parameter.allowed_values);
    }
    if parameter.is_repeatable {
        schema = json!({"type": "array", "items": schema});
    }
    json!({
        "name": parameter.name, "in": "query", "description": parameter.help,
        "required": parameter.is_required, "schema": schema,
    })
}

/// Describes a JSON response that follows one of the schemas in `openapi.json`.
fn response_with_schema(description: &str, schema_name: &str) -> Value {
    let schema = json!({"$ref": format!("#/components/schemas/{schema_name}")});
    json!({"description": description, "content": {JSON_MEDIA_TYPE: {"schema": schema}}})
}

fn response_without_schema(description: &str, media_type: &str) -> Value {
    json!({"description": description, "content": {media_type: {}}})
}

fn describe_operation(id: &str, summary: &str, success: Value) -> Value {
    let failure = response_with_schema("The reason why there is no answer", "Error");
    json!({"operationId": id, "summary": summary, "responses": {"200": success, "default": failure}})
}

fn describe_query_route(route: &QueryEndpoint) -> Value {
    let description =
        "What `--json` prints. With JSON lines, running estimates come before the answer.";
    let mut success = response_with_schema(description, "Answer");
    success["content"][JSON_LINES_MEDIA_TYPE] = success["content"][JSON_MEDIA_TYPE].clone();
    let mut operation = describe_operation(&route.name, &route.help_summary, success);
    let mut parameters: Vec<_> = route.parameters.iter().map(describe_parameter).collect();
    parameters.extend(ReplyOptions::describe_parameters(&route.name));
    operation["parameters"] = parameters.into();
    operation
}

/// Returns the document that `/v1/openapi.json` serves.
pub fn build_openapi_document() -> Value {
    let mut paths = Map::new();
    let mut add_route = |path: &str, operation: Value| {
        paths.insert(path.into(), json!({"get": operation}));
    };
    for route in query_endpoints() {
        add_route(&format!("/v1/{}", route.name), describe_query_route(&route));
    }

    let members = response_with_schema("A row for each member", "Table");
    add_route(
        "/v1/status",
        describe_operation("status", "The members and their hierarchy", members),
    );

    let disks = response_with_schema("A row for each disk", "Table");
    add_route("/v1/disks", describe_operation("disks", "The disks of every node", disks));

    let up = response_without_schema("The node is up", JSON_MEDIA_TYPE);
    let mut health = describe_operation("health", "Whether the node is up", up);
    health["security"] = json!([]);
    add_route("/health", health);

    let text = response_without_schema("The metrics, in Prometheus's text format", "text/plain");
    let mut metrics = describe_operation("metrics", "This node's metrics", text);
    metrics["security"] = json!([{"metrics": []}]);
    add_route("/metrics", metrics);

    let this_document = response_without_schema("OpenAPI 3.1", JSON_MEDIA_TYPE);
    add_route("/v1/openapi.json", describe_operation("openapi", "This description", this_document));

    let mut document: Value =
        serde_json::from_str(include_str!("openapi.json")).unwrap_or_default();
    document["info"]["version"] = env!("CARGO_PKG_VERSION").into();
    document["paths"] = paths.into();
    document
}
