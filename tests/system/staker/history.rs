//! How a bond's end is found and remembered. The cost is counted in the blocks that are read.

mod indexes;

use bitcoin::hashes::Hash;
use bitcoin::{Psbt, Txid};
use covenant_protocol::Height;
use covenant_staker::Draft;
use covenant_staker::workflow::{BlockCache, History};
use serde_json::{Value, json};
use tokio::process::Command;

use crate::rig::{Bitcoin, Net, Proxy, Ran, Reply, address, until};

/// How many blocks follow the last of the bonds' ends.
const AGE: u32 = 60;

/// The blocks between the end of the lock and the withdrawal.
const DELAY: u32 = 4;

/// The bonds of [`Past`], each of which is called by its state.
const ENDED: [&str; 3] = ["voided", "slashed", "withdrawn"];

/// Three bonds that ended long ago, and a proxy that counts the calls about them.
struct Past {
    net: Net,
    proxy: Proxy,
    /// The block that funded `withdrawn`.
    funded: Height,
    /// The block in which each of [`ENDED`] ended.
    ends: [Height; 3],
}

impl Past {
    async fn on(bitcoin: Bitcoin) -> Self {
        let mut net = Net::on(bitcoin, 2, |_| ()).await;
        for name in ENDED {
            net.presign(name, "--lock-blocks 30").await;
        }
        let draft = Draft::read(&net.path("voided.draft")).unwrap();
        let rival = net.faucet().sign(&draft).unwrap();
        net.node().broadcast(rival.transaction()).await.unwrap();
        net.mine(1).await;
        let voided = net.tip().await;

        net.fund_and_slash("slashed").await;
        let slashed = net.tip().await;

        net.fund("withdrawn").await;
        let funded = net.tip().await;
        net.mine(29 + DELAY).await;
        net.run(&Self::withdraw_line()).await.ok();
        net.mine(1).await;
        let withdrawn = net.tip().await;
        net.mine(AGE).await;
        Self {
            proxy: Proxy::start(&net.bitcoin.access).await,
            net,
            funded,
            ends: [voided, slashed, withdrawn],
        }
    }

    fn withdraw_line() -> String {
        let to = address(2);
        format!("bond withdraw withdrawn.json --to {to} --fee-rate 2 --key-file validator.key")
    }

    /// Makes it look as if the bonds' change and anchors were spent, as they soon are on mainnet.
    fn spend_every_clue(&self) {
        self.proxy.alter(|call, result| {
            if call.method == "gettxout" {
                *result = Value::Null;
            }
        });
    }

    /// Prepares `line` to run through the proxy, with the cache folder `cache`.
    fn command(&self, line: &str, cache: &str) -> Command {
        let mut command = self.net.command(&format!("{line} --cache-dir {cache}"));
        command.env("COVENANT_BITCOIN_RPC", self.proxy.access().url);
        command
    }

    fn count(&self, method: &str) -> usize {
        let calls = self.proxy.calls();
        calls.iter().filter(|call| call.method == method).count()
    }

    /// Runs `line`, and counts the blocks that it reads.
    async fn run(&self, line: &str, cache: &str) -> (Ran, usize) {
        let before = self.count("getblock");
        let ran = Ran::of(&mut self.command(line, cache)).await;
        (ran, self.count("getblock") - before)
    }

    /// Asserts that `bond status` tells how and when `name` ended, and counts the blocks it reads.
    async fn blocks_for(&self, name: &str, cache: &str) -> usize {
        let calls_before = self.proxy.calls().len();
        let line = format!("bond status {name}.json --json");
        let (ran, blocks) = self.run(&line, cache).await;
        let status = ran.json();
        let position = ENDED.iter().position(|ended| *ended == name).unwrap();
        assert_eq!(status["state"], name);
        assert_eq!(status["since_height"], json!(self.ends[position]));
        let calls = self.proxy.calls().len() - calls_before;
        println!("{name} with cache {cache}: {blocks} blocks in {calls} calls");
        blocks
    }

    /// The height at which `withdrawn` is found to be funded without a cache, and the blocks read.
    async fn find_funding(&self) -> (Option<Height>, usize) {
        let access = self.proxy.access();
        let network = self.net.node().network();
        let node = covenant_chain::Node::new(&access.url, access.cookie.as_deref(), network);
        let node = node.unwrap();
        let before = self.count("getblock");
        let history = History::new(&node, BlockCache::none());
        let bond = self.net.read_bond("withdrawn");
        let within = Height(0)..=self.net.tip().await;
        let funded = history.funded_at(&bond, within, |_| ()).await.unwrap();
        (funded, self.count("getblock") - before)
    }

    /// The path of the memory of `name` in `cache`.
    fn memory_file(&self, name: &str, cache: &str) -> String {
        let funding = self.net.read_bond(name).package().bond.outpoint.txid;
        format!("{cache}/history/{funding}.json")
    }
}

#[tokio::test]
async fn an_end_is_found_once_for_every_command_and_a_reorg_voids_it() {
    let past = Past::on(Bitcoin::any(&[]).await).await;
    let net = &past.net;

    // An unspent anchor names the slash's block, and unspent change the funding's.
    assert_eq!(past.blocks_for("slashed", "kept").await, 0);
    let blocks = past.blocks_for("withdrawn", "kept").await;
    assert!((1..=3 * DELAY as usize + 1).contains(&blocks), "{blocks}");
    assert_eq!(past.find_funding().await, (Some(past.funded), 0));

    past.spend_every_clue();
    for line in [
        "bond status withdrawn.json",
        "bond show withdrawn.json",
        "bond fund withdrawn.json withdrawn.signed",
        "bond slash slashed.json --key-file validator.key",
        &Past::withdraw_line(),
    ] {
        let (ran, blocks) = past.run(line, "kept").await;
        ran.ok();
        assert_eq!(blocks, 0, "{line}");
    }

    // The three ends share one pass, which stops at the oldest.
    let (ran, blocks) = past.run("bond list --json", "shared").await;
    assert_eq!(ran.json()["bonds"].as_array().unwrap().len(), 3);
    let since_oldest = net.tip().await.next().since(past.ends[0]) as usize;
    assert!(blocks <= since_oldest, "{blocks}");
    assert_eq!(past.run("bond list", "shared").await.1, 0);

    // Another bond's memory, a damaged one, and a cache that cannot be written only cost time.
    past.proxy.heal();
    let file = past.memory_file("withdrawn", "kept");
    let altered = net.read_text(&file).replace("withdrawn", "voided");
    let foreign = net.read_text(&past.memory_file("slashed", "kept"));
    for content in [altered, foreign] {
        net.write_file(&file, content);
        assert!(past.blocks_for("withdrawn", "kept").await > 0);
    }
    assert!(past.blocks_for("withdrawn", "fee.key/cache").await > 0);
    tokio::join!(
        past.blocks_for("withdrawn", "both"),
        past.blocks_for("withdrawn", "both")
    );
    assert_eq!(past.blocks_for("withdrawn", "both").await, 0);

    // On another chain, which is as long, the withdrawal is in a later block.
    net.undo_from(past.ends[2]).await;
    net.mine_empty(2).await;
    net.run(&Past::withdraw_line()).await.ok();
    net.rpc("generatetoaddress", json!([AGE, address(3)])).await;
    let (ran, _) = past.run("bond status withdrawn.json --json", "kept").await;
    assert_eq!(ran.json()["since_height"], json!(past.ends[2].plus(2u32)));
}

#[tokio::test]
async fn a_plain_search_is_bounded_goes_on_after_an_interruption_and_names_pruned_blocks() {
    let mut past = Past::on(Bitcoin::any(&[]).await).await;
    past.spend_every_clue();
    let whole = AGE as usize + 1;
    assert_eq!(past.blocks_for("withdrawn", "blind").await, whole);

    // The node goes on being busy at the 40th block, and the command is killed there.
    let stop = past.count("getblock") + 40;
    let mut served = 0;
    past.proxy.intercept(move |call| {
        served += usize::from(call.method == "getblock");
        (served >= 40).then(|| Reply::status(429, ""))
    });
    let mut command = past.command("bond status withdrawn.json", "killed");
    let mut child = command.spawn().unwrap();
    until!(past.count("getblock") >= stop);
    child.kill().await.unwrap();
    past.proxy.intercept(|_| None);
    // The cache is written after every 32 blocks.
    assert_eq!(past.blocks_for("withdrawn", "killed").await, whole - 32);

    let pruned = past.net.tip().await.minus(10u32);
    let hash = past.net.node().block_hash(pruned).await.unwrap();
    past.proxy.prune(hash);
    let (ran, blocks) = past.run("bond status withdrawn.json", "pruned").await;
    ran.fails(1, &format!("has pruned block {pruned} and those before it"));
    assert_eq!(blocks, 11);
    assert_eq!(past.blocks_for("withdrawn", "blind").await, 0);
    past.proxy.heal();

    // This draft spends a coin that no chain has.
    let draft = past.net.draft("alien").await;
    let mut psbt: Psbt = draft.to_base64().parse().unwrap();
    psbt.unsigned_tx.input[0].previous_output.txid = Txid::hash(b"never sent");
    let coin = psbt.unsigned_tx.input[0].previous_output;
    past.net.write_file("alien.draft", psbt.to_string());
    past.net.run_offline(&Net::request_line("alien")).await.ok();
    let (ran, blocks) = past.run("bond status alien.json --json", "alien").await;
    let status = ran.json();
    assert_eq!(status["state"], "unfunded");
    assert_eq!(status["missing_coin"], json!(coin));
    let start = past.net.committee().terms().start_height;
    assert_eq!(blocks, past.net.tip().await.next().since(start) as usize);
    past.net.sign_funding("alien");
    let (ran, blocks_to_fund) = past.run("bond fund alien.json alien.signed", "fund").await;
    ran.fails(1, "spent or unknown");
    assert_eq!(blocks_to_fund, blocks);
    past.net.mine(2).await;
    assert_eq!(past.run("bond status alien.json", "alien").await.1, 2);
}
