//! Signers in network namespaces of their own, behind links that lose, break and move. All of it happens inside
//! one more namespace, so that the machine's network is not touched.

use std::process::Stdio;
use std::time::Duration;

use covenant_protocol::Request;
use tokio::process::{Child, Command};

use crate::rig::*;

const INSIDE: &str = "COVENANT_TEST_IN_NAMESPACE";

async fn shell(namespace: Option<&Child>, script: &str) {
    let enter = namespace
        .map(|holder| format!("nsenter -t {} -n ", holder.id().unwrap()))
        .unwrap_or_default();
    let mut command = Command::new("sh");
    command
        .args(["-c", &format!("{enter}sh -ec \"$0\""), script])
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    Ran::of(&mut command).await.ok();
}

/// Signer `n` is at 10.9.n.2, and reaches the coordinator at 10.9.0.1 and Bitcoin at 10.9.0.2.
async fn namespace(n: u8) -> Child {
    let holder = Command::new("unshare")
        .args(["-n", "sleep", "600"])
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let (pid, of) = (holder.id().unwrap(), |pid: &str| {
        std::fs::read_link(format!("/proc/{pid}/ns/net")).unwrap()
    });
    until!(of(&pid.to_string()) != of("self"));
    let outside = |link, net| {
        format!(
            "ip link add {link}{n} mtu 1280 type veth peer name {link} mtu 1280 netns {pid}; ip addr add 10.{net}.{n}.1/24 dev {link}{n}; ip link set {link}{n} up"
        )
    };
    shell(
        None,
        &format!("{}; {}", outside("wan", 9), outside("lan", 8)),
    )
    .await;
    let inside = format!(
        "ip link set lo up; ip link set wan up; ip link set lan up; ip addr add 10.9.{n}.2/24 dev wan; ip addr add 10.8.{n}.2/24 dev lan
         ip route add 10.9.0.1 via 10.9.{n}.1; ip route add 10.9.0.2 via 10.8.{n}.1"
    );
    shell(Some(&holder), &inside).await;
    drop_packets(&holder, "meta l4proto udp numgen random mod 10 0").await;
    holder
}

/// Both ways.
async fn drop_packets(namespace: &Child, which: &str) {
    let chain = |hook| {
        format!("chain {hook}s {{ type filter hook {hook} priority 0; {which} counter drop; }};")
    };
    shell(
        Some(namespace),
        &format!(
            "nft 'flush ruleset; table ip faults {{ {} {} }}'",
            chain("input"),
            chain("output")
        ),
    )
    .await;
}

#[tokio::test]
async fn bonds_complete_through_loss_a_partition_and_a_new_address_and_nobody_is_suspended() {
    if std::env::var_os(INSIDE).is_none() {
        let unshare = || {
            let mut command = Command::new("unshare");
            command
                .args(["--map-root-user", "--net"])
                .stdout(Stdio::piped())
                .stderr(Stdio::piped());
            command
        };
        let probe = unshare()
            .args([
                "sh",
                "-c",
                "ip link add name probe type veth && nft add table ip t",
            ])
            .output()
            .await;
        if !probe.is_ok_and(|probe| probe.status.success()) {
            return tell(
                "skipped network faults: this needs unshare, ip, nft and the right to make namespaces",
            );
        }
        let name = std::thread::current().name().unwrap().to_owned();
        let ran = Ran::of(
            unshare()
                .arg(std::env::current_exe().unwrap())
                .args(["--exact", &name])
                .env(INSIDE, "1"),
        )
        .await;
        return assert!(ran.ok().out.contains("1 passed"));
    }

    shell(
        None,
        "ip link set lo up; ip addr add 10.9.0.1/32 dev lo; ip addr add 10.9.0.2/32 dev lo",
    )
    .await;
    let tune = |options: &mut covenant_devnet::Options| {
        options.coordinator.attempt_timeout = Duration::from_secs(5)
    };
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 3, tune).await;
    let relay = Relay::start(&net.bitcoin.access, ([10, 9, 0, 2], 8_332).into()).await;
    let address = net.committee().coordinators()[0].address.clone();
    for file in ["net/committee.toml", "net/coordinator/coordinator.toml"] {
        net.edit(file, &address, "10.9.0.1:7400");
    }
    net.spawn("coordinator").unwrap();
    let mut spaces = Vec::new();
    let mut signers = Vec::new();
    for n in 1..=3 {
        let space = namespace(n).await;
        let mut signer = Command::new("nsenter");
        signer
            .args(["-t", &space.id().unwrap().to_string(), "-n", PROGRAM])
            .args(net.operate(&format!("signer-{n}"), "run").split(' '));
        signer
            .env("COVENANT_BITCOIN_RPC", relay.access().url)
            .env("COVENANT_BITCOIN_COOKIE", relay.access().cookie.unwrap());
        signers.push(
            signer
                .stderr(Stdio::null())
                .kill_on_drop(true)
                .spawn()
                .unwrap(),
        );
        spaces.push(space);
    }
    net.wait_for_signers(3).await.unwrap();
    let request = net.request("a").await;
    let coordinator = net.coordinator();
    let committee = net.committee().clone();
    let bond = async |fee_sat| {
        let package = coordinator
            .request(
                &Request {
                    fee_sat,
                    ..request.clone()
                },
                Duration::from_secs(80),
                |_| (),
            )
            .await;
        package.unwrap().verify(&committee, None).unwrap();
    };
    futures_util::future::join_all((1_000..1_030).map(bond)).await;
    shell(
        Some(&spaces[0]),
        "nft list ruleset | grep -q 'packets [1-9]'",
    )
    .await;

    shell(
        Some(&spaces[0]),
        "ip addr flush dev wan; ip addr add 10.9.1.77/24 dev wan; ip route replace 10.9.0.1 via 10.9.1.1",
    )
    .await;
    bond(2_000).await;

    // Cut off from the coordinator and from Bitcoin, for five of the commit window's seven blocks.
    drop_packets(&spaces[1], "").await;
    let held = Request {
        fee_sat: 3_000,
        ..request.clone()
    };
    let txid = net.challenge(&request).await;
    _ = coordinator.request(&held, Duration::ZERO, |_| ()).await;
    net.mine(5).await;
    until!(
        coordinator
            .bond(held.id())
            .await
            .unwrap()
            .describe()
            .contains("waiting for signer-2")
    );
    drop_packets(&spaces[1], "meta l4proto udp numgen random mod 10 0").await;
    net.director
        .mine_verdict(txid, &members([1, 2, 3]))
        .await
        .unwrap();
    assert_eq!(net.verdicts(txid).await, ["signed"; 3]);
    bond(3_000).await;
}
