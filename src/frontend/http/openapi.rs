//! The API's description, made from the definitions that parse its requests.

use serde_json::{Map, Value, json};

use super::answer::JSON_LINES;
use super::parameters::{ApiParameter, query_routes};

fn parameter(it: &ApiParameter) -> Value {
    let mut schema = json!({"type": if it.is_switch { "boolean" } else { "string" }});
    if !it.choices.is_empty() {
        schema["enum"] = json!(it.choices);
    }
    if it.is_repeatable {
        schema = json!({"type": "array", "items": schema});
    }
    json!({"name": it.name, "in": "query", "description": it.help, "required": it.is_required, "schema": schema})
}

fn reply(description: &str, schema: &str) -> Value {
    let schema = json!({"$ref": format!("#/components/schemas/{schema}")});
    json!({"description": description, "content": {"application/json": {"schema": schema}}})
}

fn operation(id: &str, summary: &str, success: Value) -> Value {
    json!({"operationId": id, "summary": summary, "responses": {"200": success, "default": reply("No answer", "Error")}})
}

pub fn description() -> Value {
    let mut operations = Vec::new();
    for route in query_routes() {
        let mut success =
            reply("What `--json` prints. In lines, estimates on the way come first.", "Answer");
        success["content"][JSON_LINES] = success["content"]["application/json"].clone();
        let mut operation = operation(&route.name, &route.about, success);
        operation["parameters"] = route.parameters.iter().map(parameter).collect();
        operations.push((format!("/v1/{}", route.name), operation));
    }
    for (id, summary) in
        [("status", "The members and their hierarchy"), ("disks", "The disks of every node")]
    {
        operations
            .push((format!("/v1/{id}"), operation(id, summary, reply("A row for each", "Table"))));
    }
    let plain =
        |description: &str, kind: &str| json!({"description": description, "content": {kind: {}}});
    let mut health =
        operation("health", "Whether the node is up", plain("It is", "application/json"));
    health["security"] = json!([]);
    let mut metrics =
        operation("metrics", "This node's figures", plain("In Prometheus's format", "text/plain"));
    metrics["security"] = json!([{"metrics": []}]);
    let own = operation("openapi", "This description", plain("OpenAPI 3.1", "application/json"));
    operations.extend([
        ("/health".into(), health),
        ("/metrics".into(), metrics),
        ("/v1/openapi.json".into(), own),
    ]);

    let mut whole: Value = serde_json::from_str(include_str!("openapi.json")).unwrap_or_default();
    whole["info"]["version"] = env!("CARGO_PKG_VERSION").into();
    whole["paths"] =
        Map::from_iter(operations.into_iter().map(|(path, it)| (path, json!({"get": it})))).into();
    whole
}
