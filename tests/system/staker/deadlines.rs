//! A bond's deadline holds in every command, wherever the bond and its funding's coins are.

use std::sync::Arc;

use bitcoin::{Amount, OutPoint, Psbt, Txid};
use covenant_devnet::Side;
use covenant_protocol::{Committee, Height, Tag};
use covenant_staker::{Draft, Signed, StakerError, Verifier};
use serde_json::{Value, json};

use crate::rig::*;

const TERMS: &str = "--lock-blocks 30";
const RETIRED: &str = "--committee retired.toml";

/// How a status tells a staker to fund a bond.
const INVITATION: &str = "covenant bond fund";

/// Writes `retired.toml` with an end in so many blocks, and returns that height.
async fn retire_in(net: &Net, blocks: u32) -> Height {
    let end = net.tip().await.plus(blocks);
    let line = format!("committee retire net/committee.toml --end-height {end} --out retired.toml");
    net.run(&line).await.ok();
    end
}

/// Gets the package for the saved draft `name`, and signs its funding.
async fn request_and_sign(net: &mut Net, name: &str, terms: &str) {
    let line = format!("bond request {}", Net::flags(name, terms));
    net.run(&line).await.ok();
    net.sign_funding(name);
}

async fn prepare(net: &mut Net, name: &str, terms: &str) {
    net.draft(name).await;
    request_and_sign(net, name, terms).await;
}

fn signed(net: &Net, name: &str) -> Signed {
    Signed::read(&net.path(&format!("{name}.signed"))).unwrap()
}

/// Sends a bond's funding as a wallet would, with no check.
async fn send_unchecked(net: &Net, name: &str) -> Txid {
    let funding = signed(net, name);
    net.node().broadcast(funding.transaction()).await.unwrap()
}

/// Sends the draft itself, which spends the coin that the funding needs.
async fn send_rival(net: &mut Net, name: &str) -> Txid {
    let draft = net.read_text(&format!("{name}.draft"));
    sign_and_send(net, &draft.trim().parse().unwrap()).await
}

async fn mine_only(net: &Net, txids: &[Txid]) {
    net.rpc("generateblock", json!([address(9), txids])).await;
}

/// A draft that spends the coin of `first`, and then that of `second`.
fn joined(first: &Draft, second: &Draft) -> Draft {
    let mut psbt: Psbt = first.to_base64().parse().unwrap();
    let other: Psbt = second.to_base64().parse().unwrap();
    psbt.unsigned_tx.output[1].value += other.inputs[0].witness_utxo.as_ref().unwrap().value;
    psbt.unsigned_tx.input.extend(other.unsigned_tx.input);
    psbt.inputs.extend(other.inputs);
    Draft::parse(&psbt.serialize()).unwrap()
}

/// Asserts a bond's `outlook`, and that its status has `words`. Only a bond that can be funded may
/// be called so. Returns the JSON.
async fn assert_outlook(net: &Net, name_and_flags: &str, outlook: &str, words: &str) -> Value {
    let line = format!("bond status {name_and_flags}");
    let status = net.json(&line).await;
    assert_eq!(status["outlook"], outlook, "{status:#}");
    let text = net.run(&line).await.prints(words).out;
    assert_eq!(text.contains(INVITATION), outlook == "fundable", "{text}");
    status
}

async fn verify_retired(net: &Net, name: &str, flags: &str) -> Ran {
    net.run(&format!("bond verify {name}.json {RETIRED} {flags}"))
        .await
}

/// Makes the node look as if it had only the blocks from `first` on.
async fn prune_below(net: &Net, proxy: &Proxy, first: Height) {
    let mut pruned = Vec::new();
    for height in 0..first.0 {
        pruned.push(json!(net.node().block_hash(Height(height)).await.unwrap()));
    }
    proxy.intercept(move |call| {
        let is_pruned = call.method == "getblock" && pruned.contains(&call.params[0]);
        is_pruned.then(|| Reply::error(-1, "Block not available (pruned data)"))
    });
    proxy.alter(move |call, result| {
        if call.method == "getblockchaininfo" {
            result["pruneheight"] = json!(first);
        }
    });
}

#[tokio::test]
async fn after_a_committees_end_no_unfunded_package_verifies_or_is_funded_whatever_its_coins() {
    let mut net = Net::running(1).await;
    for name in ["idle", "waiting", "rivalled"] {
        prepare(&mut net, name, TERMS).await;
    }
    let confirmed = net.draft("spare").await;
    let stake = confirmed.transaction().output[0].value;
    let unconfirmed = net.faucet().draft(stake).await.unwrap();
    for (name, draft) in [
        ("first", joined(&unconfirmed, &confirmed)),
        ("later", joined(&confirmed, &unconfirmed)),
        ("only", unconfirmed),
    ] {
        draft.save(&net.path(&format!("{name}.draft"))).unwrap();
        request_and_sign(&mut net, name, TERMS).await;
    }
    let end = retire_in(&net, 2).await;

    // Running a request again with the retired committee's file leaves a note of the end.
    let noting = format!("{} {RETIRED}", Net::request_line("later"));
    net.run(&noting).await.prints("2 blocks are left");

    // While there is time, each command says how much.
    let time =
        format!("by block {end} (the committee is retired): 2 blocks are left, about 20 min");
    let status = assert_outlook(&net, &format!("idle.json {RETIRED}"), "fundable", &time).await;
    assert_eq!(status["fund_by_height"], json!(end));
    assert_eq!(status["deadline"]["cause"], "committee_end");
    assert_eq!(status["deadline"]["minutes_left"], 20);
    let show = format!("bond show idle.json {RETIRED}");
    net.run(&show).await.prints(&time);
    let offline = net.run_offline(&format!("{show} --json")).await.json();
    assert_eq!(offline["fund_by_height"], json!(end));
    verify_retired(&net, "only", "").await.prints("20 minutes");
    let fund = |name| format!("bond fund {name}.json {name}.signed {RETIRED}");
    let sent = net.json(&fund("waiting")).await;
    assert_eq!(sent["deadline"]["blocks_left"], 2);
    assert_eq!(sent["warnings"][0]["tag"], "deadline-near");
    let waiting = format!("waiting.json {RETIRED}");
    assert_outlook(&net, &waiting, "waiting", "covenant bond bump waiting.json").await;
    let rival = send_rival(&mut net, "rivalled").await;
    let rivalled = format!("rivalled.json {RETIRED}");
    assert_outlook(&net, &rivalled, "contested", "another --out").await;

    // A node that has the headers of the last blocks, and not yet the blocks, does not fund.
    let proxy = Proxy::start(&net.bitcoin.access).await;
    proxy.alter(move |call, result| {
        if call.method == "getblockchaininfo" {
            result["headers"] = json!(end);
        }
    });
    let lagging = format!("--bitcoin-rpc {}", proxy.access().url);
    let behind = format!("idle.json {RETIRED} {lagging}");
    assert_outlook(&net, &behind, "unknown", "This node is behind").await;
    let ran = net.run(&format!("{} {lagging}", fund("idle"))).await;
    ran.fails(1, "catching up");

    let committee = Committee::clone(net.committee()).retired(Some(end));
    let verifier = Verifier::with_node(Arc::new(committee), net.node().clone(), None);
    let idle = net.read_bond("idle");
    let verified_early = verifier.verify(idle.package(), |_, _| ()).await.unwrap();
    mine_only(&net, &[rival]).await;
    verify_retired(&net, "idle", "").await.ok();
    net.mine_empty(1).await;

    let mempool = net.mempool().await.len();
    for name in ["idle", "waiting", "rivalled", "first", "later", "only"] {
        let ran = verify_retired(&net, name, "").await;
        ran.fails(1, "[committee-retired]");
        net.run(&fund(name)).await.fails(1, "[committee-retired]");
    }
    let outcome = covenant_staker::fund(&verified_early, signed(&net, "idle"), net.node()).await;
    assert!(
        matches!(&outcome, Err(StakerError::Refused(it)) if it.tag == Tag::CommitteeRetired),
        "{outcome:?}"
    );
    let with_old_file = net.run("bond fund later.json later.signed").await;
    with_old_file.fails(1, "the package file notes");
    assert_eq!(net.mempool().await.len(), mempool);
    let only = format!("only.json {RETIRED}");
    assert_outlook(&net, &only, "expired", "destroy every copy").await;
    assert_outlook(&net, &waiting, "waiting_late", "Do not raise its fee").await;

    // Nothing is locked or asked for a new bond, with a node or without.
    let wallet = net.wallet("savings", &[50_000_000]).await;
    let terms = format!("--validator {VALIDATOR} --amount 0.1btc {TERMS} --out new.json");
    let by_wallet = format!("bond request {terms} --wallet savings --fee-rate 2 --yes {RETIRED}");
    net.run(&by_wallet).await.fails(1, "[committee-retired]");
    assert_eq!(wallet.locked_coins().await, []);
    let request = net.request("new").await;
    let by_draft = format!("{} {RETIRED}", Net::request_line("new"));
    net.run(&by_draft).await.fails(1, "[committee-retired]");
    net.run_offline(&by_draft).await.fails(1, "[needs-node]");
    assert!(net.coordinator().bond(request.id()).await.is_err());
}

#[tokio::test]
async fn a_bond_that_was_funded_in_time_verifies_for_ever_and_a_late_one_never() {
    let mut net = Net::running(1).await;
    for name in ["timely", "slashed", "late"] {
        // An unspent change output would give the funding's block away.
        let mut draft: Psbt = net.draft(name).await.to_base64().parse().unwrap();
        draft.unsigned_tx.output.pop();
        draft.outputs.pop();
        net.write_file(&format!("{name}.draft"), draft.to_string());
        request_and_sign(&mut net, name, TERMS).await;
    }
    let end = retire_in(&net, 1).await;
    send_unchecked(&net, "timely").await;
    send_unchecked(&net, "slashed").await;
    net.mine(1).await;
    send_unchecked(&net, "late").await;
    net.mine(1).await;
    let timely = format!("timely.json {RETIRED}");
    assert_outlook(&net, &timely, "in_time", "funded in time").await;
    let late = format!("late.json {RETIRED}");
    assert_outlook(&net, &late, "late", "covenant bond unbond late.json").await;

    // Each step has a cache of its own, so that no verdict rests on an earlier one.
    let assert_verdicts = async |net: &Net, flags: &str| {
        for name in ["timely", "slashed"] {
            verify_retired(net, name, flags).await.ok();
        }
        let ran = verify_retired(net, "late", flags).await;
        ran.fails(1, &format!("was funded in block {}", end.next()));
    };
    assert_verdicts(&net, "--cache-dir bonded").await;
    let key = "--key-file validator.key";
    for step in [
        "unbond timely.json",
        "unbond late.json",
        "slash slashed.json",
    ] {
        net.run(&format!("bond {step} {key}")).await.ok();
    }
    net.mine(10).await;
    assert_verdicts(&net, "--cache-dir unbonding").await;
    let words = "stake it again with `covenant bond renew`";
    assert_outlook(&net, &timely, "ended", words).await;
    for name in ["timely", "late"] {
        let to = address(7);
        let line = format!("bond withdraw {name}.json --from unbonding --to {to} {key}");
        net.run(&line).await.ok();
    }
    net.mine(1).await;
    assert_verdicts(&net, "--cache-dir withdrawn").await;
    let again = format!("bond fund timely.json timely.signed {RETIRED}");
    assert_eq!(net.json(&again).await["funding"], "already_sent");

    // The blocks after the end are enough to tell. Without them the node says that it cannot.
    let proxy = Proxy::start(&net.bitcoin.access).await;
    let node = format!("--bitcoin-rpc {}", proxy.access().url);
    prune_below(&net, &proxy, end.next()).await;
    assert_verdicts(&net, &format!("{node} --cache-dir pruned")).await;
    prune_below(&net, &proxy, end.plus(3u32)).await;
    let blind = format!("{node} --cache-dir blind");
    for name in ["timely", "late"] {
        let ran = verify_retired(&net, name, &blind).await;
        ran.fails(1, "cannot tell whether the bond was funded");
    }

    // A lost package comes back whatever the verdict, since its coins need it.
    let id = net.read_bond("late").package().id;
    for (flags, words) in [("", "NOT stake"), (&*blind, "NOT verified")] {
        let fetch = format!("bond fetch --id {id} --out copy.json {RETIRED} {flags}");
        net.run(&fetch).await.prints(words);
        std::fs::remove_file(net.path("copy.json")).unwrap();
    }
}

#[tokio::test]
async fn a_package_that_lacks_a_member_notes_its_deadline_and_the_earlier_of_two_holds() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 3, Net::eager).await;
    net.stop("signer-2").await.unwrap();
    net.draft("a").await;
    let staker = net.command(&Net::request_line("a")).spawn().unwrap();
    let challenge = net.mine_challenge().await;
    let last = net.tip().await.plus(100u32);
    net.mine_verdict(challenge, &members([1, 3])).await;
    let time = format!("must confirm by block {last}: ");
    Ran::from(staker).await.prints(&time);
    net.sign_funding("a");

    // The note alone gives the deadline, but is no ground for telling anyone to fund.
    let no_committee = async |net: &Net, line: &str| {
        Ran::of(net.command(line).env("COVENANT_COMMITTEE", "")).await
    };
    let shown = no_committee(&net, "bond show a.json --json").await.json();
    assert_eq!(shown["fund_by_height"], json!(last));
    assert_eq!(shown["outlook_reason"], "no-committee");
    let status = assert_outlook(&net, "a.json", "fundable", "lacks members").await;
    assert_eq!(status["fund_by_height"], json!(last));
    let end = retire_in(&net, 5).await;
    let retired = format!("a.json {RETIRED}");
    let status = assert_outlook(&net, &retired, "fundable", "Time is short").await;
    assert_eq!(status["fund_by_height"], json!(end));
    let verified = verify_retired(&net, "a", "--json").await.json();
    assert_eq!(verified["fund_by_height"], json!(end));

    let tip = net.tip().await;
    net.mine(last.since(tip) - 1).await;
    assert_outlook(&net, "a.json", "fundable", "1 block is left").await;
    net.mine(1).await;
    let ran = no_committee(&net, "bond status a.json").await;
    ran.prints("Too late");

    // A note that says otherwise is no evidence.
    let note = format!("\"fund_by_height\": {last}");
    net.edit("a.json", &note, "\"fund_by_height\": 999999");
    assert_outlook(&net, "a.json", "expired", "Do not fund it").await;
    let ran = net.run("bond fund a.json a.signed").await;
    ran.fails(1, "[roster-too-old]");
}

#[tokio::test]
async fn a_lock_to_a_height_is_funded_only_while_a_finality_node_would_count_it() {
    let mut net = Net::running(1).await;
    let mut consumer = net.consumer_terms();
    consumer.tree_depth = 4;
    // No consumer counts a bond sooner than this one does.
    consumer.confirmations = 1;
    let _chain = net.open_consumer(&consumer, None).await.unwrap();
    let node = net.gadget("finality", Some(Side::Main), &[]).await;
    let lock = net.tip().await.plus(25u32);
    for name in ["timely", "late", "idle"] {
        prepare(&mut net, name, &format!("--lock-until {lock}")).await;
    }
    let last = lock.minus(net.read_bond("idle").package().request.unbonding_blocks);
    let tip = net.tip().await;
    net.mine(last.since(tip) - 1).await;
    net.fund("timely").await;
    let ran = net.run("bond fund late.json late.signed").await;
    ran.fails(1, "[lock-too-short]");
    assert_outlook(&net, "late.json", "expired", "unbonding delay").await;
    let again = format!("--lock-until {lock}");
    let again = format!("bond request {}", Net::flags("late", &again));
    net.run(&again).await.fails(1, "[lock-too-short]");

    // Each bond is offered in the first block in which the node could count it.
    let register = |name| format!("bond register {name}.json --node {} --wait 1h", node.url());
    net.wait_for_tip(&node).await;
    assert_eq!(net.json(&register("timely")).await["counts"], true);
    send_unchecked(&net, "late").await;
    net.mine(1).await;
    net.wait_for_tip(&node).await;
    assert_eq!(net.json(&register("late")).await["counts"], false);
    let ran = net.run(&register("late")).await;
    ran.prints("after its deadline");
    // This would wait for the hour if the deadline did not end the wait.
    net.run(&register("idle"))
        .await
        .fails(1, "[lock-too-short]");
    assert_outlook(&net, "late.json", "late", "No stake").await;
}

async fn sign_and_send(net: &mut Net, psbt: &Psbt) -> Txid {
    let draft = Draft::parse(&psbt.serialize()).unwrap();
    let signed = net.faucet().sign(&draft).unwrap();
    net.node().broadcast(signed.transaction()).await.unwrap()
}

/// Gets a package for a draft whose coin is in the mempool, and then replaces that coin's payment.
async fn request_on_a_parent_and_replace_it(net: &mut Net, name: &str) {
    const MARGIN: Amount = Amount::from_sat(5_000);
    let mut parent: Psbt = net.draft("parent").await.to_base64().parse().unwrap();
    let mut child = parent.clone();
    parent.unsigned_tx.output[0].value += MARGIN;
    parent.unsigned_tx.output[1].value -= MARGIN;
    let txid = sign_and_send(net, &parent).await;

    child.unsigned_tx.input[0].previous_output = OutPoint::new(txid, 0);
    child.inputs[0].witness_utxo = Some(parent.unsigned_tx.output[0].clone());
    child.unsigned_tx.output[1].value = MARGIN / 2;
    net.write_file(&format!("{name}.draft"), child.to_string());
    request_and_sign(net, name, TERMS).await;

    parent.unsigned_tx.output[1].value -= MARGIN;
    sign_and_send(net, &parent).await;
}

#[tokio::test]
async fn status_invites_no_funding_of_which_it_cannot_tell_that_it_works() {
    let mut net = Net::running(1).await;
    prepare(&mut net, "a", TERMS).await;
    assert_outlook(&net, "a.json", "fundable", "has no deadline").await;

    std::fs::copy(net.path("net/committee.toml"), net.path("other.toml")).unwrap();
    net.edit("other.toml", "min_lock_blocks = 20", "min_lock_blocks = 21");
    let words = "give the file of its committee";
    assert_outlook(&net, "a.json --committee other.toml", "unknown", words).await;
    let status = assert_outlook(&net, "a.json --committee lost.toml", "unknown", words).await;
    assert_eq!(status["warnings"][0]["tag"], "committee-unreadable");

    let delegation = format!("{TERMS} --delegate --owner {}", key(2).public());
    net.presign("delegation", &delegation).await;
    let words = "covenant bond presign delegation.json";
    assert_outlook(&net, "delegation.json", "needs_presigning", words).await;

    request_on_a_parent_and_replace_it(&mut net, "child").await;
    net.mine(1).await;
    let status = assert_outlook(&net, "child.json", "unknown", "was replaced").await;
    assert_eq!(status["outlook_reason"], "missing-coin");
    retire_in(&net, 0).await;
    let ran = verify_retired(&net, "child", "").await;
    ran.fails(1, "[committee-retired]");
}
