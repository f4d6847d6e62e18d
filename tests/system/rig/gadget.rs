//! The steps that the tests of a consumer chain share. Validator `number` has `key(number)`, and
//! its process is called `v<number>`.

use std::sync::Arc;
use std::time::Duration;

use bitcoin::Amount;
use covenant_devnet::{BlockSource, Options, Side};
use covenant_finality::{BlockHash, Consumer, ConsumerHeight, ContextTree, Ending, Vote, Window};
use covenant_gadget::{GadgetError, NodeClient, Peer, read_consumer};
use covenant_protocol::{Bond, BondKind, Lock, SlashRate, Tag};
use covenant_staker::Order;
use serde_json::Value;

use super::{Bitcoin, Net, key, until, until_some};

const STAKE: Amount = Amount::from_sat(10_000_000);

/// Returns a node as the configs of other nodes name it.
pub(super) fn as_peer(node: &NodeClient) -> Peer {
    node.url().to_owned().into()
}

impl Net {
    /// Lets the committee sign delegations, whose slash burns a quarter.
    pub(crate) fn delegating(options: &mut Options) {
        options.policy.bond_kinds = vec![BondKind::Validator, BondKind::Delegated];
        options.policy.slash_rate = SlashRate::from_basis_points(2_500);
    }

    /// Starts a committee of two and a consumer chain with windows of 16 heights, but no node of
    /// that chain.
    pub(crate) async fn with_consumer() -> (Self, Arc<BlockSource>) {
        let mut net = Self::on(Bitcoin::any(&[]).await, 2, Self::delegating).await;
        let mut consumer = net.consumer_terms();
        consumer.tree_depth = 4;
        let source = net.open_consumer(&consumer, None).await.unwrap();
        (net, source)
    }

    pub(crate) fn consumer(&self) -> Consumer {
        read_consumer(&self.path("net/consumer.toml")).unwrap()
    }

    /// Funds a bond, and puts its package where the nodes find it. With an `owner` it is a
    /// delegation.
    pub(crate) async fn stake(&mut self, validator: u8, owner: Option<u8>) -> Bond {
        let bond = self.stake_unpublished(validator, owner).await;
        self.publish(&bond).unwrap();
        bond
    }

    /// Funds a bond whose slash burns about [`STAKE`], and shows it to no node.
    pub(crate) async fn stake_unpublished(&mut self, validator: u8, owner: Option<u8>) -> Bond {
        let mut order = Order::new(key(validator).public(), STAKE, Lock::Blocks(500));
        order.unbonding_blocks = Some(30);
        let owner = owner.map(key);
        if let Some(owner) = &owner {
            order.kind = BondKind::Delegated;
            order.owner = owner.public();
            // Only a quarter of a delegation is burned.
            order.amount = STAKE * 4;
        }
        self.bond(&order, owner.as_ref()).await.unwrap()
    }

    /// Starts a finality node that follows `side`, or a watchtower if there is no side.
    pub(crate) async fn gadget(
        &mut self,
        name: &str,
        side: Option<Side>,
        peers: &[&NodeClient],
    ) -> NodeClient {
        let mut config = self.node_config(side).unwrap();
        config.peers = peers.iter().copied().map(as_peer).collect();
        config.bitcoin.max_sat_per_vbyte = 100;
        if let Some(watchtower) = &mut config.watchtower {
            watchtower.slash_within_blocks = 10;
        }
        self.add_node(name, &config).await.unwrap()
    }

    /// Starts a validator that follows `side`, and sends its votes to `node`.
    pub(crate) async fn validator(&mut self, number: u8, side: Side, node: &NodeClient) {
        let config = self.validator_config(side, node);
        self.add_validator(&format!("v{number}"), &key(number), &config)
            .await
            .unwrap();
    }

    /// Starts a second process with a validator's key, which votes for the other side of a fork.
    pub(crate) async fn twin(&mut self, number: u8, node: &NodeClient) {
        self.add_twin(&format!("twin{number}"), &key(number), node)
            .await
            .unwrap();
    }

    pub(crate) async fn validator_status(&self, number: u8) -> Value {
        self.status_json(&format!("v{number}")).await
    }

    /// Signs a vote in the test itself, so that no validator process has recorded it.
    pub(crate) fn vote(&self, number: u8, height: u64, block: BlockHash) -> Vote {
        let consumer = self.consumer();
        let height = ConsumerHeight(height);
        let tree = ContextTree::new(&consumer, &key(number), consumer.window(height));
        tree.vote(&key(number), height, block).unwrap()
    }

    /// Posts and confirms the first window's roots for validators that have no process.
    pub(crate) async fn post_roots(&mut self, numbers: &[u8]) {
        for &number in numbers {
            let tree = ContextTree::new(&self.consumer(), &key(number), Window(0));
            self.post(&tree.record(&key(number)), vec![]).await;
        }
        self.mine(2).await;
    }

    /// Waits until a node has read Bitcoin's tip. It may not have acted on that block yet.
    pub(crate) async fn wait_for_tip(&self, node: &NodeClient) {
        let tip = self.tip().await;
        until!(
            node.status()
                .await
                .is_ok_and(|status| status.progress.bitcoin_height == tip)
        );
    }
}

/// Waits until `height` is final at `node`, and returns its block.
pub(crate) async fn final_block(node: &NodeClient, height: ConsumerHeight) -> BlockHash {
    let claim = format!("height {height} is final at {}", node.url());
    let proof = until_some!(node.proof(height, Duration::from_secs(5)).await.ok(), claim);
    proof.block_hash
}

/// Waits until `node` holds a vote at `height` from each of the validators `numbers`.
pub(crate) async fn wait_for_votes(node: &NodeClient, numbers: &[u8], height: ConsumerHeight) {
    for &number in numbers {
        until!({
            let votes = node.votes(key(number).public(), height).await.unwrap();
            votes.iter().any(|vote| vote.height == height)
        });
    }
}

/// Returns how `bond` has ended, if `node` answers and knows of an end. This is for waiting: `None`
/// proves nothing.
pub(crate) async fn ending(node: &NodeClient, bond: &Bond) -> Option<Ending> {
    let package = bond.package();
    let reports = node.bonds(package.request.validator).await.ok()?;
    let report = reports
        .into_iter()
        .find(|report| report.outpoint == package.bond.outpoint);
    report?.ending
}

/// Asserts that `node` itself says that it has no evidence against validator `number`.
pub(crate) async fn assert_no_evidence(node: &NodeClient, number: u8) {
    assert_not_found(node.evidence(key(number).public()).await, "no evidence");
}

/// Asserts that `node` itself says that `height` is not final. The caller must show that it has had
/// its chance.
pub(crate) async fn assert_not_final(node: &NodeClient, height: ConsumerHeight) {
    assert_not_found(
        node.proof(height, Duration::ZERO).await,
        "is not final here",
    );
}

/// An unknown route has the same tag, so the message is checked too.
fn assert_not_found<T: std::fmt::Debug>(outcome: Result<T, GadgetError>, message: &str) {
    let Err(GadgetError::Refused(refusal)) = outcome else {
        panic!("expected a refusal: {outcome:?}");
    };
    assert_eq!(refusal.tag, Tag::NotFound, "{refusal}");
    assert!(refusal.message.contains(message), "{refusal}");
}
