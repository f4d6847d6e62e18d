//! The timestamping protocol with real processes.

use covenant_chain::{ChainError, Post, PostState, Poster};
use covenant_devnet::{Side, free_port};
use covenant_finality::timestamping::{Reference, Registration, Stop};
use covenant_finality::{ConsumerHeight, Ending, Registry};
use covenant_gadget::{NodeClient, NodeConfig};
use covenant_protocol::fallback::Record;
use covenant_protocol::{Bond, Height, PublicKey, TxKind};
use covenant_staker::Spend;
use serde_json::json;

use crate::rig::*;

/// Returns the validators that have stake, in the order of their keys.
async fn staked(node: &NodeClient) -> Vec<PublicKey> {
    let validators = node.status().await.unwrap().validators;
    validators
        .iter()
        .filter(|validator| validator.stake_sat > 0)
        .map(|validator| validator.key)
        .collect()
}

fn sorted_keys(numbers: &[u8]) -> Vec<PublicKey> {
    let mut keys: Vec<_> = numbers.iter().map(|&number| key(number).public()).collect();
    keys.sort();
    keys
}

/// Starts the finality node `node`, a watchtower that posts its timestamps, and validators 1 to
/// `running`.
async fn start_honest(chain: &mut Periods, running: u8) -> NodeClient {
    let node = chain.client("node", Side::Main, &[]).await;
    chain.timestamper("tower", &node).await;
    for number in 1..=running {
        chain.net.validator(number, Side::Main, &node).await;
    }
    chain.begin(&[&node]).await;
    node
}

/// Funds a bond and shows it to `node` alone, so that other nodes must find it on the consumer
/// chain.
async fn join(chain: &mut Periods, node: &NodeClient, number: u8) {
    let bond = chain.net.stake_unpublished(number, None).await;
    node.register(bond.package()).await.unwrap();
}

/// Unbonds a genesis validator.
async fn leave(chain: &Periods, number: u8) {
    let bond = &chain.bonds[usize::from(number) - 1];
    let unbond = Spend::presigned(bond, TxKind::Unbond)
        .sign(&key(number))
        .unwrap();
    chain.net.node().broadcast(&unbond).await.unwrap();
}

#[tokio::test]
async fn validators_come_and_go_over_many_periods_and_a_late_client_reaches_the_same_ledger() {
    let mut chain = Periods::open(2, false).await;
    let node = start_honest(&mut chain, 4).await;
    let planned_vbytes = chain
        .net
        .planned_vbytes("--validators 4", "compact timestamp")
        .await;
    let mut sets = vec![staked(&node).await];
    let mut last = ConsumerHeight(0);
    for period in 0..16 {
        match period {
            1 => join(&mut chain, &node, 3).await,
            3 => leave(&chain, 1).await,
            5 => join(&mut chain, &node, 4).await,
            8 => leave(&chain, 2).await,
            // A crash sends no emergency timestamps. By now the node restarts from an anchor above
            // the genesis.
            12 => {
                chain.net.crash_and_restart("node").await;
                until!(standing(&node).await.timestamped_height == last);
            }
            _ => {}
        }
        last = chain.period(&node).await;
        assert_eq!(chain.confirm_timestamp(&node, last).await, planned_vbytes);
        assert_eq!(standing(&node).await.stop, None);
        sets.push(staked(&node).await);
    }
    sets.dedup();
    assert_eq!(
        sets,
        [&[1, 2][..], &[1, 2, 3], &[2, 3], &[2, 3, 4], &[3, 4]].map(sorted_keys)
    );

    let late = chain.client("late", Side::Main, &[&node]).await;
    for height in (1..=last.0).map(ConsumerHeight) {
        assert_eq!(
            final_block(&late, height).await,
            final_block(&node, height).await
        );
    }
    assert_eq!(standing(&late).await, standing(&node).await);
    assert_eq!(staked(&late).await, sorted_keys(&[3, 4]));
    for name in ["node", "late"] {
        assert!(!chain.net.read_log(name).contains("stopped by"), "{name}");
    }
}

/// Has validators 1 to 3 finalise and timestamp a hidden branch, while all four show `client`
/// another.
///
/// Returns the height of both branches' last block, and the stop at which the client arrives.
async fn timestamp_a_hidden_branch(
    chain: &mut Periods,
    client: &NodeClient,
) -> (ConsumerHeight, Stop) {
    let hidden = chain.client("hidden", Side::Other, &[]).await;
    // The accomplice waits until the client has finalised its own branch.
    chain.timestamper("accomplice", &hidden).await;
    chain.net.stop("accomplice").await.unwrap();
    for number in 1..=4 {
        chain.net.validator(number, Side::Main, client).await;
    }
    for number in 1..=3 {
        chain.net.twin(number, &hidden).await;
    }
    chain.begin(&[client, &hidden]).await;
    chain.source.fork();
    let last = chain.produce(PERIOD - 1);
    let unseen = final_block(&hidden, last).await;
    assert_ne!(final_block(client, last).await, unseen);

    chain.net.spawn("accomplice").unwrap();
    let vbytes = chain.confirm_timestamp(&hidden, last).await;
    let flags = "--validators 4 --tree-depth 7";
    assert_eq!(
        vbytes,
        chain.net.planned_vbytes(flags, "full timestamp").await
    );
    chain.net.kill("accomplice").await.unwrap();
    chain.net.kill("hidden").await.unwrap();

    let stop = stop_of(client).await;
    let Stop::Unavailable { timestamp } = stop else {
        panic!("the client is stopped by {stop}");
    };
    assert_eq!(timestamp.height, last);
    assert_eq!(timestamp.block_hash, unseen);
    (last, stop)
}

/// Returns the genesis bonds whose validator's key `node` has found.
async fn exposed_bonds(chain: &Periods, node: &NodeClient) -> Vec<Bond> {
    let mut exposed = node.status().await.unwrap().validators;
    exposed.retain(|validator| validator.exposed_by.is_some());
    let mut bonds = chain.bonds.clone();
    bonds.retain(|bond| {
        exposed
            .iter()
            .any(|validator| validator.key == bond.package().request.validator)
    });
    bonds
}

/// The watchtower has no peers. The client's votes reach it only as emergency timestamps on
/// Bitcoin.
#[tokio::test]
async fn a_hidden_timestamped_branch_stops_the_client_and_bitcoin_alone_burns_the_cheats() {
    let mut chain = Periods::open(4, true).await;
    let client = chain.client("client", Side::Main, &[]).await;
    let tower = chain.net.gadget("tower", None, &[]).await;
    let (last, stop) = timestamp_a_hidden_branch(&mut chain, &client).await;

    // The operator learns of the stop in every way.
    let net = &chain.net;
    until!(net.status_text("client").await.contains(&stop.to_string()));
    until!(net.read_log("client").contains(&stop.to_string()));
    assert_eq!(
        net.metric("client", "stopped{rule=\"safe-stop-1\"}").await,
        Some(1)
    );
    let timestamp_block = u64::from(chain.tip().await.0 - 1);
    assert_eq!(
        net.metric("client", "stop_bitcoin_height").await,
        Some(timestamp_block)
    );
    let next = chain.source.produce();
    wait_for_votes(&client, &[1, 2, 3, 4], next).await;

    // The watchtower knows every bond and has read the hidden branch's timestamp, which alone
    // exposes nobody.
    net.wait_for_tip(&tower).await;
    assert_eq!(staked(&tower).await, sorted_keys(&[1, 2, 3, 4]));
    assert!(exposed_bonds(&chain, &tower).await.is_empty());
    until!(chain.mempool().await.len() == 2);
    chain.net.mine(1).await;
    // Each timestamp has three of the four validators, so the two share at least two.
    until!(exposed_bonds(&chain, &tower).await.len() >= 2);
    let caught = exposed_bonds(&chain, &tower).await;
    for bond in &caught {
        let slash = bond.contract().transaction(TxKind::Slash).compute_txid();
        until!(chain.mempool().await.contains(&slash));
    }
    chain.net.mine(1).await;
    for bond in &caught {
        until!(ending(&tower, bond).await == Some(Ending::Slashed));
    }
    assert_no_evidence(&tower, 4).await;
    assert!(chain.net.is_untouched(&chain.bonds[3]).await);

    // The next block has every vote, and is not final all the same.
    chain.settled_standing("client", &client).await;
    assert_eq!(client.status().await.unwrap().latest.unwrap().height, last);
    assert_not_final(&client, next).await;
}

/// Stops the node three times, and asserts that only the first shutdown pays for emergency
/// timestamps.
async fn check_clean_shutdowns(chain: &mut Periods, node: &NodeClient) {
    let last = chain.produce(3);
    final_block(node, last).await;
    chain.net.stop("node").await.unwrap();
    assert_eq!(chain.mempool().await.len(), 1);

    // The record is in the mempool at the second shutdown, and in a block at the third.
    for (in_mempool, blocks) in [(1, 4), (0, 0)] {
        chain.net.spawn("node").unwrap();
        standing(node).await;
        chain.net.stop("node").await.unwrap();
        assert_eq!(chain.mempool().await.len(), in_mempool);
        chain.net.mine(blocks).await;
    }
    chain.net.spawn("node").unwrap();
    until!(standing(node).await.timestamped_height == last);
}

#[tokio::test]
async fn a_clean_shutdown_pays_for_its_timestamps_once_and_a_period_without_one_stops_the_client() {
    let mut chain = Periods::open(2, false).await;
    let node = start_honest(&mut chain, 2).await;
    check_clean_shutdowns(&mut chain, &node).await;

    // The period never ends, so no timestamp comes. The client stops once the deadline's block is
    // confirmed.
    let last = chain.source.produce();
    let deadline = standing(&node).await.deadline;
    final_block(&node, last).await;
    let left = deadline.since(chain.tip().await);
    until!(chain.net.metric("node", "timestamp_deadline_blocks").await == Some(left.into()));
    chain.net.mine(left + 1).await;
    assert_eq!(chain.settled_standing("node", &node).await.stop, None);
    chain.net.mine(1).await;
    let stop = stop_of(&node).await;
    assert!(
        matches!(stop, Stop::Overdue { deadline: missed, .. } if missed == deadline),
        "{stop}"
    );
    until!(chain.mempool().await.len() == 1);

    // The next block has every vote, and is not final all the same.
    let next = chain.source.produce();
    wait_for_votes(&node, &[1, 2], next).await;
    assert_eq!(chain.settled_standing("node", &node).await.stop, Some(stop));
    assert_not_final(&node, next).await;

    // What is on Bitcoin is not paid for again, though the node comes back without its CometBFT
    // node.
    chain.net.mine(8).await;
    chain.net.wait_for_tip(&node).await;
    chain.net.stop("node").await.unwrap();
    let nowhere = format!("http://{}", free_port().unwrap());
    chain.net.edit(
        "net/node/finality.toml",
        &chain.source.url(Side::Main),
        &nowhere,
    );
    chain.net.spawn("node").unwrap();
    stop_of(&node).await;
    // A clean shutdown sends all that the node has queued.
    chain.net.stop("node").await.unwrap();
    assert!(chain.mempool().await.is_empty());
}

#[tokio::test]
async fn validators_pass_over_junk_and_a_minoritys_reference_and_wait_for_one_that_a_third_has_made()
 {
    let mut chain = Periods::open(3, false).await;
    let node = start_honest(&mut chain, 3).await;
    let chain_id = chain.net.consumer().chain_id;
    let unconfirmed = chain.net.node().info().await.unwrap().tip;
    let reference = |number, after| {
        Reference::new(&chain_id, &key(number), unconfirmed, ConsumerHeight(after)).transaction()
    };
    // One validator refers to the block twice, and so do two keys without stake.
    for tx in [
        reference(1, 0),
        reference(1, 1),
        reference(8, 0),
        reference(9, 0),
        b"covenant/v1/bitcoin=AAAA".into(),
        b"covenant/v1/bond=e30".into(),
    ] {
        chain.submit(tx).await;
    }
    final_block(&node, chain.source.produce()).await;
    let settled = chain.settled_standing("node", &node).await;
    assert!(settled.reference_height < unconfirmed.height);

    // Two of three are more than a third, so the validators vote only once Bitcoin confirms that
    // block.
    chain.submit(reference(1, 2)).await;
    chain.submit(reference(2, 2)).await;
    let height = chain.source.produce();
    let status = until_some!({
        let status = chain.net.validator_status(3).await;
        let is_waiting = status["problems"]
            .to_string()
            .contains("reference-unconfirmed");
        is_waiting.then_some(status)
    });
    assert_eq!(status["voted_height"], height.0 - 1);
    assert!(
        node.votes(key(3).public(), height)
            .await
            .unwrap()
            .is_empty()
    );
    chain.net.mine(1).await;
    final_block(&node, height).await;
    until!(standing(&node).await.reference_height == unconfirmed.height);
}

#[tokio::test]
async fn a_committee_whose_bonds_unbond_sooner_than_k_u_is_refused() {
    let chain = Periods::open(1, false).await;
    let net = &chain.net;
    let package = format!("net/packages/{}.json", chain.bonds[0].package().id);
    let create = |inclusion_blocks: u32| {
        format!(
            "consumer create --chain-id c-1 --genesis-height 500 --bond {package} --period-blocks 4 --inclusion-blocks {inclusion_blocks}"
        )
    };
    net.run(&create(6)).await.fails(
        1,
        "unbond in 30 blocks, and this chain's timestamps need 34",
    );
    net.run(&create(2)).await.fails(1, "above confirmations");
    let made = net.json(&create(5)).await;
    assert_eq!(made, net.json("consumer show consumer.toml").await);
    let genesis_bonds = net.consumer().timestamps.unwrap().genesis_bonds;
    assert_eq!(made["timestamps"]["bond"], json!(genesis_bonds));

    // A file that was edited by hand is refused too.
    net.run("finality init --dir fin --consumer consumer.toml")
        .await
        .ok();
    net.edit("consumer.toml", "period_blocks = 4", "period_blocks = 5");
    net.run("finality run --config fin/finality.toml")
        .await
        .fails(1, "timestamps need 32");
    net.run("finality init --dir other --consumer consumer.toml")
        .await
        .fails(1, "timestamps need 32");
}

#[tokio::test]
async fn a_record_that_pieces_cannot_carry_in_time_is_not_paid_for() {
    let mut chain = Periods::open(4, false).await;
    let node = start_honest(&mut chain, 4).await;
    chain.net.edit(
        "net/node/finality.toml",
        "carrier = \"auto\"",
        "carrier = \"pieces\"",
    );
    chain.net.restart("node").await;
    final_block(&node, chain.produce(1)).await;
    // The emergency timestamp takes 14 pieces, which fit the three blocks that k_f leaves.
    chain.net.stop("node").await.unwrap();
    assert_eq!(chain.mempool().await.len(), 14);
    chain.net.mine(1).await;

    // With the same wallet and settings, 41 pieces do not fit two blocks.
    let net = &chain.net;
    let config = NodeConfig::read(&net.process("node").config).unwrap();
    let registry = Registry::new(net.consumer().into());
    let wallet = net.seed("node").identity().into();
    let index = net.path("index.sqlite");
    let (mut follower, mut poster) = Poster::with_follower(
        net.node().clone(),
        registry,
        &index,
        wallet,
        &config.bitcoin,
    )
    .await
    .unwrap();
    follower.sync(|_, _| ()).await.unwrap();
    let deadline = chain.tip().await.plus(2u32);
    poster.add(Post::new(
        Record::consumer(vec![0; 76 * 40]),
        deadline,
        None,
    ));
    let state = poster.drive(&follower).await.unwrap().remove(0).state;
    assert!(
        matches!(
            state,
            PostState::Stuck(ChainError::TooLong { pieces: 41, .. })
        ),
        "{state:?}"
    );
    assert!(chain.mempool().await.is_empty());
}

/// Funds a bond that no node is shown, and returns its true registration.
async fn fund_registration(chain: &mut Periods, number: u8) -> Registration {
    let bond = chain.net.stake_unpublished(number, None).await;
    Registration {
        package: bond.package().clone(),
        funded: chain.tip().await,
        after: Height(0),
    }
}

#[tokio::test]
async fn a_registration_counts_with_its_true_funding_block_and_among_a_blocks_first_eight() {
    let mut chain = Periods::open(1, false).await;
    let mut wrong_block = fund_registration(&mut chain, 2).await;
    wrong_block.funded = wrong_block.funded.minus(1u32);
    let mut forged = fund_registration(&mut chain, 3).await;
    forged.package.request.unbonding_blocks += 1;
    let eighth = fund_registration(&mut chain, 4).await;
    let ninth = fund_registration(&mut chain, 5).await;
    let node = start_honest(&mut chain, 1).await;

    // `after` makes six different transactions of one registration.
    for after in 0..6 {
        wrong_block.after = Height(after);
        chain.submit(wrong_block.transaction()).await;
    }
    for registration in [forged, eighth, ninth] {
        chain.submit(registration.transaction()).await;
    }
    chain.period(&node).await;
    until!(standing(&node).await.period.0 == 1);
    assert_eq!(staked(&node).await, sorted_keys(&[1, 4]));
}
