//! The HTTP API, which is the same for a finality node and a watchtower.

use std::sync::Arc;

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use covenant_finality::{ConsumerHeight, Evidence, Proof, Vote};
use covenant_protocol::{Package, PublicKey, Refusal, Tag};
use covenant_service::{BoundedJson, Failure, probes, wait_time};
use serde::Deserialize;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::role::{NodeRole, RunningNode};
use crate::GadgetError;
use crate::api::{Batch, BondReport, Due, Final, Item, NodeStatus, Page, Receipt};

/// This fits a page of the feed that ends with the largest committee's package.
pub(super) const MAX_BODY_BYTES: usize = 2 * 1024 * 1024;
const MAX_BATCH_ITEMS: usize = 1_000;
const VOTES_PER_ANSWER: u16 = 500;

/// The server's budget counts an answer only once it is made, so few large ones are made at a time.
static LARGE_ANSWER_TURNS: Semaphore = Semaphore::const_new(4);

type NodeState = State<Arc<RunningNode>>;
type JsonAnswer<T> = Result<Json<T>, Failure>;
// A handler takes each extractor's rejection itself, so that the caller gets it in the API's own
// shape.
type PathPart<T> = Result<Path<T>, PathRejection>;
type Params<T> = Result<Query<T>, QueryRejection>;
type JsonBody<T> = Result<BoundedJson<T>, Failure>;

pub(super) fn router(node: Arc<RunningNode>) -> Router {
    Router::new()
        .route("/v1/status", get(status))
        .route("/v1/finality/latest", get(latest))
        .route("/v1/finality/{height}", get(proof))
        .route("/v1/votes", get(votes).post(take_vote))
        .route("/v1/packages", post(take_package))
        .route("/v1/bonds", get(bonds))
        .route("/v1/evidence/{validator}", get(evidence))
        .route("/v1/timestamps/due", get(due))
        .route("/v1/feed", get(page).post(take_batch))
        .with_state(Arc::clone(&node))
        .merge(probes(node))
}

fn not_found(message: impl Into<String>) -> Failure {
    Refusal::new(Tag::NotFound, message).into()
}

/// The query of a long poll.
#[derive(Deserialize)]
struct WaitQuery {
    #[serde(default)]
    after: u64,
    wait_ms: Option<u16>,
}

/// The query of a route that lists what belongs to one validator.
#[derive(Deserialize)]
struct ValidatorQuery {
    validator: PublicKey,
    #[serde(default)]
    from: ConsumerHeight,
}

async fn status(State(node): NodeState) -> Json<NodeStatus> {
    Json(node.status())
}

async fn latest(State(node): NodeState) -> JsonAnswer<Final> {
    let latest = node.finality().and_then(|finality| finality.latest);
    latest
        .map(Json)
        .ok_or_else(|| not_found("no block is final here"))
}

async fn proof(
    State(node): NodeState,
    height: PathPart<ConsumerHeight>,
    query: Params<WaitQuery>,
) -> JsonAnswer<Proof> {
    let Path(height) = height?;
    let wait = wait_time(query?.wait_ms)?;
    let proof = match &node.role {
        NodeRole::Finality(finality) => {
            _ = timeout(wait, finality.wait_until_final(height)).await;
            let _turn = LARGE_ANSWER_TURNS.acquire().await;
            finality.proof(height).await.map_err(GadgetError::from)?
        }
        NodeRole::Watchtower => None,
    };
    let Some(proof) = proof else {
        return Err(not_found(format!("height {height} is not final here")));
    };
    let voters = proof.votes.iter().map(|vote| vote.validator);
    if !proof.set.is_quorum(&node.collector.consumer, voters) {
        return Err(not_found(format!(
            "height {height} is final, and its votes have been deleted"
        )));
    }
    Ok(Json(proof))
}

async fn votes(State(node): NodeState, query: Params<ValidatorQuery>) -> JsonAnswer<Vec<Vote>> {
    let Query(query) = query?;
    let _turn = LARGE_ANSWER_TURNS.acquire().await;
    let feed = &node.collector.feed;
    let votes = feed
        .votes_of(
            feed.db.pool(),
            query.validator,
            query.from,
            VOTES_PER_ANSWER,
        )
        .await;
    Ok(Json(votes.map_err(GadgetError::from)?))
}

async fn bonds(
    State(node): NodeState,
    query: Params<ValidatorQuery>,
) -> JsonAnswer<Vec<BondReport>> {
    Ok(Json(node.bonds(query?.validator)))
}

async fn evidence(State(node): NodeState, validator: PathPart<PublicKey>) -> JsonAnswer<Evidence> {
    let Path(validator) = validator?;
    let _turn = LARGE_ANSWER_TURNS.acquire().await;
    let evidence = node.collector.feed.evidence(validator).await;
    evidence
        .map_err(GadgetError::from)?
        .map(Json)
        .ok_or_else(|| not_found("there is no evidence against this validator"))
}

async fn due(State(node): NodeState) -> JsonAnswer<Vec<Due>> {
    let due = match &node.role {
        NodeRole::Finality(finality) => finality.due_timestamps().await,
        NodeRole::Watchtower => Ok(Vec::new()),
    };
    Ok(Json(due.map_err(GadgetError::from)?))
}

async fn page(State(node): NodeState, query: Params<WaitQuery>) -> JsonAnswer<Page> {
    let Query(query) = query?;
    let collector = &node.collector;
    let has_news = collector.wait_until(|state| state.last_number > query.after);
    _ = timeout(wait_time(query.wait_ms)?, has_news).await;
    let _turn = LARGE_ANSWER_TURNS.acquire().await;
    let page = collector.page(query.after).await;
    Ok(Json(page.map_err(GadgetError::from)?))
}

async fn take_vote(State(node): NodeState, vote: JsonBody<Vote>) -> JsonAnswer<Receipt> {
    let BoundedJson(vote) = vote?;
    node.collector.take_one(Item::Vote(vote)).await?;
    Ok(Json(Receipt {
        taken: 1,
        refusal: None,
    }))
}

async fn take_package(
    State(node): NodeState,
    package: JsonBody<Package>,
) -> JsonAnswer<BondReport> {
    let BoundedJson(package) = package?;
    let outpoint = package.bond.outpoint;
    let item = Item::Package(Box::new(package));
    node.collector.take_one(item).await?;
    node.bond(outpoint)
        .map(Json)
        .ok_or_else(|| not_found("the bond was not kept"))
}

async fn take_batch(State(node): NodeState, batch: JsonBody<Batch>) -> JsonAnswer<Receipt> {
    let BoundedJson(batch) = batch?;
    if batch.items.len() > MAX_BATCH_ITEMS {
        let message = format!("a batch has at most {MAX_BATCH_ITEMS} items");
        return Err(Failure::malformed(&message));
    }
    Ok(Json(node.collector.take(batch).await))
}
