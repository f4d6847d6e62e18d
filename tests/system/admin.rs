//! An operator's routine work: backups, keys, fee wallets and logs.

use std::path::Path;

use bitcoin::Amount;
use covenant_finality::ConsumerHeight;
use covenant_gadget::NodeClient;
use covenant_protocol::Tag;
use covenant_protocol::wire::{Answer, Query};
use covenant_transport::{LinkError, NodeKey, dial};
use rustix::process::Signal;
use serde_json::Value;

use crate::rig::*;

#[tokio::test]
async fn every_role_is_backed_up_while_it_runs_and_goes_on_after_a_restore() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 2, Net::with_every_role).await;
    let node = NodeClient::new(&net.url("finality").into()).unwrap();
    final_block(&node, ConsumerHeight(2)).await;
    for name in EVERY_ROLE {
        let backup = net.operate(name, &format!("backup --out {name}.backup"));
        net.run(&backup).await.ok();
        net.run(&backup).await.fails(1, "never overwritten");
        let restore = net.operate(name, &format!("restore {name}.backup"));
        net.run(&restore).await.fails(1, "stop it first");
    }
    // The chain moves on, so that the backups are out of date.
    let before = node.status().await.unwrap();
    let later = before.latest.unwrap().height.plus(3);
    final_block(&node, later).await;

    for (position, name) in EVERY_ROLE.into_iter().enumerate() {
        net.kill(name).await.unwrap();
        let other = EVERY_ROLE[(position + 1) % EVERY_ROLE.len()];
        let restore_from = |source| net.operate(name, &format!("restore {source}.backup"));
        net.run(&restore_from(other)).await.fails(1, "belongs to a");
        let restored = net.json(&restore_from(name)).await;
        assert!(Path::new(restored["previous"].as_str().unwrap()).exists());
        net.spawn(name).unwrap();
    }
    final_block(&node, later.plus(20)).await;
    let after = node.status().await.unwrap();
    // Peers must learn that the feed's numbers have begun anew.
    assert_ne!(after.feed, before.feed);
    assert_eq!(after.validators[0].exposed_by, None);
    net.presign("a", "--lock-blocks 30").await;
}

async fn restore_signer(net: &mut Net, puppet: &mut PuppetCoordinator, backup: &str) {
    net.kill("signer-1").await.unwrap();
    net.run(&net.operate("signer-1", &format!("restore {backup}")))
        .await
        .ok();
    net.spawn("signer-1").unwrap();
    puppet.links[0] = puppet.admit().await;
}

#[tokio::test]
async fn a_signer_that_is_restored_to_any_moment_of_an_attempt_cannot_reuse_its_nonces() {
    let mut net = Net::idle(2).await;
    let request = net.request("a").await;
    let mut puppet = PuppetCoordinator::start(&mut net, 2).await;
    net.run(&net.operate("signer-1", "backup --out before"))
        .await
        .ok();
    let (commit, committed, sign) = puppet.round_1(&net, &request, 1).await;
    net.run(&net.operate("signer-1", "backup --out between"))
        .await
        .ok();
    assert!(matches!(puppet.ask(0, &sign).await, Answer::Signed(_)));
    let Answer::Committed(used) = committed else {
        panic!("round 1 gave {committed:?}");
    };
    // A second signature with the same secret nonces and other public ones would reveal the key.
    let Query::Sign(mut other) = sign else {
        panic!("round 2 is {sign:?}");
    };
    other.nonces.swap(0, 1);
    let other = Query::Sign(other);

    // This backup knows the attempt, and does not know that it has signed.
    restore_signer(&mut net, &mut puppet, "between").await;
    assert_eq!(
        refusal_tag(puppet.ask(0, &commit).await),
        Tag::AttemptErased
    );
    assert_eq!(refusal_tag(puppet.ask(0, &other).await), Tag::AttemptErased);

    // This backup has never heard of the attempt.
    restore_signer(&mut net, &mut puppet, "before").await;
    let Answer::Committed(fresh) = puppet.ask(0, &commit).await else {
        panic!("the signer refuses an attempt that it does not know");
    };
    assert_ne!(fresh.key, used.key);
    assert!(
        fresh
            .nonces
            .iter()
            .all(|nonce| !used.nonces.contains(nonce))
    );
    assert_eq!(refusal_tag(puppet.ask(0, &other).await), Tag::OwnKeyMissing);
}

#[tokio::test]
async fn an_encrypted_seed_opens_with_a_file_or_a_credential_and_logs_are_json_with_the_request() {
    let mut net = Net::running(2).await;
    std::fs::create_dir(net.path("credentials")).unwrap();
    // As an editor on Windows saves it.
    net.write_file("credentials/passphrase", "\u{feff}correct horse\r\n");
    net.write_file("wrong", "battery staple");
    let seed = "net/signer-1/seed";
    let flag = "--passphrase-file credentials/passphrase";
    let plain = net.read_text(seed);
    net.stop("signer-1").await.unwrap();
    net.run(&format!("key encrypt {seed}"))
        .await
        .fails(1, "--passphrase-file");
    net.run(&format!("key encrypt {seed} {flag}")).await.ok();
    assert!(
        net.read_text(seed)
            .starts_with("-----BEGIN AGE ENCRYPTED FILE-----")
    );
    net.edit(seed, "\n", "\r\n");
    let with_wrong = net.operate("signer-1", "run --passphrase-file wrong");
    net.run(&with_wrong)
        .await
        .fails(1, "the passphrase is wrong");

    let signer = net
        .command(&net.operate("signer-1", "run --log-format json"))
        .env("CREDENTIALS_DIRECTORY", net.path("credentials"))
        .spawn()
        .unwrap();
    let bond = net.presign("a", "--lock-blocks 30").await;
    let id = bond["id"].as_str().unwrap();
    assert_eq!(net.signer_status("signer-1").await["attempts"]["signed"], 1);
    signal(signer.id().unwrap(), Signal::TERM);
    let log = Ran::from(signer).await.ok().err;
    let lines: Vec<Value> = log
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    let names_the_request = |line: &Value| line["request"] == id && line["level"] == "INFO";
    assert!(lines.iter().any(names_the_request), "{log}");

    net.run(&format!("key decrypt {seed} {flag}")).await.ok();
    assert_eq!(net.read_text(seed), plain);
    let card = net
        .json(&format!(
            "signer init --dir new --name new --encrypt {flag}"
        ))
        .await;
    assert!(net.read_text("new/seed").starts_with("-----BEGIN AGE"));
    assert_eq!(
        net.read_text("new/seed.pub").trim(),
        card["member"]["identity"]
    );
}

#[tokio::test]
async fn a_fee_wallet_is_topped_up_with_several_coins_and_swept_once_its_daemon_stops() {
    let mut net = Net::running(2).await;
    let top_up = net.operate(
        "signer-1",
        "top-up --amount 0.001btc --coins 5 --key-file fee.key --fee-rate 3",
    );
    net.run(&top_up).await.fails(1, "pay to bcrt1p");
    net.pay_fee_key(Amount::ONE_BTC).await;
    net.mine(1).await;
    net.run(&top_up).await.ok();
    net.mine(1).await;
    until!(net.metric("signer-1", "fee_reserve_sat").await == Some(1_500_000));

    let to = address(9);
    let sweep = net.operate("signer-1", &format!("sweep --to {to} --fee-rate 2"));
    net.run(&sweep).await.fails(1, "stop it first");
    net.stop("signer-1").await.unwrap();
    assert_eq!(net.json(&sweep).await["coins"], 10);
    net.run(&sweep).await.fails(1, "no confirmed coins");
    net.mine(1).await;
    // Ten key-path inputs and one Taproot output take 629 vB.
    assert_eq!(net.balance_sat(&to).await, 1_500_000 - 2 * 629);
}

#[tokio::test]
async fn transport_keys_are_replaced_under_the_same_id_and_the_old_one_is_shut_out() {
    let mut net = Net::running(2).await;
    for name in ["signer-1", "coordinator"] {
        let card = net.run(&net.operate(name, "rotate-key")).await.ok().out;
        net.write_file(name, card);
    }
    let update = "committee update net/committee.toml signer-1 coordinator --out new.toml";
    assert_eq!(
        net.json(update).await["id"],
        net.committee().id().to_string()
    );
    // A card with a member's name and another identity is no rotation.
    let stranger = net
        .run("signer init --dir other --name signer-1")
        .await
        .ok()
        .out;
    net.write_file("stranger", stranger);
    net.run("committee update new.toml stranger --out bad.toml")
        .await
        .fails(1, "another committee");

    std::fs::rename(net.path("new.toml"), net.path("net/committee.toml")).unwrap();
    for name in ["coordinator", "signer-1", "signer-2"] {
        net.restart(name).await;
    }
    let request = net.request("a").await;
    net.wait_for_signers(2).await.unwrap();
    net.package_for(&request).await;

    let committee = covenant_config::read_committee(&net.path("net/committee.toml")).unwrap();
    let old_key = NodeKey::new(&net.seed("signer-1"));
    let dialled = dial(&committee.coordinators()[0], &old_key, committee.id()).await;
    assert!(matches!(dialled, Err(LinkError::Stranger)));
}
