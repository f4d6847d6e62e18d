//! A devnet, a staker's folder, and the steps that most tests share.

use std::ops::{Deref, DerefMut};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::hex::DisplayHex;
use bitcoin::{Amount, BlockHash, TxOut, Txid};
use covenant_config::read_seed;
use covenant_devnet::{Devnet, Director, Options, ProcessInfo};
use covenant_protocol::fallback::{Carrier, Ledger, Record};
use covenant_protocol::{Height, IdentityKey, Lock, MemberIndex, NodeSeed, Request};
use covenant_staker::{Coordinator, Draft, Order};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::Command;

use super::{Bitcoin, PROGRAM, Ran, covenant};

/// The public key of `key(1)`, whose secret every staker's folder has as `validator.key`.
pub(crate) const VALIDATOR: &str =
    "1b84c5567b126440995d3ed5aaba0565d71e1834604819ff9c17f5e9d5dd078f";

pub(crate) fn key(number: u8) -> IdentityKey {
    IdentityKey::from_bytes(&[number; 32]).unwrap()
}

/// The members `signer-N`.
pub(crate) fn members<const N: usize>(numbers: [u16; N]) -> [MemberIndex; N] {
    numbers.map(|number| MemberIndex(number - 1))
}

pub(crate) struct Net {
    devnet: Devnet,
    pub(crate) director: Director,
    pub(crate) bitcoin: Bitcoin,
    pub(crate) dir: TempDir,
}

impl Deref for Net {
    type Target = Devnet;

    fn deref(&self) -> &Devnet {
        &self.devnet
    }
}

impl DerefMut for Net {
    fn deref_mut(&mut self) -> &mut Devnet {
        &mut self.devnet
    }
}

impl Net {
    /// Nothing runs yet. The coordinator never challenges, unless `tune` says so.
    pub(crate) async fn prepare(
        bitcoin: Bitcoin,
        members: u16,
        tune: impl FnOnce(&mut Options),
    ) -> Self {
        let dir = TempDir::new().unwrap();
        let mut options = Options::new(PROGRAM.into(), members);
        options.node = Some(bitcoin.access.clone());
        options.coordinator.challenge_after = Duration::from_secs(3_600);
        options.coordinator.attempt_timeout = Duration::from_secs(120);
        options.signer.secret_lifetime = Duration::from_secs(120);
        tune(&mut options);
        let devnet = Devnet::prepare(&dir.path().join("net"), &options)
            .await
            .unwrap();
        for (name, number) in [("validator.key", 1), ("owner.key", 2), ("fee.key", 3)] {
            std::fs::write(dir.path().join(name), [number; 32].to_lower_hex_string()).unwrap();
        }
        Self {
            director: Director::new(&devnet).await.unwrap(),
            devnet,
            bitcoin,
            dir,
        }
    }

    pub(crate) async fn on(
        bitcoin: Bitcoin,
        members: u16,
        tune: impl FnOnce(&mut Options),
    ) -> Self {
        let mut net = Self::prepare(bitcoin, members, tune).await;
        net.start().await.unwrap();
        net
    }

    pub(crate) async fn running(members: u16) -> Self {
        Self::on(Bitcoin::any(&[]).await, members, |_| ()).await
    }

    pub(crate) fn eager(options: &mut Options) {
        options.coordinator.challenge_after = Duration::from_millis(300);
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub(crate) fn read_json(&self, name: &str) -> Value {
        serde_json::from_slice(&std::fs::read(self.path(name)).unwrap()).unwrap()
    }

    pub(crate) fn process(&self, name: &str) -> &ProcessInfo {
        self.manifest()
            .processes
            .iter()
            .find(|process| process.name == name)
            .unwrap()
    }

    pub(crate) fn seed(&self, name: &str) -> NodeSeed {
        read_seed(&self.process(name).config.with_file_name("seed")).unwrap()
    }

    pub(crate) fn coordinator(&self) -> Coordinator {
        Coordinator::new(&self.manifest().coordinator_url).unwrap()
    }

    /// A command that knows committee and coordinator from its environment, but no node.
    pub(crate) fn offline(&self, line: &str) -> Command {
        let mut command = covenant(self.dir.path(), line);
        command
            .env("COVENANT_COMMITTEE", &self.manifest().committee_file)
            .env("COVENANT_COORDINATOR", &self.manifest().coordinator_url);
        command
    }

    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = self.offline(line);
        let access = &self.bitcoin.access;
        command
            .env("COVENANT_BITCOIN_RPC", &access.url)
            .env("COVENANT_BITCOIN_COOKIE", access.cookie.as_ref().unwrap());
        command
    }

    pub(crate) async fn run(&self, line: &str) -> Ran {
        Ran::of(&mut self.command(line)).await
    }

    pub(crate) async fn json(&self, line: &str) -> Value {
        self.run(&format!("{line} --json")).await.json()
    }

    /// The size that `covenant plan` gives for `what`.
    pub(crate) async fn planned_vbytes(&self, flags: &str, what: &str) -> u64 {
        let plan = self.json(&format!("plan {flags}")).await;
        plan["costs"]
            .as_array()
            .unwrap()
            .iter()
            .find(|cost| cost["what"] == what)
            .unwrap()["vbytes"]
            .as_u64()
            .unwrap()
    }

    pub(crate) async fn signer_status(&self, name: &str) -> Value {
        self.json(&format!("signer status --config net/{name}/signer.toml"))
            .await
    }

    pub(crate) async fn rpc(&self, method: &'static str, params: Value) -> Value {
        self.node().call(method, params).await.unwrap()
    }

    pub(crate) async fn mine(&mut self, blocks: u32) {
        self.faucet().mine(blocks).await.unwrap();
    }

    /// Mines blocks that leave the mempool alone.
    pub(crate) async fn mine_empty(&self, blocks: u32) {
        for _ in 0..blocks {
            self.rpc(
                "generateblock",
                json!([
                    covenant_devnet::new_key()
                        .0
                        .public()
                        .wallet_address(bitcoin::Network::Regtest),
                    []
                ]),
            )
            .await;
        }
    }

    /// Takes back the blocks from `height` on.
    pub(crate) async fn undo_from(&self, height: Height) {
        let hash: BlockHash = self.node().block_hash(height).await.unwrap();
        self.rpc("invalidateblock", json!([hash])).await;
    }

    pub(crate) async fn ledger(&mut self) -> Arc<Ledger> {
        Arc::clone(self.director.sync().await.unwrap().ledger())
    }

    /// Saves a draft for 0.1 btc from a confirmed coin as `<name>.draft`.
    pub(crate) async fn draft(&mut self, name: &str) -> Draft {
        let draft = self
            .faucet()
            .draft(Amount::from_sat(10_000_000))
            .await
            .unwrap();
        self.mine(1).await;
        draft.save(&self.path(&format!("{name}.draft"))).unwrap();
        draft
    }

    /// The request that `Net::flags(name, "--lock-blocks 30")` makes.
    pub(crate) async fn request(&mut self, name: &str) -> Request {
        let draft = self.draft(name).await;
        Order::new(
            key(1).public(),
            Amount::from_sat(10_000_000),
            Lock::Blocks(30),
        )
        .request(self.committee(), &draft)
        .unwrap()
    }

    pub(crate) fn flags(name: &str, terms: &str) -> String {
        format!(
            "--validator {VALIDATOR} --amount 0.1btc {terms} --funding {name}.draft --out {name}.json --funding-out {name}.funding"
        )
    }

    /// Gets `<name>.json` signed.
    pub(crate) async fn presign(&mut self, name: &str, terms: &str) -> Value {
        self.draft(name).await;
        self.json(&format!("bond request {}", Self::flags(name, terms)))
            .await
    }

    /// Signs `<name>.funding` as `<name>.signed`, as a wallet would.
    pub(crate) fn sign_funding(&mut self, name: &str) {
        let funding = Draft::read(&self.path(&format!("{name}.funding"))).unwrap();
        let hex = bitcoin::consensus::encode::serialize_hex(
            self.faucet().sign(&funding).unwrap().transaction(),
        );
        std::fs::write(self.path(&format!("{name}.signed")), hex).unwrap();
    }

    pub(crate) async fn fund(&mut self, name: &str) {
        self.sign_funding(name);
        self.run(&format!("bond fund {name}.json {name}.signed"))
            .await
            .ok();
        self.mine(1).await;
    }

    pub(crate) async fn state(&self, name: &str) -> Value {
        self.json(&format!("bond status {name}.json")).await["state"].clone()
    }

    pub(crate) async fn fund_and_slash(&mut self, name: &str) {
        self.fund(name).await;
        self.run(&format!("bond slash {name}.json --key-file validator.key"))
            .await
            .ok();
        self.mine(1).await;
        assert_eq!(self.state(name).await, "slashed");
    }

    /// Carries a record whole, at the faucet's cost.
    pub(crate) async fn post(&mut self, record: &Record, mut outputs: Vec<TxOut>) -> Txid {
        outputs.push(TxOut {
            value: Amount::ZERO,
            script_pubkey: Carrier::Whole.scripts(record).remove(0),
        });
        self.faucet().pay(outputs).await.unwrap()
    }

    /// Mines a stranger's valid challenge.
    pub(crate) async fn challenge(&mut self, request: &Request) -> Txid {
        let (record, stipends, _) = self.ledger().await.draft_challenge(request).unwrap();
        self.post(&record, stipends).await;
        self.director.mine_challenge().await.unwrap()
    }

    /// What `covenant audit` says of each member in a challenge.
    pub(crate) async fn verdicts(&self, txid: Txid) -> Vec<Value> {
        let audit = self.json("audit").await;
        let challenge = audit["challenges"]
            .as_array()
            .unwrap()
            .iter()
            .find(|challenge| challenge["txid"] == json!(txid))
            .unwrap();
        challenge["members"]
            .as_array()
            .unwrap()
            .iter()
            .map(|member| member["verdict"].clone())
            .collect()
    }
}

impl Net {
    /// Whether signers here have a folder that outlives them. With swap, `/dev/shm` is none.
    pub(crate) fn keeps_seeds(&self) -> bool {
        let keeps =
            std::fs::read_to_string("/proc/swaps").is_ok_and(|swaps| swaps.lines().count() <= 1);
        if !keeps {
            super::tell("skipped keeping a seed across a restart: this machine has swap");
        }
        keeps
    }
}
