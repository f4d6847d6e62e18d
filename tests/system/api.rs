//! The coordinator's HTTP API.

use std::time::Duration;

use covenant_chain::Endpoint;
use covenant_protocol::wire::Answer;
use covenant_protocol::{Request, Tag};
use serde_json::{Value, json};

use crate::rig::*;

async fn http(net: &Net, path: &str, body: Option<String>) -> (u16, String) {
    let Endpoint { url, client } =
        Endpoint::new(&net.manifest().coordinator_url, Duration::from_secs(60)).unwrap();
    let request = match body {
        Some(body) => client
            .post(format!("{url}{path}"))
            .header("content-type", "application/json")
            .body(body),
        None => client.get(format!("{url}{path}")),
    };
    let response = request.send().await.unwrap();
    (response.status().as_u16(), response.text().await.unwrap())
}

async fn call(net: &Net, path: &str, body: Option<Value>) -> (u16, Value) {
    let (status, text) = http(net, path, body.map(|body| body.to_string())).await;
    (status, serde_json::from_str(&text).unwrap())
}

#[tokio::test]
async fn a_client_is_kept_waiting_for_a_request_that_is_stored_and_not_taken_up_yet() {
    let mut net = Net::running(2).await;
    let request = net.request("a").await;
    let store = covenant_store::Database::visit(&net.path("net/coordinator/coordinator.sqlite"))
        .await
        .unwrap();
    sqlx::query("INSERT INTO bonds (id, validator, accepted_at, request) VALUES ($1, $2, 0, $3)")
        .bind(request.id().to_string())
        .bind(VALIDATOR)
        .bind(json!(request).to_string())
        .execute(store.pool())
        .await
        .unwrap();
    let (code, status) = call(&net, "v1/bonds?wait_ms=30000", Some(json!(request))).await;
    assert_eq!((code, &status["state"]), (200, &json!("signed")));
}

#[tokio::test]
async fn the_same_request_gives_the_same_bond_and_a_validators_bonds_are_paged() {
    let mut net = Net::running(3).await;
    let request = net.request("a").await;
    let post =
        async |request: &Request| call(&net, "v1/bonds?wait_ms=30000", Some(json!(request))).await;
    let (first, second) = tokio::join!(post(&request), post(&request));
    assert_eq!(
        (first.0, &first.1["state"], &first.1["package"]),
        (200, &json!("signed"), &second.1["package"])
    );
    assert_eq!(
        call(&net, &format!("v1/bonds/{}", request.id()), None)
            .await
            .1["package"],
        first.1["package"]
    );

    let others = [1_001, 1_002].map(|fee_sat| Request {
        fee_sat,
        ..request.clone()
    });
    for other in &others {
        post(other).await;
    }
    let page = call(
        &net,
        &format!("v1/bonds?validator=02{VALIDATOR}&limit=2"),
        None,
    )
    .await
    .1;
    let last = call(
        &net,
        &format!("v1/bonds?validator={VALIDATOR}&after={}", page["next"]),
        None,
    )
    .await
    .1;
    let ids: Vec<_> = [&page, &last]
        .iter()
        .flat_map(|page| page["bonds"].as_array().unwrap())
        .map(|bond| &bond["id"])
        .collect();
    assert_eq!(
        (json!(ids), &last["next"]),
        (
            json!([request.id(), others[0].id(), others[1].id()]),
            &Value::Null
        )
    );
    assert!(
        http(&net, "metrics", None)
            .await
            .1
            .contains("\ncovenant_attempts_signed_total 3\n")
    );
    assert_eq!(
        net.json("coordinator status --config net/coordinator/coordinator.toml")
            .await["bonds"]["signed"],
        3
    );

    let spec = call(&net, "openapi.json", None).await.1;
    assert_eq!(spec["paths"].as_object().unwrap().len(), 6);
    for name in spec
        .to_string()
        .split("#/components/schemas/")
        .skip(1)
        .map(|rest| rest.split('"').next().unwrap())
    {
        assert!(
            spec["components"]["schemas"][name].is_object(),
            "{name} is referred to and not defined"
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
    assert_eq!(http(&net, "readyz", None).await.0, 200);
    net.stop("signer-2").await.unwrap();
    until!(http(&net, "readyz", None).await.0 == 503);
    assert_eq!(http(&net, "healthz", None).await.0, 200);
    let pending = call(&net, "v1/bonds", Some(json!(request))).await;
    assert_eq!(
        (pending.0, &pending.1["waiting_for"]),
        (202, &json!(["signer-2"]))
    );

    let cases = [
        (
            "v1/bonds",
            Some(json!(Request {
                fee_sat: 1_001,
                ..request.clone()
            })),
            429,
            "busy",
        ),
        (
            "v1/bonds",
            Some(json!(Request {
                fee_sat: 1,
                ..request.clone()
            })),
            422,
            "fee-too-low",
        ),
        ("v1/bonds", Some(json!({"validator": 1})), 400, "malformed"),
        (
            "v1/bonds",
            Some(json!("x".repeat(140_000))),
            413,
            "malformed",
        ),
        ("v1/bonds", None, 400, "malformed"),
        ("v1/bonds/zz", None, 400, "malformed"),
        (
            &format!("v1/bonds/{}?wait_ms=30001", request.id()),
            None,
            400,
            "malformed",
        ),
        (
            &format!("v1/bonds/{}", "0".repeat(64)),
            None,
            404,
            "not-found",
        ),
        ("v2", None, 404, "not-found"),
    ];
    for (path, body, status, tag) in cases {
        let answer = call(&net, path, body).await;
        assert_eq!(
            (answer.0, &answer.1["error"]["tag"]),
            (status, &json!(tag)),
            "{path}"
        );
    }

    let line = format!("bond request {}", Net::flags("a", "--lock-blocks 30"));
    net.run(&format!("{line} --wait 1s"))
        .await
        .fails(1, "still pending: waiting for signer-2");
    assert!(!net.path("a.json").exists());
    net.spawn("signer-2").unwrap();
    assert_eq!(net.json(&line).await["id"], json!(request.id()));
}

#[tokio::test]
async fn the_culprit_of_a_bad_partial_signature_is_named_and_the_retry_has_fresh_keys() {
    let mut net = Net::running(3).await;
    let request = net.request("a").await;
    let coordinator = net.coordinator();
    net.stop("signer-2").await.unwrap();
    let cheat = PuppetSigner::connect(&net, "signer-2")
        .await
        .serve(|answer| {
            if let Answer::Signed(partials) = answer {
                partials.0[1].0[31] ^= 1;
            }
        });
    _ = coordinator.request(&request, Duration::ZERO, |_| ()).await;
    until!(
        !coordinator
            .bond(request.id())
            .await
            .unwrap()
            .faults
            .is_empty()
    );
    let faults = coordinator.bond(request.id()).await.unwrap().faults;
    let faults: Vec<_> = faults
        .iter()
        .map(|fault| (fault.member.as_str(), fault.refusal.as_ref().unwrap().tag))
        .collect();
    assert_eq!(faults, [("signer-2", Tag::PartialInvalid)]);

    cheat.abort();
    net.spawn("signer-2").unwrap();
    coordinator
        .request(&request, Duration::from_secs(60), |_| ())
        .await
        .unwrap();
    let log = covenant_store::Database::visit(&net.path("net/signer-1/signer.sqlite"))
        .await
        .unwrap();
    let count =
        sqlx::query_as("SELECT count(*), count(DISTINCT commitment ->> 'key') FROM attempts");
    let (attempts, keys): (u32, u32) = count.fetch_one(log.pool()).await.unwrap();
    assert!(attempts >= 2 && keys == attempts);
}
