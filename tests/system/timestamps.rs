//! The timestamping protocol with real processes.

use covenant_chain::{ChainError, Post, PostState, Poster};
use covenant_devnet::Side;
use covenant_finality::timestamping::{Reference, Registration, Stop};
use covenant_finality::{ConsumerHeight, Ending};
use covenant_gadget::NodeClient;
use covenant_protocol::fallback::Record;
use covenant_protocol::{BlockRef, Height, PublicKey, TxKind};
use covenant_staker::Spend;
use serde_json::json;

use crate::rig::*;

async fn staked(node: &NodeClient) -> Vec<PublicKey> {
    node.status()
        .await
        .unwrap()
        .validators
        .iter()
        .filter(|one| one.stake_sat > 0)
        .map(|one| one.key)
        .collect()
}

fn sorted(numbers: &[u8]) -> Vec<PublicKey> {
    let mut keys: Vec<_> = numbers.iter().map(|&number| key(number).public()).collect();
    keys.sort();
    keys
}

/// One finality node, a timestamper, and validators 1 to `running`.
async fn honest(chain: &mut Periods, running: u8) -> NodeClient {
    let node = chain.client("node", Side::Main, &[]).await;
    chain.timestamper("tower", &node).await;
    for number in 1..=running {
        chain.net.validator(number, Side::Main, &node).await;
    }
    chain.begin(&[&node]).await;
    node
}

#[tokio::test]
async fn validators_come_and_go_over_many_periods_and_a_late_client_reaches_the_same_ledger() {
    let mut chain = Periods::open(2, false).await;
    let node = honest(&mut chain, 4).await;
    let mut sets = vec![staked(&node).await];
    let mut last = ConsumerHeight(0);
    for period in 0..16 {
        match period {
            // Only this node is given their packages, so the late one must find them on the consumer chain.
            1 | 5 => {
                let bond = chain.net.stake_unpublished(3 + period / 5, None).await;
                node.register(bond.package()).await.unwrap();
            }
            3 | 8 => {
                let number = 1 + period / 8;
                let unbond =
                    Spend::presigned(&chain.bonds[usize::from(number) - 1], TxKind::Unbond)
                        .sign(&key(number));
                chain.net.node().broadcast(&unbond.unwrap()).await.unwrap();
            }
            // A crash, in which it says no farewell. By now it begins from an anchor that is not the genesis.
            12 => {
                chain.net.kill("node").await.unwrap();
                chain.net.spawn("node").unwrap();
                until!(standing(&node).await.timestamped_height == last);
            }
            _ => {}
        }
        last = chain.period(&node).await;
        let vbytes = chain.confirm_timestamp(&node, last).await;
        assert_eq!(
            vbytes,
            chain
                .net
                .planned_vbytes("--validators 4", "compact timestamp")
                .await
        );
        assert_eq!(standing(&node).await.stop, None);
        sets.push(staked(&node).await);
    }
    sets.dedup();
    assert_eq!(
        sets,
        [&[1, 2][..], &[1, 2, 3], &[2, 3], &[2, 3, 4], &[3, 4]].map(sorted)
    );

    let late = chain.client("late", Side::Main, &[&node]).await;
    for height in (1..=last.0).map(ConsumerHeight) {
        assert_eq!(
            final_block(&late, height).await,
            final_block(&node, height).await
        );
    }
    assert_eq!(
        (standing(&late).await, staked(&late).await),
        (standing(&node).await, sorted(&[3, 4]))
    );
    for name in ["node", "late"] {
        assert!(
            !std::fs::read_to_string(&chain.net.process(name).log)
                .unwrap()
                .contains("stopped by"),
            "{name}"
        );
    }
}

/// Validators 1 to 3 finalise a hidden branch and timestamp it, and show a client another. The watchtower hears from
/// nobody, and the client's votes for the other branch reach it through Bitcoin alone.
#[tokio::test]
async fn a_hidden_timestamped_branch_stops_the_client_and_bitcoin_alone_burns_the_cheats() {
    let mut chain = Periods::open(4, true).await;
    let client = chain.client("client", Side::Main, &[]).await;
    let hidden = chain.client("hidden", Side::Other, &[]).await;
    chain.timestamper("accomplice", &hidden).await;
    chain.net.stop("accomplice").await.unwrap();
    let tower = chain.net.gadget("tower", None, &[]).await;
    for number in 1..=4 {
        chain.net.validator(number, Side::Main, &client).await;
    }
    for number in 1..=3 {
        chain
            .net
            .add_twin(&format!("twin{number}"), &key(number), &hidden)
            .await
            .unwrap();
    }
    chain.begin(&[&client, &hidden]).await;
    chain.source.fork();
    let last = chain.produce(PERIOD - 1);
    let unseen = final_block(&hidden, last).await;
    assert_ne!(final_block(&client, last).await, unseen);

    chain.net.spawn("accomplice").unwrap();
    let vbytes = chain.confirm_timestamp(&hidden, last).await;
    assert_eq!(
        vbytes,
        chain
            .net
            .planned_vbytes("--validators 4 --tree-depth 7", "full timestamp")
            .await
    );
    chain.net.kill("accomplice").await.unwrap();
    chain.net.kill("hidden").await.unwrap();
    let stop = stop_of(&client).await;
    assert!(
        matches!(stop, Stop::Unavailable { timestamp } if (timestamp.height, timestamp.block_hash) == (last, unseen))
    );

    let status = || async {
        chain
            .net
            .run("finality status --config net/client/finality.toml")
            .await
            .ok()
            .out
    };
    until!(status().await.contains(&stop.to_string()));
    assert_eq!(
        chain
            .net
            .metric("client", "stopped{rule=\"safe-stop-1\"}")
            .await,
        Some(1)
    );
    assert_eq!(
        chain.net.metric("client", "stop_bitcoin_height").await,
        Some(u64::from(chain.tip().await.0 - 1))
    );
    until!(
        std::fs::read_to_string(&chain.net.process("client").log)
            .unwrap()
            .contains(&stop.to_string())
    );
    let next = chain.source.produce();
    until!(
        !client
            .votes(key(4).public(), next)
            .await
            .unwrap()
            .is_empty()
    );

    assert!(
        tower
            .status()
            .await
            .unwrap()
            .validators
            .iter()
            .all(|one| one.exposed_by.is_none())
    );
    until!(chain.mempool().await.len() == 2);
    chain.net.mine(1).await;
    // Each timestamp has three of the four, so they share at least two.
    let caught = async || {
        let validators = tower.status().await.unwrap().validators;
        chain
            .bonds
            .iter()
            .filter(|bond| {
                validators.iter().any(|one| {
                    one.key == bond.package().request.validator && one.exposed_by.is_some()
                })
            })
            .cloned()
            .collect::<Vec<_>>()
    };
    until!(caught().await.len() >= 2);
    let caught = caught().await;
    for bond in &caught {
        until!(
            chain
                .mempool()
                .await
                .contains(&bond.contract().transaction(TxKind::Slash).compute_txid())
        );
    }
    chain.net.mine(1).await;
    for bond in &caught {
        until!(ending(&tower, bond).await == Some(Ending::Slashed));
    }
    assert!(
        chain
            .net
            .node()
            .utxo(chain.bonds[3].package().bond.outpoint, true)
            .await
            .unwrap()
            .is_some()
    );
    assert_eq!(client.status().await.unwrap().latest.unwrap().height, last);
}

#[tokio::test]
async fn a_clean_shutdown_pays_for_its_timestamps_once_and_a_period_without_one_stops_the_client() {
    let mut chain = Periods::open(2, false).await;
    let node = honest(&mut chain, 2).await;
    let last = chain.produce(3);
    final_block(&node, last).await;
    for restart in 0..3 {
        chain.net.stop("node").await.unwrap();
        assert_eq!(
            chain.mempool().await.len(),
            usize::from(restart < 2),
            "{restart}"
        );
        chain.net.mine(if restart == 1 { 4 } else { 0 }).await;
        chain.net.spawn("node").unwrap();
        until!(
            node.status()
                .await
                .is_ok_and(|status| status.timestamps.is_some())
        );
    }
    until!(standing(&node).await.timestamped_height == last);

    let last = chain.source.produce();
    let deadline = standing(&node).await.deadline;
    final_block(&node, last).await;
    let left = deadline.next().since(chain.tip().await);
    until!(
        chain.net.metric("node", "timestamp_deadline_blocks").await == Some(u64::from(left - 1))
    );
    chain.net.mine(left).await;
    chain.net.wait_for_tip(&node).await;
    assert_eq!(standing(&node).await.stop, None);
    chain.net.mine(1).await;
    assert!(
        matches!(stop_of(&node).await, Stop::Overdue { deadline: missed, .. } if missed == deadline)
    );
    until!(chain.mempool().await.len() == 1);
    let next = chain.source.produce();
    until!(
        !node.votes(key(1).public(), next).await.unwrap().is_empty()
            && !node.votes(key(2).public(), next).await.unwrap().is_empty()
    );
    assert!(
        node.proof(next, std::time::Duration::from_millis(500))
            .await
            .is_err()
    );

    // What is on Bitcoin is not paid for again, though the node comes back without its blocks.
    chain.net.mine(8).await;
    chain.net.wait_for_tip(&node).await;
    chain.net.stop("node").await.unwrap();
    chain.net.edit(
        "net/node/finality.toml",
        &chain.source.url(Side::Main),
        &format!("http://{}", covenant_devnet::free_port().unwrap()),
    );
    chain.net.spawn("node").unwrap();
    stop_of(&node).await;
    chain.net.stop("node").await.unwrap();
    assert!(chain.mempool().await.is_empty());
}

#[tokio::test]
async fn validators_pass_over_junk_and_a_minoritys_reference_and_wait_for_one_that_a_third_has_made()
 {
    let mut chain = Periods::open(3, false).await;
    let node = honest(&mut chain, 3).await;
    let consumer = chain.net.consumer();
    let unconfirmed: BlockRef = chain.net.node().info().await.unwrap().tip;
    let refer = |number, after| {
        Reference::new(
            &consumer.chain_id,
            &key(number),
            unconfirmed,
            ConsumerHeight(after),
        )
        .transaction()
    };
    for tx in [
        refer(1, 0),
        refer(1, 1),
        refer(8, 0),
        refer(9, 0),
        b"covenant/v1/bitcoin=AAAA".into(),
        b"covenant/v1/bond=e30".into(),
    ] {
        chain.submit(tx).await;
    }
    final_block(&node, chain.source.produce()).await;
    assert!(standing(&node).await.reference_height < unconfirmed.height);

    chain.submit(refer(1, 2)).await;
    chain.submit(refer(2, 2)).await;
    let height = chain.source.produce();
    until!(
        chain.net.validator_status(3).await["problems"]
            .to_string()
            .contains("reference-unconfirmed")
    );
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
    let (net, package) = (
        &chain.net,
        format!("net/packages/{}.json", chain.bonds[0].package().id),
    );
    let create = format!(
        "consumer create --chain-id c-1 --genesis-height 500 --bond {package} --period-blocks 4 --inclusion-blocks"
    );
    net.run(&format!("{create} 6")).await.fails(
        1,
        "unbond in 30 blocks, and this chain's timestamps need 34",
    );
    net.run(&format!("{create} 2"))
        .await
        .fails(1, "above confirmations");
    let made = net.json(&format!("{create} 5")).await;
    assert_eq!(made, net.json("consumer show consumer.toml").await);
    assert_eq!(
        made["timestamps"]["bond"],
        json!(net.consumer().timestamps.unwrap().genesis_bonds)
    );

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
    let node = honest(&mut chain, 4).await;
    chain.net.edit(
        "net/node/finality.toml",
        "carrier = \"auto\"",
        "carrier = \"pieces\"",
    );
    chain.net.restart("node").await;
    final_block(&node, chain.produce(1)).await;
    // 14 pieces, in the three blocks that k_f leaves.
    chain.net.stop("node").await.unwrap();
    assert_eq!(chain.mempool().await.len(), 14);
    chain.net.mine(1).await;

    let tip = chain.tip().await;
    let bitcoin = covenant_gadget::NodeConfig::read(&chain.net.process("node").config)
        .unwrap()
        .bitcoin;
    let registry = covenant_finality::Registry::new(chain.net.consumer().into());
    let wallet = chain.net.seed("node").identity().into();
    let index = chain.net.path("index.sqlite");
    let (mut follower, mut poster) =
        Poster::with_follower(chain.net.node().clone(), registry, &index, wallet, &bitcoin)
            .await
            .unwrap();
    follower.sync(|_, _| ()).await.unwrap();
    poster.add(Post::new(
        Record::consumer(vec![0; 76 * 40]),
        tip.plus(2u32),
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

#[tokio::test]
async fn a_registration_counts_with_its_true_funding_block_and_among_a_blocks_first_eight() {
    let mut chain = Periods::open(1, false).await;
    let mut bonds = Vec::new();
    for number in 2..=5 {
        bonds.push((
            chain.net.stake_unpublished(number, None).await,
            chain.tip().await,
        ));
    }
    let node = honest(&mut chain, 1).await;
    let register = |index: usize, early: u32, after| {
        let (bond, funded) = &bonds[index];
        Registration {
            package: bond.package().clone(),
            funded: funded.minus(early),
            after: Height(after),
        }
    };
    let mut forged = register(1, 0, 0);
    forged.package.request.unbonding_blocks += 1;
    let wrong_block = (0..6).map(|after| register(0, 1, after));
    for registration in wrong_block.chain([forged, register(2, 0, 0), register(3, 0, 0)]) {
        chain.submit(registration.transaction()).await;
    }
    chain.period(&node).await;
    until!(standing(&node).await.period.0 == 1);
    assert_eq!(staked(&node).await, sorted(&[1, 4]));
}
