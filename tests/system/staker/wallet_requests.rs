//! `bond request --wallet`: no two requests take one coin, and no lock is left without a name.

use std::path::PathBuf;
use std::process::Stdio;
use std::sync::{Arc, Mutex};

use bitcoin::{Amount, OutPoint};
use covenant_staker::Draft;
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use crate::rig::*;

const STAKE_SAT: u64 = 5_000_000;

/// The command that bonds from `wallet` into `<name>.json`, and asks before it funds.
fn asking_line(wallet: &str, name: &str) -> String {
    format!(
        "bond request --wallet {wallet} --fee-rate 2 --validator {VALIDATOR} --amount {STAKE_SAT}sat --lock-blocks 30 --out {name}.json"
    )
}

fn line(wallet: &str, name: &str) -> String {
    format!("{} --yes", asking_line(wallet, name))
}

fn coins_of(net: &Net, name: &str) -> Vec<OutPoint> {
    let bond = net.read_bond(name);
    let inputs = bond.contract().funding().input.iter();
    inputs.map(|input| input.previous_output).collect()
}

/// The files that commands have left beside `<name>.json`.
fn files_beside(net: &Net, name: &str) -> Vec<PathBuf> {
    let prefix = format!("{name}.json.");
    let entries = net.dir.path().read_dir().unwrap().map(Result::unwrap);
    let beside = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(&prefix));
    beside.map(|entry| entry.path()).collect()
}

fn warning_tags(reply: &Value) -> Vec<&str> {
    let warnings = reply["warnings"].as_array().into_iter().flatten();
    warnings.filter_map(|given| given["tag"].as_str()).collect()
}

/// Runs a command that a reply has printed.
async fn run_printed(net: &Net, command: &Value) -> Ran {
    let line = command.as_str().unwrap().strip_prefix("covenant ");
    net.run(line.unwrap()).await
}

/// Has `signer` sign the PSBT `<stem>.psbt` as `<stem>.signed.psbt`.
async fn sign_file(net: &Net, signer: &TestWallet, stem: &str) {
    let signed = signer.sign(&net.read_text(&format!("{stem}.psbt"))).await;
    net.write_file(&format!("{stem}.signed.psbt"), signed.to_string());
}

#[tokio::test]
async fn requests_at_once_take_different_coins_and_those_for_one_file_make_one_bond() {
    let mut net = Net::running(2).await;
    let wallet = net.wallet("savings", &[6_000_000; 5]).await;

    let lines = ["a", "b", "c", "c"].map(|name| format!("{} --json", line("savings", name)));
    let runs = futures_util::future::join_all(lines.iter().map(|line| net.run(line))).await;
    let replies: Vec<_> = runs.into_iter().map(Ran::json).collect();
    assert_eq!(replies[2]["txid"], replies[3]["txid"]);

    // The race is lost for certain if the wallet drafts from a coin that has been locked since.
    let draft = wallet.draft(STAKE_SAT, json!({"changePosition": 1})).await;
    let parsed = Draft::parse(draft["psbt"].as_str().unwrap().as_bytes()).unwrap();
    let taken = parsed.transaction().input[0].previous_output;
    let taken_json = json!([{"txid": taken.txid, "vout": taken.vout}]);
    wallet.call("lockunspent", json!([false, taken_json])).await;
    let proxy = Proxy::start(&net.bitcoin.access).await;
    let mut stale_draft = Some(draft);
    proxy.intercept(move |call| {
        let draft = stale_draft.take_if(|_| call.method == "walletcreatefundedpsbt");
        draft.map(Reply::result)
    });
    let url = proxy.access().url;
    net.run(&format!("{} --bitcoin-rpc {url}", line("savings", "d")))
        .await
        .ok();
    assert!(!coins_of(&net, "d").contains(&taken));
    assert_eq!(wallet.locked_coins().await, [taken]);

    net.mine(1).await;
    for name in ["a", "b", "c", "d"] {
        assert_eq!(net.state(name).await, "bonded");
        assert!(files_beside(&net, name).is_empty());
    }
    assert_eq!(net.status_json("coordinator").await["bonds"]["signed"], 4);
}

#[tokio::test]
async fn a_failure_frees_the_coins_or_names_them_with_the_command_that_frees_them() {
    let bitcoin = Bitcoin::any(&["-minrelaytxfee=0.00001"]).await;
    let mut net = Net::on(bitcoin, 2, |_| ()).await;
    let wallet = net.encrypted_wallet("safe", &[9_000_000]).await;
    let coins = wallet.free_coins().await;
    let request = line("safe", "a");

    // These are seen before the committee is asked.
    net.run(&request).await.fails(1, "walletpassphrase");
    wallet.unlock().await;
    net.run(&request.replace("rate 2", "rate 0.5"))
        .await
        .fails(1, "has unlocked coin");
    net.run(&format!("{request} --max-fee 100sat"))
        .await
        .fails(1, "has unlocked coin");
    assert!(files_beside(&net, "a").is_empty());
    assert_eq!(net.status_json("coordinator").await["bonds"]["signed"], 0);
    wallet.reload().await;
    wallet.unlock().await;
    assert_eq!(wallet.locked_coins().await, []);

    // A pending request keeps its coin, through a restart too.
    net.stop("signer-2").await.unwrap();
    let pending = net.run(&format!("{request} --wait 0s --json")).await;
    let reply: Value = serde_json::from_str(&pending.out).unwrap();
    let message = reply["error"]["message"].as_str().unwrap();
    assert_eq!(reply["error"]["tag"], "pending");
    assert!(message.contains(&coins[0].to_string()));
    assert!(message.ends_with("`covenant bond cancel a.json --wallet safe`."));

    // A run beside a waiting one is told the same. That one has named its coin before it is ended.
    let mut interrupted = net.command(&request).spawn().unwrap();
    let mut lines = BufReader::new(interrupted.stderr.take().unwrap()).lines();
    while !lines
        .next_line()
        .await
        .unwrap()
        .unwrap()
        .contains("bond cancel a.json")
    {}
    let beside = net.run(&format!("{request} --wait 1s --json")).await;
    let beside: Value = serde_json::from_str(&beside.out).unwrap();
    assert_eq!(beside["error"]["tag"], "pending");
    assert_eq!(beside["status"]["id"], reply["status"]["id"]);
    signal(interrupted.id().unwrap(), Signal::TERM);
    interrupted.wait().await.unwrap();
    wallet.reload().await;
    wallet.unlock().await;
    net.run(&line("safe", "b"))
        .await
        .fails(1, &format!("9000000 sat is locked, in coin {}", coins[0]));

    net.wallet("other", &[]).await;
    net.run("bond cancel a.json --wallet other")
        .await
        .fails(1, "another wallet drafted this request");
    let cancelled = net.json("bond cancel a.json --wallet safe").await;
    assert_eq!(cancelled["unlocked_coins"], json!(coins));
    assert!(files_beside(&net, "a").is_empty());
    net.spawn("signer-2").unwrap();

    // After a no, another request may take the coin, and the first one leaves it that lock.
    net.run(&asking_line("safe", "a"))
        .await
        .fails(1, "cannot answer the question")
        .fails(1, "does not hold the owner's key: only whoever")
        .fails(1, "has unlocked coin");
    let mut waiting = net.command(&asking_line("safe", "b"));
    let mut waiting = waiting.stdin(Stdio::piped()).spawn().unwrap();
    until!(net.path("b.json").exists());
    net.run(&request).await.fails(1, "locked in the wallet");
    net.run("bond cancel a.json --wallet safe")
        .await
        .prints("has no coins locked");
    assert_eq!(wallet.locked_coins().await, coins);

    let mut answer = waiting.stdin.take().unwrap();
    answer.write_all(b"y\n").await.unwrap();
    Ran::from(waiting)
        .await
        .notes("request in ./a.json also spends");
    net.run(&request).await.fails(1, "choose another --out");
}

#[tokio::test]
async fn a_request_that_is_killed_at_any_call_that_changes_something_goes_on_to_one_bond() {
    // Each is a call, and how many of its kind pass first.
    let kills = [
        ("lockunspent", 0),
        ("lockunspent", 1),
        ("walletprocesspsbt", 0),
        ("sendrawtransaction", 0),
    ];
    let mut net = Net::running(2).await;
    let wallet = net.wallet("savings", &[6_000_000; 5]).await;
    let proxy = Proxy::start(&net.bitcoin.access).await;
    for (number, (method, mut passing)) in kills.into_iter().enumerate() {
        let name = format!("bond{number}");
        let request = line("savings", &name);
        let victim = Arc::new(Mutex::new(None));
        let target = Arc::clone(&victim);
        // The node carries the call out, and the command never hears of it.
        proxy.alter(move |call, _| {
            if call.method == method {
                if passing == 0 {
                    signal(target.lock().unwrap().unwrap(), Signal::KILL);
                }
                passing -= 1;
            }
        });
        let url = proxy.access().url;
        let child = net
            .command(&format!("{request} --bitcoin-rpc {url}"))
            .spawn()
            .unwrap();
        *victim.lock().unwrap() = child.id();
        assert_eq!(Ran::from(child).await.code, None);

        let again = net.run(&request).await.ok();
        assert!(files_beside(&net, &name).is_empty());
        // Only the first kill leaves a lock that nothing proves to be the request's.
        let locked = wallet.locked_coins().await;
        assert_eq!(locked.len(), 1);
        let command = format!(r#"lockunspent true '[{{"txid":"{}""#, locked[0].txid);
        assert_eq!(again.err.contains(&command), number == 0);
    }
    assert_eq!(net.mempool().await.len(), kills.len());
    assert_eq!(net.status_json("coordinator").await["bonds"]["signed"], 4);
}

#[tokio::test]
async fn a_watch_only_wallet_gets_its_psbts_and_the_commands_that_finish_the_bond() {
    let mut net = Net::running(2).await;
    let cold = net.wallet("cold", &[9_000_000; 2]).await;
    let watch = net.watch_only("watch", &cold).await;

    let reply = net.json(&asking_line("watch", "a")).await;
    assert_eq!(reply["owner_key"], "not_held");
    assert_eq!(reply["funding_file"], "a.json.funding.psbt");
    assert_eq!(reply["locked_coins"], json!(watch.locked_coins().await));
    assert_eq!(net.json(&line("watch", "a")).await["id"], reply["id"]);
    sign_file(&net, &cold, "a.json.funding").await;
    run_printed(&net, &reply["next_command"]).await.ok();
    assert!(!net.path("a.json.draft.psbt").exists());

    // A wallet that could sign does not, if it is asked for the PSBT. The owner's key is typed
    // without its origin, which the wallet adds for the signer.
    let with_origin = cold.new_key().await;
    let (origin, owner) = with_origin.split_once(']').unwrap();
    let request = line("cold", "b");
    let reply = net
        .json(&format!(
            "{request} --delegate --owner {owner} --funding-out b.psbt"
        ))
        .await;
    assert_eq!(reply["owner_key"], "held");
    assert!(net.read_text("b.json").contains(&origin[1..9]));
    for stem in [
        "b.json.slashes/slash",
        "b.json.slashes/slash_unbonding",
        "b",
    ] {
        sign_file(&net, &cold, stem).await;
    }
    run_printed(&net, &reply["presign_command"]).await.ok();
    run_printed(&net, &reply["next_command"]).await.ok();
    net.mine(1).await;
    assert_eq!(net.state("a").await, "bonded");
    assert_eq!(net.state("b").await, "bonded");
    assert_eq!(watch.locked_coins().await, []);
    assert_eq!(cold.locked_coins().await, []);
}

#[tokio::test]
async fn a_draft_has_change_and_native_coins_that_no_other_package_spends() {
    let mut net = Net::running(2).await;
    // A wallet would rather take the coins that leave no change.
    let exact_sat = STAKE_SAT + 300;
    let wallet = net
        .wallet("savings", &[exact_sat, 8_000_000, 9_000_000])
        .await;
    net.pay_wallet(&wallet, "legacy", exact_sat + 150).await;
    net.mine(1).await;
    net.pay_wallet(&wallet, "bech32", 70_000).await;
    net.run(&line("savings", "a").replace("5000000sat", "0.25btc"))
        .await
        .fails(1, "5000450 sat is in legacy")
        .fails(1, "70000 sat is unconfirmed");

    net.run(&asking_line("savings", "a"))
        .await
        .fails(1, "not funded");
    net.run(&line("savings", "b")).await.ok();
    for name in ["a", "b"] {
        assert_eq!(net.read_bond(name).contract().funding().output.len(), 2);
    }
    net.run(&line("savings", "a")).await.ok();

    // Drafts that are given lock nothing, so two of them can share a coin.
    net.presign("c", "--lock-blocks 30").await;
    let again = Net::flags("c", "--lock-blocks 31").replace("c.json", "d.json");
    let again = format!("bond request {}", again.replace("c.funding", "d.funding"));
    assert!(warning_tags(&net.json(&again).await).contains(&"shared-coin"));
    net.fund("c").await;
    net.run(&again).await.fails(1, "funding was replaced");
    let funded = net.run(&Net::request_line("c")).await.ok();
    assert!(!funded.out.contains("covenant bond fund"));
}

#[tokio::test]
async fn the_locks_of_the_first_release_are_used_and_those_of_a_dead_package_are_freed() {
    let mut net = Net::running(2).await;
    let wallet = net.wallet("savings", &[11_000_000; 4]).await;
    let lock = async |coins: Vec<OutPoint>| {
        let coins = json!([{"txid": coins[0].txid, "vout": coins[0].vout}]);
        wallet
            .call("lockunspent", json!([false, coins, true]))
            .await;
    };

    // A lock on the coin of a given draft is the staker's own.
    let given = wallet.draft(10_000_000, json!({})).await;
    net.write_file("given.draft", given.to_string());
    net.run(&Net::request_line("given")).await.ok();
    let given_coin = coins_of(&net, "given")[0];
    lock(vec![given_coin]).await;
    net.run("bond cancel given.json --wallet savings")
        .await
        .prints("has no coins locked");

    // Release 0.1.0 leaves a draft and its locks while it waits for the committee.
    let options = json!({"fee_rate": 2, "changePosition": 1});
    let draft = wallet.draft(STAKE_SAT, options).await;
    net.write_file("a.json.draft.psbt", draft["psbt"].as_str().unwrap());
    let draft = Draft::read(&net.path("a.json.draft.psbt")).unwrap();
    lock(vec![draft.transaction().input[0].previous_output]).await;
    net.run(&line("savings", "a")).await.ok();
    let asked = net.read_bond("a").package().request.funding.clone();
    assert_eq!(&asked, draft.transaction());

    // Later it leaves only the package and the locks.
    let end = net.node().info().await.unwrap().tip.height.0 + 40;
    let until_end = |line: String| line.replace("--lock-blocks 30", &format!("--lock-until {end}"));
    for name in ["b", "c"] {
        let request = until_end(asking_line("savings", name));
        net.run(&request).await.fails(1, "not funded");
        std::fs::remove_file(net.path(&format!("{name}.json.claim"))).unwrap();
        lock(coins_of(&net, name)).await;
    }
    net.run(&until_end(line("savings", "b"))).await.ok();
    net.mine(40).await;
    net.run(&until_end(line("savings", "c")))
        .await
        .fails(1, "can no longer be funded")
        .fails(1, "has unlocked coin");
    assert_eq!(wallet.locked_coins().await, [given_coin]);
}

#[tokio::test]
async fn the_wrong_wallet_or_file_is_named_and_costs_a_request_none_of_its_locks() {
    let mut net = Net::running(2).await;
    let savings = net.wallet("savings", &[20_000_000]).await;
    let watch = net.watch_only("watch", &savings).await;
    net.run(&line("watch", "a")).await.ok();

    let twin = net.run("bond cancel a.json --wallet savings").await;
    twin.fails(1, "another wallet drafted this request");
    let typo = net.run("bond cancel a.json --wallet wacth").await;
    let typo = typo.fails(1, "wallet");
    assert!(!typo.err.contains("bond cancel"), "{typo:?}");
    net.run("bond fund a.json.funding.psbt a.json")
        .await
        .fails(1, "The package comes first");
    std::fs::rename(net.path("a.json"), net.path("away")).unwrap();
    net.run("bond status a.json")
        .await
        .fails(1, "has no package yet");
    assert_eq!(watch.locked_coins().await.len(), 1);

    net.run("bond cancel a.json --wallet watch").await.ok();
    assert_eq!(watch.locked_coins().await, []);
}

#[tokio::test]
async fn cancel_refuses_a_funded_bond_gives_up_a_dropped_one_and_needs_no_list_of_locks() {
    let mut net = Net::running(2).await;
    let wallet = net.wallet("savings", &[6_000_000]).await;
    let coins = wallet.free_coins().await;

    // The whitelist for release 0.1.0 lacks these calls.
    let proxy = Proxy::start(&net.bitcoin.access).await;
    proxy.intercept(|call| {
        let is_new = ["listlockunspent", "gettransaction"].contains(&call.method.as_str());
        is_new.then(|| Reply::status(403, ""))
    });
    let restricted = |line: String| format!("{line} --bitcoin-rpc {}", proxy.access().url);
    net.run(&restricted(asking_line("savings", "a")))
        .await
        .fails(1, "has unlocked coin");
    assert_eq!(wallet.locked_coins().await, []);
    net.run(&restricted(line("savings", "a"))).await.ok();

    let cancel = "bond cancel a.json --wallet savings";
    net.run(cancel).await.fails(1, "has been funded");

    // The mempool expires what is two weeks old whenever it takes a transaction.
    for days in [15, 30] {
        let later = covenant_store::unix_time() + days * 86_400;
        net.rpc("setmocktime", json!([later])).await;
        let other = address(7).script_pubkey();
        net.faucet().pay_to(other, Amount::ONE_BTC).await.unwrap();
        assert_eq!(net.state("a").await, "unfunded");
        net.mine(1).await;
        if days == 15 {
            net.run(&line("savings", "a")).await.prints("Sent");
        }
    }
    let cancelled = net.json(cancel).await;
    assert_eq!(warning_tags(&cancelled), ["funding-was-sent"]);
    assert_eq!(wallet.free_coins().await, coins);
}
