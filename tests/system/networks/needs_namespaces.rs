//! Each signer runs in a network namespace of its own. The whole test runs inside one more, so that
//! the machine's network is not touched.

use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use covenant_protocol::Request;
use futures_util::future::join_all;
use tokio::process::{Child, Command};

use crate::rig::*;

/// The nftables matches for a tenth of the UDP packets, and for all packets.
const A_TENTH_OF_UDP: &str = "meta l4proto udp numgen random mod 10 0";
const EVERYTHING: &str = "";

/// A signer's machine. Host `n` is at 10.9.n.2, and reaches the coordinator at 10.9.0.1 and Bitcoin
/// at 10.9.0.2.
struct Host {
    /// A process that does nothing but keep the namespace alive.
    holder: Child,
}

fn namespace_of(process: &str) -> PathBuf {
    std::fs::read_link(format!("/proc/{process}/ns/net")).unwrap()
}

impl Host {
    /// Makes a host with one link to the coordinator and one to Bitcoin, which loses a tenth of its
    /// UDP packets.
    async fn create(n: u8) -> Self {
        let holder = Command::new("unshare")
            .args(["-n", "sleep", "600"])
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let host = Self { holder };
        let pid = host.pid();
        until!(namespace_of(&pid) != namespace_of("self"));
        for (link, subnet) in [("wan", 9), ("lan", 8)] {
            let outer_end = format!(
                "ip link add {link}{n} mtu 1280 type veth peer name {link} mtu 1280 netns {pid}
                 ip addr add 10.{subnet}.{n}.1/24 dev {link}{n}
                 ip link set {link}{n} up"
            );
            run_script(&mut Command::new("sh"), &outer_end).await;
        }
        let inner_ends = format!(
            "ip link set lo up; ip link set wan up; ip link set lan up
             ip addr add 10.9.{n}.2/24 dev wan; ip route add 10.9.0.1 via 10.9.{n}.1
             ip addr add 10.8.{n}.2/24 dev lan; ip route add 10.9.0.2 via 10.8.{n}.1"
        );
        host.run(&inner_ends).await;
        host.drop_packets(A_TENTH_OF_UDP).await;
        host
    }

    fn pid(&self) -> String {
        self.holder.id().unwrap().to_string()
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new("nsenter");
        command
            .args(["-t", &self.pid(), "-n", program])
            .kill_on_drop(true);
        command
    }

    async fn run(&self, script: &str) {
        run_script(&mut self.command("sh"), script).await;
    }

    /// Drops the packets that match `which`, in both directions, and no others.
    async fn drop_packets(&self, which: &str) {
        let [input, output] = ["input", "output"].map(|hook| {
            format!(
                "chain {hook}s {{ type filter hook {hook} priority 0; {which} counter drop; }};"
            )
        });
        self.run(&format!(
            "nft 'flush ruleset; table ip faults {{ {input} {output} }}'"
        ))
        .await;
    }

    fn start_signer(&self, net: &Net, name: &str, relay: &Relay) -> Child {
        let bitcoin = relay.access();
        self.command(PROGRAM)
            .args(net.operate(name, "run").split(' '))
            .env("COVENANT_BITCOIN_RPC", bitcoin.url)
            .env("COVENANT_BITCOIN_COOKIE", bitcoin.cookie.unwrap())
            .stderr(Stdio::null())
            .spawn()
            .unwrap()
    }
}

async fn assert_signed(net: &Net, request: &Request, fee_sat: u32) {
    let package = net.package_for(&with_fee(request, fee_sat)).await;
    package.verify(net.committee(), None).unwrap();
}

async fn sign_through_faults() {
    let loopback =
        "ip link set lo up; ip addr add 10.9.0.1/32 dev lo; ip addr add 10.9.0.2/32 dev lo";
    run_script(&mut Command::new("sh"), loopback).await;
    let mut net = Net::prepare(Bitcoin::any(&[]).await, 3, |options| {
        options.coordinator.attempt_timeout = Duration::from_secs(5);
    })
    .await;
    let relay = Relay::start(&net.bitcoin.access, ([10, 9, 0, 2], 8_332).into()).await;
    let address = net.committee().coordinators()[0].address.clone();
    for file in ["net/committee.toml", "net/coordinator/coordinator.toml"] {
        net.edit(file, &address, "10.9.0.1:7400");
    }
    net.spawn("coordinator").unwrap();
    let mut hosts = Vec::new();
    let mut signers = Vec::new();
    for n in 1..=3 {
        let host = Host::create(n).await;
        signers.push(host.start_signer(&net, &format!("signer-{n}"), &relay));
        hosts.push(host);
    }
    net.wait_for_signers(3).await.unwrap();

    // Thirty bonds are signed, and the counter shows that packets were really lost.
    let request = net.request("a").await;
    join_all((1_000..1_030).map(|fee_sat| assert_signed(&net, &request, fee_sat))).await;
    hosts[0]
        .run("nft list ruleset | grep -q 'packets [1-9]'")
        .await;

    let new_address = "ip addr flush dev wan; ip addr add 10.9.1.77/24 dev wan; ip route replace 10.9.0.1 via 10.9.1.1";
    hosts[0].run(new_address).await;
    assert_signed(&net, &request, 2_000).await;

    // A signer is cut off from the coordinator and from Bitcoin, for five of the commit window's
    // seven blocks.
    hosts[1].drop_packets(EVERYTHING).await;
    let txid = net.challenge(&request).await;
    let held = with_fee(&request, 3_000);
    net.submit_pending(&held).await;
    let [first, cut_off, third] = members([1, 2, 3]);
    let healed_at = net.tip().await.plus(5u32);
    net.mine_to(txid, &[first, third], healed_at).await;
    until!(
        net.request_status(&held)
            .await
            .describe()
            .contains("waiting for signer-2")
    );
    // The other two have committed meanwhile, so the partition is what has kept this one from it.
    let ledger = net.ledger().await;
    assert!(
        ledger.challenge(txid).unwrap().parts[&cut_off]
            .commitment
            .is_none()
    );

    hosts[1].drop_packets(A_TENTH_OF_UDP).await;
    net.mine_verdict(txid, &[first, cut_off, third]).await;
    assert_eq!(net.verdicts(txid).await, ["signed"; 3]);
    assert_signed(&net, &request, 3_000).await;
}

#[tokio::test]
#[ignore = "needs network namespaces"]
async fn bonds_complete_through_loss_a_partition_and_a_new_address_and_nobody_is_suspended() {
    for program in ["nsenter", "ip", "nft"] {
        require_program(program);
    }
    Box::pin(in_namespace("--net", sign_through_faults())).await;
}
