//! A bond's deadline holds in every command, wherever the bond and its funding's coins are.

mod committee_end;
mod doubts;
mod roster_and_lock;

use bitcoin::{Psbt, Txid};
use covenant_protocol::Height;
use covenant_staker::{Draft, Signed};
use serde_json::Value;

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

async fn sign_and_send(net: &mut Net, psbt: &Psbt) -> Txid {
    let draft = Draft::parse(&psbt.serialize()).unwrap();
    let signed = net.faucet().sign(&draft).unwrap();
    net.node().broadcast(signed.transaction()).await.unwrap()
}
