//! The API of a finality node or watchtower.

use std::sync::Arc;

use axum::extract::rejection::{JsonRejection, PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use covenant_finality::timestamping::Stop;
use covenant_finality::{ConsumerHeight, Ending, Evidence, Proof, Vote};
use covenant_protocol::{Package, PublicKey, Refusal, Tag};
use covenant_service::{ChainGauges, Failure, Metrics, Probe, not_ready, probes, wait_time};
use serde::Deserialize;
use tokio::time::timeout;

use super::admit::MAX_BATCH_ITEMS;
use super::{Node, finaliser, finals, slasher, timestamps, tracker};
use crate::GadgetError;
use crate::api::{Batch, BondReport, Due, Final, Item, Page, Receipt};

/// A page of the feed that ends with the largest committee's package fits.
pub(super) const MAX_BODY_BYTES: usize = 2 * 1024 * 1024;
const VOTES_PER_ANSWER: u16 = 500;

type Shared = State<Arc<Node>>;
type Answer<T> = Result<Json<T>, Failure>;
type Params<T> = Result<Query<T>, QueryRejection>;
type Body<T> = Result<Json<T>, JsonRejection>;

pub(super) fn router(node: Arc<Node>) -> Router {
    Router::new()
        .route(
            "/v1/status",
            get(async |State(node): Shared| Json(node.state.borrow().status(&node.feed))),
        )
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

fn found<T>(value: Option<T>, lacking: impl Into<String>) -> Answer<T> {
    Ok(Json(
        value.ok_or_else(|| Refusal::new(Tag::NotFound, lacking))?,
    ))
}

#[derive(Deserialize)]
struct Waiting {
    #[serde(default)]
    after: u64,
    wait_ms: Option<u16>,
}

#[derive(Deserialize)]
struct Whose {
    validator: PublicKey,
    #[serde(default)]
    from: ConsumerHeight,
}

async fn latest(State(node): Shared) -> Answer<Final> {
    found(node.state.borrow().latest, "no block is final here")
}

async fn proof(
    State(node): Shared,
    height: Result<Path<ConsumerHeight>, PathRejection>,
    waiting: Params<Waiting>,
) -> Answer<Proof> {
    let height = height?.0;
    let wait = wait_time(waiting?.wait_ms)?;
    _ = timeout(
        wait,
        node.state
            .subscribe()
            .wait_for(|state| state.next_height.is_none_or(|next| next > height)),
    )
    .await;
    let proof = finals::proof(&node.feed, height)
        .await
        .map_err(GadgetError::from)?;
    let proof = found(proof, format!("height {height} is not final here"))?.0;
    let whole = proof.set.is_quorum(
        &node.consumer,
        proof.votes.iter().map(|vote| vote.validator),
    );
    found(
        whole.then_some(proof),
        format!("height {height} is final, and its votes have been deleted"),
    )
}

async fn votes(State(node): Shared, whose: Params<Whose>) -> Answer<Vec<Vote>> {
    let Whose { validator, from } = whose?.0;
    Ok(Json(
        node.feed
            .votes_of(node.feed.db.pool(), validator, from, VOTES_PER_ANSWER)
            .await
            .map_err(GadgetError::from)?,
    ))
}

async fn bonds(State(node): Shared, whose: Params<Whose>) -> Answer<Vec<BondReport>> {
    let validator = whose?.validator;
    let state = node.state.borrow();
    Ok(Json(
        state
            .bonds()
            .values()
            .filter(|bond| bond.holding.validator == validator)
            .map(|bond| state.report(bond))
            .collect(),
    ))
}

async fn evidence(
    State(node): Shared,
    validator: Result<Path<PublicKey>, PathRejection>,
) -> Answer<Evidence> {
    found(
        node.feed
            .evidence(validator?.0)
            .await
            .map_err(GadgetError::from)?,
        "there is no evidence against this validator",
    )
}

async fn due(State(node): Shared) -> Answer<Vec<Due>> {
    Ok(Json(timestamps::periodic(&node).await?))
}

async fn page(State(node): Shared, waiting: Params<Waiting>) -> Answer<Page> {
    let Waiting { after, wait_ms } = waiting?.0;
    _ = timeout(
        wait_time(wait_ms)?,
        node.state
            .subscribe()
            .wait_for(|state| state.last_number > after),
    )
    .await;
    let (numbers, items) = node.feed.page(after).await.map_err(GadgetError::from)?;
    Ok(Json(Page {
        feed: node.feed.id.clone(),
        numbers,
        batch: Batch {
            items,
            sender: Some(node.state.borrow().progress()),
        },
    }))
}

async fn take_vote(State(node): Shared, vote: Body<Vote>) -> Answer<Receipt> {
    node.take_one(Item::Vote(vote?.0)).await?;
    Ok(Json(Receipt {
        taken: 1,
        refusal: None,
    }))
}

async fn take_package(State(node): Shared, package: Body<Package>) -> Answer<BondReport> {
    let package = package?.0;
    let outpoint = package.bond.outpoint;
    node.take_one(Item::Package(Box::new(package))).await?;
    let state = node.state.borrow();
    found(
        state.bonds().get(&outpoint).map(|bond| state.report(bond)),
        "the bond was not kept",
    )
}

async fn take_batch(State(node): Shared, batch: Body<Batch>) -> Answer<Receipt> {
    let batch = batch?.0;
    if batch.items.len() > MAX_BATCH_ITEMS {
        return Err(Failure::malformed(&format!(
            "a batch has at most {MAX_BATCH_ITEMS} items"
        )));
    }
    Ok(Json(node.take(batch).await))
}

impl Probe for Node {
    fn readiness(&self) -> Result<(), Refusal> {
        let problems = self.troubles.watch().borrow().clone();
        let grave = [tracker::DUTY, "database", finaliser::DUTY, slasher::DUTY]
            .into_iter()
            .find_map(|duty| Some(format!("{duty}: {}", problems.get(duty)?)));
        let starting = (self.state.borrow().untried > 0)
            .then(|| "it is still reading Bitcoin, its packages and its peers".to_owned());
        not_ready(grave.or(starting))
    }

    fn measure(&self, metrics: &mut Metrics) {
        metrics.add(&self.refusals);
        let state = self.state.borrow();
        let chain = ChainGauges {
            height: Some(state.registry().height()),
            synced_at: state.synced_at.or(Some(self.started)),
            reserve_sat: Some(state.coins.iter().map(|coin| coin.value.to_sat()).sum()),
            deadline: state
                .slashable()
                .map(|(.., free_at)| free_at)
                .chain(self.outbox.deadline())
                .min(),
        };
        metrics.common(chain, self.troubles.all().len());
        metrics.gauge(
            "final_height",
            "The latest final consumer height.",
            state.next_height.map(|next| next.minus(1).0),
        );
        metrics.gauge(
            "halted",
            "Whether the node has stopped finalising.",
            u64::from(state.halted.is_some()),
        );
        let stop = state.standing.and_then(|standing| standing.stop);
        let rules = Stop::RULES.iter().map(|&rule| {
            (
                rule,
                u64::from(stop.is_some_and(|stop| stop.rule() == rule)),
            )
        });
        metrics.gauges(
            "stopped",
            "Whether this rule of the fork choice holds the node back.",
            "rule",
            rules,
        );
        let shown_by = stop.and_then(|stop| stop.bitcoin_height());
        metrics.gauge(
            "stop_bitcoin_height",
            "The Bitcoin block that shows why.",
            shown_by.map(|height| height.0.into()),
        );
        metrics.gauge(
            "timestamped_height",
            "The last consumer height with a confirmed timestamp.",
            state.standing.map(|standing| standing.timestamped_height.0),
        );
        let left = state
            .standing
            .map(|standing| standing.deadline.since(state.registry().height()).into());
        metrics.gauge(
            "timestamp_deadline_blocks",
            "Bitcoin blocks left for the next period's timestamp.",
            left,
        );
        metrics.gauge(
            "stake_sat",
            "All stake that counts.",
            state.stakes().0.values().sum::<u64>(),
        );
        metrics.gauge(
            "validators_exposed",
            "Validators whose private key is public.",
            state.exposed.len() as u64,
        );
        metrics.gauge(
            "bonds_to_slash",
            "Their bonds that are not burned yet.",
            state.slashable().count() as u64,
        );
        let unexpected = state
            .bonds()
            .values()
            .filter(|bond| matches!(bond.ended, Some((_, Ending::Unexpected))));
        metrics.gauge(
            "unexpected_spends",
            "Bonds that were spent outside their covenant.",
            unexpected.count() as u64,
        );
    }
}
