//! A node that collects packages, votes and evidence. As a finality node it finalises blocks, and as a
//! watchtower it slashes.

mod admit;
mod chooser;
mod feed;
mod finaliser;
mod finals;
mod folder;
mod http;
mod operate;
mod outbox;
mod peers;
mod registrar;
mod slasher;
mod state;
mod timestamps;
mod tracker;

use std::sync::Arc;

use covenant_chain::{Poster, Troubles};
use covenant_config::{read_committees, read_seed};
use covenant_finality::{Consumer, Registry};
use covenant_protocol::Committee;
use covenant_service::{IntCounterVec, Server, counters};
use covenant_staker::Verifier;
use futures_util::future::join_all;
use tokio::sync::{Semaphore, mpsc, watch};

use self::chooser::Chooser;
use self::feed::Feed;
pub use self::operate::{Status, init, restore, status};
use self::outbox::Outbox;
use self::slasher::Slasher;
use self::state::State;
use self::tracker::Tracker;
use crate::comet::Comet;
use crate::{GadgetError, NodeClient, NodeConfig, notes, read_consumer};

/// Batches that wait to be written.
const QUEUE: usize = 256;

/// What the node's tasks share.
struct Node {
    consumer: Arc<Consumer>,
    bitcoin: covenant_chain::Node,
    verifiers: Vec<Verifier>,
    feed: Feed,
    outbox: Outbox,
    state: watch::Sender<State>,
    troubles: Troubles,
    writer: mpsc::Sender<feed::Write>,
    /// A package costs up to a second to verify.
    verifying: Semaphore,
    refusals: IntCounterVec,
    started: std::time::Instant,
}

/// Runs a finality node or a watchtower, as `config` says, until `shutdown` resolves.
pub async fn run(
    config: &NodeConfig,
    shutdown: impl Future<Output = ()>,
) -> Result<(), GadgetError> {
    let consumer = Arc::new(read_consumer(&config.consumer)?);
    let no_node = || {
        GadgetError::Stuck(
            "this needs a Bitcoin node: set `rpc` under [bitcoin] in the config".into(),
        )
    };
    let bitcoin = covenant_chain::Node::for_daemon(&config.bitcoin, consumer.network)
        .await?
        .ok_or_else(no_node)?;
    let verifier = |committee: Committee| {
        let index = config
            .chain_index
            .with_file_name(format!("{}.sqlite", committee.id()));
        Verifier::with_node(Arc::new(committee), bitcoin.clone(), Some(index))
    };
    let committees = read_committees(&config.committees)?;
    operate::check_terms(config, &consumer, &committees)?;
    let verifiers: Vec<_> = committees.into_iter().map(verifier).collect();
    let timestamps_from = config
        .watchtower
        .as_ref()
        .and_then(|section| section.timestamps_from.as_ref())
        .map(NodeClient::new)
        .transpose()?;
    let peers: Vec<_> = config
        .peers
        .iter()
        .map(NodeClient::new)
        .collect::<Result<_, _>>()?;
    let comet = config
        .finality
        .as_ref()
        .map(|section| Comet::new(&section.comet_rpc, &consumer.chain_id))
        .transpose()?;
    let wallet = Arc::new(read_seed(&config.seed)?.identity());

    let feed = Feed::open(config, &consumer).await?;
    let registry = Registry::with_bonds(Arc::clone(&consumer));
    let (follower, poster) = Poster::with_follower(
        bitcoin.clone(),
        registry,
        &config.chain_index,
        Arc::clone(&wallet),
        &config.bitcoin,
    )
    .await?;
    let mut state = State::load(&feed, config, Arc::clone(follower.ledger())).await?;
    verifiers
        .iter()
        .for_each(|verifier| state.retire(verifier.committee()));
    let (writer, writes) = mpsc::channel(QUEUE);
    let node = Arc::new(Node {
        consumer,
        bitcoin,
        verifiers,
        outbox: Outbox::load(&feed.db).await?,
        feed,
        state: watch::Sender::new(state),
        troubles: Troubles::default(),
        writer,
        verifying: Semaphore::new(2),
        started: std::time::Instant::now(),
        refusals: counters("refusals_total", "Refusals, by tag.", "tag"),
    });
    let mut tracker = Tracker::new(&node, follower, poster);
    let slasher = config
        .watchtower
        .as_ref()
        .map(|section| Slasher::new(&node, section, wallet, &config.bitcoin))
        .transpose()?;
    let server = Server::bind(config.http_listen, &config.http).await?;
    tracing::info!(
        "following {}, and serving {}",
        node.consumer.chain_id,
        covenant_service::local_url(config.http_listen, &config.http)
    );

    let poll_interval = config.bitcoin.poll_interval;
    let schedule = node.consumer.timestamps.as_ref();
    let mut chooser = comet
        .as_ref()
        .zip(schedule)
        .zip(config.finality.as_ref())
        .map(|((comet, schedule), section)| Chooser::new(&node, comet, &peers, schedule, section));
    let mut duties = Box::pin(async {
        tokio::join!(
            feed::write_all(&node, writes),
            feed::prune(&node, config.keep_votes_for),
            tracker.follow(poll_interval),
            folder::watch(&node, &config.packages, poll_interval),
            join_all(peers.iter().map(|peer| peers::pull(&node, peer))),
            // A watchtower only listens, unless a peer asks it.
            join_all(
                peers
                    .iter()
                    .filter(|_| comet.is_some())
                    .map(|peer| peers::push(&node, peer))
            ),
            join_all(
                comet
                    .iter()
                    .filter(|_| schedule.is_none())
                    .map(|comet| finaliser::finalise(&node, comet))
            ),
            join_all(
                timestamps_from
                    .iter()
                    .zip(schedule)
                    .map(|(source, schedule)| {
                        timestamps::post_periodic(&node, source, schedule, poll_interval)
                    })
            ),
            join_all(slasher.map(Slasher::run)),
            notes::publish_problems(&node.feed.db, &node.troubles),
            server.serve(http::router(Arc::clone(&node)), http::MAX_BODY_BYTES),
        )
    });
    let work = async {
        tokio::select! {
            () = shutdown => {}
            _ = join_all(chooser.iter_mut().map(Chooser::run)), if chooser.is_some() => {}
        }
        join_all(chooser.iter().map(Chooser::leave)).await
    };
    tokio::select! {
        _ = work => {}
        _ = &mut duties => {}
    }
    drop(duties);
    tracker.close().await;
    node.feed.db.close().await;
    tracing::info!("stopped");
    Ok(())
}
