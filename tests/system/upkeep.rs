//! Backups, keys, fee wallets and logs, through the operator's commands.

use std::time::Duration;

use bitcoin::Amount;
use covenant_protocol::Tag;
use covenant_protocol::wire::{Answer, Query};
use serde_json::Value;

use crate::rig::*;

#[tokio::test]
async fn every_role_is_backed_up_while_it_runs_and_goes_on_after_a_restore() {
    let mut net = Net::on(Bitcoin::any(&[]).await, 2, Net::with_every_role).await;
    let node = covenant_gadget::NodeClient::new(&net.url("finality").into()).unwrap();
    final_block(&node, covenant_finality::ConsumerHeight(2)).await;
    for name in EVERY_ROLE {
        net.run(&net.operate(name, &format!("backup --out {name}.backup")))
            .await
            .ok();
        net.run(&net.operate(name, &format!("backup --out {name}.backup")))
            .await
            .fails(1, "never overwritten");
        net.run(&net.operate(name, &format!("restore {name}.backup")))
            .await
            .fails(1, "stop it first");
    }
    let before = node.status().await.unwrap();
    let later = before.latest.unwrap().height.plus(3);
    final_block(&node, later).await;
    for (name, other) in EVERY_ROLE
        .into_iter()
        .zip(EVERY_ROLE.into_iter().cycle().skip(1))
    {
        net.kill(name).await.unwrap();
        net.run(&net.operate(name, &format!("restore {other}.backup")))
            .await
            .fails(1, "belongs to a");
        let restored = net
            .json(&net.operate(name, &format!("restore {name}.backup")))
            .await;
        assert!(std::path::Path::new(restored["previous"].as_str().unwrap()).exists());
        net.spawn(name).unwrap();
    }
    final_block(&node, later.plus(20)).await;
    let after = node.status().await.unwrap();
    assert!(after.feed != before.feed && after.validators[0].exposed_by.is_none());
    net.presign("a", "--lock-blocks 30").await;
}

#[tokio::test]
async fn a_signer_that_is_restored_to_any_moment_of_an_attempt_cannot_reuse_its_nonces() {
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 2, |_| ()).await;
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
    let Query::Sign(mut other) = sign else {
        panic!()
    };
    other.nonces.swap(0, 1);
    let (other, Answer::Committed(used)) = (Query::Sign(other), committed) else {
        panic!()
    };

    for (backup, tag) in [
        ("between", Tag::AttemptErased),
        ("before", Tag::OwnKeyMissing),
    ] {
        net.kill("signer-1").await.unwrap();
        net.run(&net.operate("signer-1", &format!("restore {backup}")))
            .await
            .ok();
        net.spawn("signer-1").unwrap();
        puppet.links[0] = puppet.admit().await;
        match puppet.ask(0, &commit).await {
            Answer::Committed(fresh) => assert!(
                fresh.key != used.key
                    && fresh
                        .nonces
                        .iter()
                        .all(|nonce| !used.nonces.contains(nonce))
            ),
            answer => assert!(matches!(answer, Answer::Refused(refusal) if refusal.tag == tag)),
        }
        assert!(
            matches!(puppet.ask(0, &other).await, Answer::Refused(refusal) if refusal.tag == tag)
        );
    }
}

#[tokio::test]
async fn an_encrypted_seed_opens_with_a_file_or_a_credential_and_logs_are_json_with_the_request() {
    let mut net = Net::running(2).await;
    std::fs::create_dir(net.path("credentials")).unwrap();
    std::fs::write(
        net.path("credentials/passphrase"),
        "\u{feff}correct horse\r\n",
    )
    .unwrap();
    std::fs::write(net.path("wrong"), "battery staple").unwrap();
    let seed = net.path("net/signer-1/seed");
    let flag = "--passphrase-file credentials/passphrase";
    let plain = std::fs::read_to_string(&seed).unwrap();
    net.stop("signer-1").await.unwrap();
    net.run("key encrypt net/signer-1/seed")
        .await
        .fails(1, "--passphrase-file");
    net.run(&format!("key encrypt net/signer-1/seed {flag}"))
        .await
        .ok();
    let armored = std::fs::read_to_string(&seed).unwrap();
    assert!(armored.starts_with("-----BEGIN AGE ENCRYPTED FILE-----"));
    std::fs::write(&seed, armored.replace('\n', "\r\n")).unwrap();
    net.run(&net.operate("signer-1", "run --passphrase-file wrong"))
        .await
        .fails(1, "the passphrase is wrong");

    let mut run = net.command(&net.operate("signer-1", "run --log-format json"));
    let signer = run
        .env("CREDENTIALS_DIRECTORY", net.path("credentials"))
        .spawn()
        .unwrap();
    let id = net.presign("a", "--lock-blocks 30").await["id"].clone();
    assert_eq!(net.signer_status("signer-1").await["attempts"]["signed"], 1);
    signal(signer.id().unwrap(), rustix::process::Signal::TERM);
    let lines: Vec<Value> = Ran::from(signer)
        .await
        .ok()
        .err
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert!(
        lines
            .iter()
            .any(|line| line["request"] == id && line["level"] == "INFO"),
        "{lines:?}"
    );

    net.run(&format!("key decrypt net/signer-1/seed {flag}"))
        .await
        .ok();
    assert_eq!(std::fs::read_to_string(&seed).unwrap(), plain);
    let card = net
        .json(&format!(
            "signer init --dir new --name new --encrypt {flag}"
        ))
        .await;
    assert!(
        std::fs::read_to_string(net.path("new/seed"))
            .unwrap()
            .starts_with("-----BEGIN AGE")
    );
    assert_eq!(
        std::fs::read_to_string(net.path("new/seed.pub"))
            .unwrap()
            .trim(),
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
    net.faucet()
        .pay_to(key(3).public().wallet_script(), Amount::ONE_BTC)
        .await
        .unwrap();
    net.mine(1).await;
    net.run(&top_up).await.ok();
    net.mine(1).await;
    until!(net.metric("signer-1", "fee_reserve_sat").await == Some(1_500_000));

    let to = key(9).public().wallet_address(bitcoin::Network::Regtest);
    let sweep = net.operate("signer-1", &format!("sweep --to {to} --fee-rate 2"));
    net.run(&sweep).await.fails(1, "stop it first");
    net.stop("signer-1").await.unwrap();
    let swept = net.json(&sweep).await;
    net.run(&sweep).await.fails(1, "no confirmed coins");
    net.mine(1).await;
    // Nine key-path inputs and one Taproot output take 571 vB.
    assert_eq!(
        (
            &swept["coins"],
            net.node().scan(&[to.script_pubkey()]).await.unwrap()[0]
                .output
                .value
                .to_sat()
        ),
        (&9.into(), 1_500_000 - 2 * 571)
    );
}

#[tokio::test]
async fn transport_keys_are_replaced_under_the_same_id_and_the_old_one_is_shut_out() {
    let mut net = Net::running(2).await;
    for name in ["signer-1", "coordinator"] {
        std::fs::write(
            net.path(name),
            net.run(&net.operate(name, "rotate-key")).await.ok().out,
        )
        .unwrap();
    }
    let updated = net
        .json("committee update net/committee.toml signer-1 coordinator --out new.toml")
        .await;
    assert_eq!(updated["id"], net.committee().id().to_string());
    let stranger = net
        .run("signer init --dir other --name signer-1")
        .await
        .ok()
        .out;
    std::fs::write(net.path("stranger"), stranger).unwrap();
    net.run("committee update new.toml stranger --out bad.toml")
        .await
        .fails(1, "another committee");

    std::fs::rename(net.path("new.toml"), net.path("net/committee.toml")).unwrap();
    for name in ["coordinator", "signer-1", "signer-2"] {
        net.restart(name).await;
    }
    let request = net.request("a").await;
    net.wait_for_signers(2).await.unwrap();
    net.coordinator()
        .request(&request, Duration::from_secs(60), |_| ())
        .await
        .unwrap();
    let committee = covenant_config::read_committee(&net.path("net/committee.toml")).unwrap();
    let old = covenant_transport::NodeKey::new(&net.seed("signer-1"));
    let dialled =
        covenant_transport::dial(&committee.coordinators()[0], &old, committee.id()).await;
    assert!(matches!(
        dialled,
        Err(covenant_transport::LinkError::Stranger)
    ));
}
