//! The end of a retired committee.

use std::sync::Arc;

use bitcoin::Network;
use covenant_chain::Node;
use covenant_protocol::{Committee, Tag};
use covenant_staker::{StakerError, Verifier};
use serde_json::json;

use super::*;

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

    // A challenge would end too late, so none is paid for.
    let challenge = format!("{} {RETIRED}", Net::challenge_line("spare"));
    net.run(&challenge).await.fails(1, "[committee-retired]");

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

    // A watchtower or finality node takes a spent bond whenever it was funded, pruned or not.
    let committee = Committee::clone(net.committee()).retired(Some(end));
    let access = proxy.access();
    let pruned = Node::new(&access.url, access.cookie.as_deref(), Network::Regtest).unwrap();
    let index = Some(net.path("tracking.sqlite"));
    let tracker = |node| Verifier::with_node(Arc::new(committee.clone()), node, index.clone());
    let spent = net.read_bond("late");
    // The full node comes first, and fills the index with the committee's blocks.
    for node in [net.node().clone(), pruned] {
        let verdict = tracker(node).verify_for_tracking(spent.package()).await;
        assert_eq!(verdict.unwrap().fund_by(), Some(end));
    }

    // A lost package comes back whatever the verdict, since its coins need it.
    let id = net.read_bond("late").package().id;
    for (flags, words) in [("", "NOT stake"), (&*blind, "NOT verified")] {
        let fetch = format!("bond fetch --id {id} --out copy.json {RETIRED} {flags}");
        net.run(&fetch).await.prints(words);
        std::fs::remove_file(net.path("copy.json")).unwrap();
    }
}
