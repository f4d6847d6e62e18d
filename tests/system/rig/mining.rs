//! Reading and steering a net's Bitcoin chain: blocks, reorgs, records, challenges and roll calls.

use std::sync::Arc;

use bitcoin::{Address, Amount, Network, OutPoint, TxOut, Txid};
use covenant_protocol::fallback::{Carrier, Ledger, Record};
use covenant_protocol::{Bond, Height, MemberIndex, Request};
use serde_json::{Value, json};

use super::Net;

/// Returns a fresh address for a coinbase, so that a block never repeats one that was undone.
fn miner_address() -> Address {
    let (key, _) = covenant_devnet::new_key();
    key.public().wallet_address(Network::Regtest)
}

impl Net {
    pub(crate) async fn rpc(&self, method: &'static str, params: Value) -> Value {
        self.node().call(method, params).await.unwrap()
    }

    pub(crate) async fn tip(&self) -> Height {
        self.node().info().await.unwrap().tip.height
    }

    pub(crate) async fn mempool(&self) -> Vec<Txid> {
        self.node().call("getrawmempool", json!([])).await.unwrap()
    }

    /// Says whether a bond's coin is there, with no spend of it in a block or in the mempool.
    pub(crate) async fn is_untouched(&self, bond: &Bond) -> bool {
        let outpoint = bond.package().bond.outpoint;
        self.node().utxo(outpoint, true).await.unwrap().is_some()
    }

    /// Returns the confirmed balance of an address.
    pub(crate) async fn balance_sat(&self, address: &Address) -> u64 {
        let coins = self.node().scan(&[address.script_pubkey()]).await.unwrap();
        coins.iter().map(|coin| coin.output.value.to_sat()).sum()
    }

    /// Returns the mempool's spend of `coin` with the child on its anchor, and the sat/vB that both
    /// pay together.
    pub(crate) async fn waiting_spend(&self, coin: OutPoint) -> Option<(Vec<Txid>, u64)> {
        let parent = self.node().spender(coin).await.unwrap()?;
        let child = self.node().spender(OutPoint::new(parent, 1)).await.unwrap();
        let mut txids = vec![parent];
        txids.extend(child);
        let mut fee_sat = 0;
        let mut vbytes = 0;
        for &txid in &txids {
            let (tx, fee) = self.node().mempool_transaction(txid).await.unwrap()?;
            fee_sat += fee.to_sat();
            vbytes += tx.vsize() as u64;
        }
        Some((txids, fee_sat / vbytes))
    }

    pub(crate) async fn mine(&mut self, blocks: u32) {
        self.faucet().mine(blocks).await.unwrap();
    }

    /// Mines blocks that leave the mempool alone.
    pub(crate) async fn mine_empty(&self, blocks: u32) {
        for _ in 0..blocks {
            self.rpc("generateblock", json!([miner_address(), []]))
                .await;
        }
    }

    /// Mines a block as if the mempool were full: of the spends of `coins`, it takes those that pay
    /// `sat_per_vbyte`.
    pub(crate) async fn mine_paying(&self, coins: &[OutPoint], sat_per_vbyte: u64) {
        let mut txids = Vec::new();
        for &coin in coins {
            if let Some((spends, paid)) = self.waiting_spend(coin).await
                && paid >= sat_per_vbyte
            {
                txids.extend(spends);
            }
        }
        // This fails if a transaction was replaced meanwhile, which is as if no block was found.
        let params = json!([miner_address(), txids]);
        _ = self.node().call::<Value>("generateblock", params).await;
    }

    /// Undoes the blocks from `height` on, as a reorg would.
    pub(crate) async fn undo_from(&self, height: Height) {
        let hash = self.node().block_hash(height).await.unwrap();
        self.rpc("invalidateblock", json!([hash])).await;
    }

    /// Returns the committee's ledger at the tip.
    pub(crate) async fn ledger(&mut self) -> Arc<Ledger> {
        Arc::clone(self.director.sync().await.unwrap().ledger())
    }

    /// Sends a record in one `OP_RETURN` after `outputs`, at the faucet's cost.
    pub(crate) async fn post(&mut self, record: &Record, mut outputs: Vec<TxOut>) -> Txid {
        outputs.push(TxOut {
            value: Amount::ZERO,
            script_pubkey: Carrier::Whole.scripts(record).remove(0),
        });
        self.faucet().pay(outputs).await.unwrap()
    }

    /// Posts and mines a stranger's valid challenge.
    pub(crate) async fn challenge(&mut self, request: &Request) -> Txid {
        let (record, stipends, _) = self.ledger().await.draft_challenge(request).unwrap();
        self.post(&record, stipends).await;
        self.mine_challenge().await
    }

    /// Waits until someone has posted a challenge, and mines it.
    pub(crate) async fn mine_challenge(&mut self) -> Txid {
        self.director.mine_challenge().await.unwrap()
    }

    /// Mines up to `height`. Before each block it waits for what `members` owe in any open
    /// challenge.
    pub(crate) async fn mine_to(
        &mut self,
        challenge: Txid,
        members: &[MemberIndex],
        height: Height,
    ) {
        self.director
            .mine_until(challenge, members, |_, ledger| ledger.height() >= height)
            .await
            .unwrap();
    }

    pub(crate) async fn mine_to_commit_end(&mut self, challenge: Txid, members: &[MemberIndex]) {
        let height = self.ledger().await.challenge(challenge).unwrap().commit_end;
        self.mine_to(challenge, members, height).await;
    }

    pub(crate) async fn mine_to_sign_window(&mut self, challenge: Txid, members: &[MemberIndex]) {
        let height = self.ledger().await.challenge(challenge).unwrap().sign_start;
        self.mine_to(challenge, members, height).await;
    }

    /// Mines until a challenge's verdict is confirmed, waiting for what `members` owe.
    pub(crate) async fn mine_verdict(&mut self, challenge: Txid, members: &[MemberIndex]) {
        self.director
            .mine_verdict(challenge, members)
            .await
            .unwrap();
    }

    /// Posts and mines a stranger's roll call of `members`.
    pub(crate) async fn roll_call(&mut self, members: &[MemberIndex]) -> Txid {
        let (record, pay, _) = self.ledger().await.draft_roll_call(members).unwrap();
        self.post(&record, pay).await;
        self.mine_roll_call().await
    }

    /// Waits until someone has posted a roll call, and mines it.
    pub(crate) async fn mine_roll_call(&mut self) -> Txid {
        self.director.mine_roll_call().await.unwrap()
    }

    /// Mines until a roll call's end is confirmed, once `members` have answered it.
    pub(crate) async fn mine_roll_call_verdict(&mut self, call: Txid, members: &[MemberIndex]) {
        self.director
            .mine_roll_call_verdict(call, members)
            .await
            .unwrap();
    }

    /// Returns what `covenant audit` says of each member in a challenge.
    pub(crate) async fn verdicts(&self, txid: Txid) -> Vec<Value> {
        let audit = self.json("audit").await;
        let challenges = audit["challenges"].as_array().unwrap();
        let challenge = challenges
            .iter()
            .find(|challenge| challenge["txid"] == json!(txid));
        let members = challenge.unwrap()["members"].as_array().unwrap();
        members
            .iter()
            .map(|member| member["verdict"].clone())
            .collect()
    }
}
