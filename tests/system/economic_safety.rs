//! The paper's theorem: if two conflicting blocks are final, more than a third of the stake is burned.
//! Of four equal validators, 1 and 2 vote on both sides of a fork, 3 on one and 4 on the other.

use std::sync::Arc;

use bitcoin::{Amount, FeeRate};
use covenant_devnet::{BlockSource, Side};
use covenant_finality::Ending;
use covenant_gadget::NodeClient;
use covenant_protocol::{Bond, Stage, TxKind};
use covenant_staker::{FeeSource, Spend, bump};
use serde_json::json;

use crate::rig::*;

struct Attack {
    net: Net,
    source: Arc<BlockSource>,
    bonds: Vec<Bond>,
    clients: [NodeClient; 2],
    tower: NodeClient,
    stake_sat: u64,
}

impl Attack {
    /// With `delegated`, the cheats' stake is delegations from keys of their own.
    async fn prepare(delegated: bool) -> Self {
        let (mut net, source) = Net::with_consumer().await;
        let mut bonds = Vec::new();
        for number in 1..=4 {
            bonds.push(
                net.stake(number, (delegated && number <= 2).then_some(10 + number))
                    .await,
            );
        }
        let main = net.gadget("main", Some(Side::Main), &[]).await;
        let other = net.gadget("other", Some(Side::Other), &[]).await;
        let tower = net.gadget("tower", None, &[&main, &other]).await;
        for number in 1..=3 {
            net.validator(number, Side::Main, &main).await;
        }
        net.validator(4, Side::Other, &other).await;
        for number in 1..=2 {
            net.add_twin(&format!("twin{number}"), &key(number), &other)
                .await
                .unwrap();
        }
        net.confirm_roots().await.unwrap();
        let height = source.produce();
        assert_eq!(
            final_block(&main, height).await,
            final_block(&other, height).await
        );
        let stake_sat = main.status().await.unwrap().stake_sat;
        assert_eq!(
            stake_sat,
            bonds
                .iter()
                .map(|bond| bond.contract().burn().to_sat())
                .sum::<u64>()
        );
        Self {
            net,
            source,
            bonds,
            clients: [main, other],
            tower,
            stake_sat,
        }
    }

    async fn finalise_two_blocks(&self) {
        self.source.fork();
        let [main, other] = &self.clients;
        let height = self.source.produce();
        assert_ne!(
            final_block(main, height).await,
            final_block(other, height).await
        );
    }

    fn unbond(&self, cheat: u8) -> bitcoin::Transaction {
        Spend::presigned(&self.bonds[usize::from(cheat) - 1], TxKind::Unbond)
            .sign(&key(cheat))
            .unwrap()
    }

    async fn wait_for_slashes(&self, kind: TxKind) {
        for bond in &self.bonds[..2] {
            let txid = bond.contract().transaction(kind).compute_txid();
            until!(self.net.node().in_mempool(txid).await.unwrap());
        }
    }

    /// What is burned is read from the node's blocks, not from the product.
    async fn assert_the_cheats_alone_are_burned(&self) {
        let node = self.net.node();
        let mut burned = 0;
        for height in
            self.net.committee().terms().start_height.0..=node.info().await.unwrap().tip.height.0
        {
            let hash = self.net.rpc("getblockhash", json!([height])).await;
            let hex = self.net.rpc("getblock", json!([hash, 0])).await;
            let block: bitcoin::Block =
                bitcoin::consensus::encode::deserialize_hex(hex.as_str().unwrap()).unwrap();
            let outputs = block.txdata.iter().flat_map(|tx| &tx.output);
            burned += outputs
                .filter(|output| output.script_pubkey.is_op_return())
                .map(|output| output.value.to_sat())
                .sum::<u64>();
        }
        assert!(
            3 * burned > self.stake_sat,
            "{burned} of {}",
            self.stake_sat
        );
        for bond in &self.bonds[..2] {
            until!(ending(&self.tower, bond).await == Some(Ending::Slashed));
        }
        for bond in &self.bonds[2..] {
            assert!(
                node.utxo(bond.package().bond.outpoint, true)
                    .await
                    .unwrap()
                    .is_some()
            );
            assert!(
                self.tower
                    .evidence(bond.package().request.validator)
                    .await
                    .is_err()
            );
        }
    }
}

#[tokio::test]
async fn two_final_blocks_burn_more_than_a_third_across_a_restart_and_a_reorganisation() {
    let mut attack = Attack::prepare(false).await;
    attack.finalise_two_blocks().await;
    attack.wait_for_slashes(TxKind::Slash).await;
    attack.net.mine(1).await;
    attack.assert_the_cheats_alone_are_burned().await;

    // The slashes come back to a mempool that now asks for more.
    attack.net.kill("tower").await.unwrap();
    attack
        .net
        .undo_from(attack.net.node().info().await.unwrap().tip.height)
        .await;
    attack.net.mine_empty(12).await;
    attack.net.spawn("tower").unwrap();
    let coins: Vec<_> = attack.bonds[..2]
        .iter()
        .map(|bond| bond.package().bond.outpoint)
        .collect();
    for &coin in &coins {
        until!(
            attack
                .net
                .waiting_spend(coin)
                .await
                .is_some_and(|(_, rate)| rate == 100)
        );
    }
    attack.net.mine_paying(&coins, 100).await;
    attack.assert_the_cheats_alone_are_burned().await;

    let [main, other] = attack.clients.clone();
    let witness = attack
        .net
        .gadget("witness", Some(Side::Main), &[&main, &other])
        .await;
    until!(
        witness
            .status()
            .await
            .unwrap()
            .validators
            .iter()
            .filter(|one| one.exposed_by.is_some())
            .count()
            == 2
    );
}

#[tokio::test]
async fn cheats_that_unbond_first_are_burned_in_their_unbonding() {
    let mut attack = Attack::prepare(false).await;
    // The last moment at which their votes still count: the unbonds are mined before a watchtower can act.
    attack.net.stop("tower").await.unwrap();
    for cheat in 1..=2 {
        attack
            .net
            .node()
            .broadcast(&attack.unbond(cheat))
            .await
            .unwrap();
    }
    attack.finalise_two_blocks().await;
    attack.net.mine(1).await;
    attack.net.spawn("tower").unwrap();
    attack.wait_for_slashes(TxKind::SlashUnbonding).await;
    attack.net.mine(1).await;
    attack.assert_the_cheats_alone_are_burned().await;
}

#[tokio::test]
async fn a_cheap_unbond_parked_in_a_full_mempool_is_outbid() {
    let mut attack = Attack::prepare(false).await;
    // One parks it bare, and one with a child that pays just too little.
    let net = &mut attack.net;
    let wallet = Arc::new(key(12));
    let coin = net
        .faucet()
        .pay_to(wallet.public().wallet_script(), Amount::ONE_BTC)
        .await
        .unwrap();
    net.mine(1).await;
    let net = &attack.net;
    let source = FeeSource::Coins(wallet, vec![coin]);
    net.node().broadcast(&attack.unbond(1)).await.unwrap();
    let rate = FeeRate::from_sat_per_vb(50).unwrap();
    bump(
        &attack.bonds[1],
        &attack.unbond(2),
        &source,
        rate,
        net.node(),
    )
    .await
    .unwrap();

    attack.finalise_two_blocks().await;
    attack.wait_for_slashes(TxKind::Slash).await;
    let coins: Vec<_> = attack.bonds[..2]
        .iter()
        .map(|bond| bond.contract().outpoint(Stage::Bond))
        .collect();
    let began = net.node().info().await.unwrap().tip.height;
    for &coin in &coins {
        until!({
            net.wait_for_tip(&attack.tower).await;

            let bid = net.waiting_spend(coin).await.map(|(_, rate)| rate);
            let tip = net.node().info().await.unwrap().tip.height;
            // Miners find a block for each round of bidding, until the watchtower is at its deadline.
            if tip.since(began) < 10 || bid >= Some(60) {
                net.mine_paying(&coins, 60).await;
            }
            net.node().utxo(coin, false).await.unwrap().is_none()
        });
    }
    assert!(net.node().info().await.unwrap().tip.height.since(began) <= 12);
    attack.assert_the_cheats_alone_are_burned().await;
}

#[tokio::test]
async fn cheats_that_delegate_to_themselves_lose_what_they_weighed() {
    let mut attack = Attack::prepare(true).await;
    attack.finalise_two_blocks().await;
    attack.wait_for_slashes(TxKind::Slash).await;
    attack.net.mine(1).await;
    attack.assert_the_cheats_alone_are_burned().await;
}
