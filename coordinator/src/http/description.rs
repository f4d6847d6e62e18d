//! `/openapi.json`: the routes' own descriptions, and what the server adds to all of them.

use serde_json::{Value, json};
use utoipa::OpenApi;

use super::bonds;

#[derive(OpenApi)]
#[openapi(
    info(
        title = "covenant coordinator",
        description = "Pre-signed covenant transactions for Bitcoin staking. Verify every package."
    ),
    paths(bonds::create, bonds::get, bonds::list, super::committee)
)]
struct Api;

fn error(description: &str) -> Value {
    json!({"description": description, "content": {"application/json": {"schema": {"$ref": "#/components/schemas/ErrorBody"}}}})
}

pub(super) fn openapi(asks_for_token: bool) -> Value {
    let mut api = json!(Api::openapi());
    for (name, summary) in [
        ("healthz", "Whether the process is alive."),
        (
            "readyz",
            "Whether it has its database, its Bitcoin node, and `min_members` of the roster connected.",
        ),
        ("metrics", "Metrics in Prometheus's text format."),
    ] {
        let text = json!({"description": "The answer.", "content": {"text/plain": {"schema": {"type": "string"}}}});
        api["paths"][format!("/{name}")] =
            json!({"get": {"operationId": name, "summary": summary, "responses": {"200": text}}});
    }
    api["paths"]["/readyz"]["get"]["responses"]["503"] = error("What it lacks.");
    if asks_for_token {
        api["components"]["securitySchemes"] =
            json!({"token": {"type": "http", "scheme": "bearer"}});
    }
    for (path, operations) in api["paths"].as_object_mut().into_iter().flatten() {
        for operation in operations
            .as_object_mut()
            .into_iter()
            .flat_map(|operations| operations.values_mut())
        {
            operation["responses"]["429"] = error("A limit is reached. Wait for `Retry-After`.");
            if asks_for_token && !path.ends_with('z') {
                operation["security"] = json!([{"token": []}]);
                operation["responses"]["401"] = error("The token is missing or wrong.");
            }
        }
    }
    api
}
