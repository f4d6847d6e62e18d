//! The coordinator's HTTP API.

use std::time::Duration;

use covenant_chain::Endpoint;
use covenant_protocol::wire::Answer;
use covenant_protocol::{Request, Tag};
use covenant_store::Database;
use serde_json::{Value, json};

use crate::rig::*;

struct Reply {
    status: u16,
    body: Value,
}

/// Posts `body` to the coordinator, or gets `path` if there is no body. The reply must be JSON.
async fn call(net: &Net, path: &str, body: Option<Value>) -> Reply {
    let endpoint = Endpoint::new(&net.manifest().coordinator_url, Duration::from_secs(60)).unwrap();
    let url = format!("{}{path}", endpoint.url);
    let request = match body {
        Some(body) => endpoint.client.post(url).json(&body),
        None => endpoint.client.get(url),
    };
    let response = request.send().await.unwrap();
    Reply {
        status: response.status().as_u16(),
        body: response.json().await.unwrap(),
    }
}

/// Posts a request once, asserts that the one reply has it signed, and returns the package.
async fn post_and_wait(net: &Net, request: &Request) -> Value {
    let mut reply = call(net, "v1/bonds?wait_ms=30000", Some(json!(request))).await;
    assert_eq!(reply.status, 200, "{}", reply.body);
    assert_eq!(reply.body["state"], "signed");
    assert_eq!(reply.body["package"]["id"], json!(request.id()));
    reply.body["package"].take()
}

#[tokio::test]
async fn a_client_is_kept_waiting_for_a_request_that_is_stored_and_not_taken_up_yet() {
    let mut net = Net::running(2).await;
    let request = net.request("a").await;
    // This is what a second coordinator on the same database would leave.
    let store = Database::visit(&net.path("net/coordinator/coordinator.sqlite"))
        .await
        .unwrap();
    sqlx::query("INSERT INTO bonds (id, validator, accepted_at, request) VALUES ($1, $2, 0, $3)")
        .bind(request.id().to_string())
        .bind(VALIDATOR)
        .bind(json!(request).to_string())
        .execute(store.pool())
        .await
        .unwrap();
    post_and_wait(&net, &request).await;
}

#[tokio::test]
async fn the_same_request_gives_the_same_bond_and_a_validators_bonds_are_paged() {
    let mut net = Net::running(3).await;
    let request = net.request("a").await;
    let (first, second) =
        tokio::join!(post_and_wait(&net, &request), post_and_wait(&net, &request));
    assert_eq!(first, second);
    let stored = call(&net, &format!("v1/bonds/{}", request.id()), None).await;
    assert_eq!(stored.body["package"], first);

    let others = [1_001, 1_002].map(|fee_sat| with_fee(&request, fee_sat));
    for other in &others {
        post_and_wait(&net, other).await;
    }
    let list = async |query: String| call(&net, &format!("v1/bonds?{query}"), None).await.body;
    let ids = |page: &Value| {
        let bonds = page["bonds"].as_array().unwrap();
        Value::from_iter(bonds.iter().map(|bond| bond["id"].clone()))
    };
    // The key is taken with its parity byte, and without.
    let first_page = list(format!("validator=02{VALIDATOR}&limit=2")).await;
    let last_page = list(format!(
        "validator={VALIDATOR}&after={}",
        first_page["next"]
    ))
    .await;
    assert_eq!(ids(&first_page), json!([request.id(), others[0].id()]));
    assert_eq!(ids(&last_page), json!([others[1].id()]));
    assert_eq!(last_page["next"], Value::Null);
    assert_eq!(
        net.metric("coordinator", "attempts_signed_total").await,
        Some(3)
    );
    assert_eq!(net.status_json("coordinator").await["bonds"]["signed"], 3);
}

#[tokio::test]
async fn the_openapi_document_defines_every_schema_that_it_refers_to() {
    let net = Net::running(1).await;
    let spec = call(&net, "openapi.json", None).await.body;
    assert_eq!(spec["paths"].as_object().unwrap().len(), 6);
    let text = spec.to_string();
    let references: Vec<_> = text.split("#/components/schemas/").skip(1).collect();
    assert!(!references.is_empty());
    for reference in references {
        let (name, _) = reference.split_once('"').unwrap();
        assert!(
            spec["components"]["schemas"][name].is_object(),
            "{name} is not defined"
        );
    }
}

#[tokio::test]
async fn every_refusal_is_json_with_its_status_and_tag() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 2, |options| {
        options.coordinator.max_pending = 1
    })
    .await;
    let request = net.request("a").await;
    assert!(net.is_ready("coordinator").await);
    net.stop("signer-2").await.unwrap();
    until!(net.readyz("coordinator").await.0 == 503);
    let (health, _) = get(&format!("{}/healthz", net.url("coordinator"))).await;
    assert_eq!(health, 200);
    // This request fills the queue.
    let pending = call(&net, "v1/bonds", Some(json!(request))).await;
    assert_eq!(pending.status, 202);
    assert_eq!(pending.body["waiting_for"], json!(["signer-2"]));

    let assert_refused = async |path: &str, body, status: u16, tag: &str| {
        let reply = call(&net, path, body).await;
        assert_eq!(reply.status, status, "{path}: {}", reply.body);
        assert_eq!(reply.body["error"]["tag"], tag, "{path}");
    };
    for (body, status, tag) in [
        (json!(with_fee(&request, 1_001)), 429, "busy"),
        (json!(with_fee(&request, 1)), 422, "fee-too-low"),
        (json!({"validator": 1}), 400, "malformed"),
        (json!("x".repeat(140_000)), 413, "malformed"),
    ] {
        assert_refused("v1/bonds", Some(body), status, tag).await;
    }
    let waits_too_long = format!("v1/bonds/{}?wait_ms=30001", request.id());
    let unknown_bond = format!("v1/bonds/{}", "0".repeat(64));
    for (path, status, tag) in [
        ("v1/bonds", 400, "malformed"),
        ("v1/bonds/zz", 400, "malformed"),
        (&waits_too_long, 400, "malformed"),
        (&unknown_bond, 404, "not-found"),
        ("v2", 404, "not-found"),
    ] {
        assert_refused(path, None, status, tag).await;
    }

    let line = Net::request_line("a");
    net.run(&format!("{line} --wait 1s"))
        .await
        .fails(1, "still pending. signer-2 is not answering");
    assert!(!net.path("a.json").exists());
    net.spawn("signer-2").unwrap();
    assert_eq!(net.json(&line).await["id"], json!(request.id()));
}

#[tokio::test]
async fn the_culprit_of_a_bad_partial_signature_is_named_and_the_retry_has_fresh_keys() {
    let mut net = Net::running(3).await;
    let request = net.request("a").await;
    net.stop("signer-2").await.unwrap();
    let cheat = PuppetSigner::connect(&net, "signer-2")
        .await
        .serve(|answer| {
            if let Answer::Signed(partials) = answer {
                partials.0[1].0[31] ^= 1;
            }
        });
    net.submit_pending(&request).await;
    let faults = until_some!({
        let faults = net.request_status(&request).await.faults;
        (!faults.is_empty()).then_some(faults)
    });
    assert_eq!(faults.len(), 1, "{faults:?}");
    assert_eq!(faults[0].member.as_str(), "signer-2");
    assert_eq!(faults[0].refusal.as_ref().unwrap().tag, Tag::PartialInvalid);

    cheat.abort();
    net.spawn("signer-2").unwrap();
    net.package_for(&request).await;
    let log = Database::visit(&net.path("net/signer-1/signer.sqlite"))
        .await
        .unwrap();
    let (attempts, keys): (u32, u32) =
        sqlx::query_as("SELECT count(*), count(DISTINCT commitment ->> 'key') FROM attempts")
            .fetch_one(log.pool())
            .await
            .unwrap();
    assert!(attempts >= 2);
    assert_eq!(keys, attempts);
}
