//! `/openapi.json`: the routes' own descriptions, and what the server adds to all of them.

use covenant_config::HttpConfig;
use covenant_protocol::api::RollCallStatus;
use covenant_protocol::fallback::RollCallRules;
use serde_json::{Value, json};
use utoipa::OpenApi;

use super::{bonds, committee};

#[derive(OpenApi)]
#[openapi(
    info(
        title = "covenant coordinator",
        description = "Pre-signed covenant transactions for Bitcoin staking. Verify every package."
    ),
    paths(bonds::create, bonds::get, bonds::list, committee::committee),
    components(schemas(RollCallStatus, RollCallRules))
)]
struct Api;

fn error_response(description: &str) -> Value {
    let schema = json!({"$ref": "#/components/schemas/ErrorBody"});
    json!({"description": description, "content": {"application/json": {"schema": schema}}})
}

/// The OpenAPI document of a coordinator that does or does not ask for a token.
pub(super) fn openapi(config: &HttpConfig) -> Value {
    let asks_for_token = config.token_file.is_some();
    let mut api = json!(Api::openapi());
    add_probes(&mut api);
    add_details(&mut api);
    if asks_for_token {
        api["components"]["securitySchemes"] =
            json!({"token": {"type": "http", "scheme": "bearer"}});
    }
    for (path, operations) in api["paths"].as_object_mut().into_iter().flatten() {
        let is_open = matches!(path.as_str(), "/healthz" | "/readyz");
        for (_method, operation) in operations.as_object_mut().into_iter().flatten() {
            operation["responses"]["429"] =
                error_response("A limit is reached. Wait for `Retry-After`.");
            if asks_for_token && !is_open {
                // An empty requirement says that the token is optional.
                operation["security"] = if config.allow_anonymous && path != "/metrics" {
                    json!([{"token": []}, {}])
                } else {
                    json!([{"token": []}])
                };
                operation["responses"]["401"] = error_response("The token is missing or wrong.");
            }
        }
    }
    api
}

/// Adds the keys of `BondDetails` and `CommitteeDetails` to the schemas that those extend. The
/// schemas keep their names, since generated clients name their classes after them.
fn add_details(api: &mut Value) {
    let optional = |schema: &str, description: &str| {
        let reference = format!("#/components/schemas/{schema}");
        json!({"oneOf": [{"type": "null"}, {"$ref": reference, "description": description}]})
    };
    let schemas = &mut api["components"]["schemas"];
    schemas["BondStatus"]["properties"]["roll_call"] = optional(
        "RollCallStatus",
        "The roll call on Bitcoin that it waits for. Absent if there is none.",
    );
    let committee = &mut schemas["CommitteeStatus"]["properties"];
    committee["roll_call"] = optional("RollCallRules", "How it calls the roll. Null on format 1.");
    committee["format"] = json!({
        "type": "integer",
        "format": "int32",
        "minimum": 1,
        "description": "The committee's format.",
    });
}

/// Adds the routes that every daemon has, which carry no description of their own.
fn add_probes(api: &mut Value) {
    let text = json!({
        "description": "The answer.",
        "content": {"text/plain": {"schema": {"type": "string"}}},
    });
    for (name, summary) in [
        ("healthz", "Whether the process is alive."),
        (
            "readyz",
            "Whether it has its database, its Bitcoin node, and `min_members` of the roster connected.",
        ),
        ("metrics", "Metrics in Prometheus's text format."),
    ] {
        api["paths"][format!("/{name}")] =
            json!({"get": {"operationId": name, "summary": summary, "responses": {"200": text}}});
    }
    api["paths"]["/readyz"]["get"]["responses"]["503"] = error_response("What it lacks.");
}
