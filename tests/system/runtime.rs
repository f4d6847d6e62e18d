//! What holds for all six long-running commands: hardening, stopping, lost tasks, slow work and
//! encrypted keys.

mod holding_relay;
mod registration;

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use covenant_devnet::{Side, free_port};
use covenant_gadget::NodeClient;
use covenant_protocol::Bond;
use rustix::fs::{Mode, OFlags};
use rustix::process::Signal;
use tokio::process::{Child, Command};

use self::holding_relay::HoldingRelay;
use crate::rig::*;

/// What a daemon logs before each task's name.
const TASK_STARTS: &str = "starting the task `";

/// One of the six commands, as it runs in a devnet.
struct Role {
    name: &'static str,
    line: String,
    /// Where it serves its probes.
    url: String,
}

/// A devnet with one daemon of each kind, and the command that starts each. The auditor does not
/// run yet.
async fn every_role() -> (Net, Vec<Role>) {
    let net = Net::on(Bitcoin::any(&[]).await, 2, Net::with_every_role).await;
    let mut roles = Vec::from(EVERY_ROLE.map(|name| Role {
        name,
        line: net.operate(name, "run"),
        url: net.url(name),
    }));
    let address = free_port().unwrap();
    roles.push(Role {
        name: "auditor",
        line: format!("audit --serve {address}"),
        url: format!("http://{address}"),
    });
    (net, roles)
}

/// Stops the devnet's own process for `role`, so that the test can run one in its place.
async fn take_over(net: &mut Net, role: &Role) {
    if EVERY_ROLE.contains(&role.name) {
        net.stop(role.name).await.unwrap();
    }
}

/// A daemon that a test has started, and whose tasks run.
struct Daemon {
    child: Child,
    log: PathBuf,
}

impl Daemon {
    async fn start(net: &Net, name: &str, command: &mut Command) -> Self {
        let log = net.path(&format!("{name}.log"));
        command.arg("--verbose").stderr(File::create(&log).unwrap());
        // With one thread, anything that blocks the runtime holds up everything, however many cores
        // there are.
        command.env("TOKIO_WORKER_THREADS", "1");
        let child = command.spawn().unwrap();
        let mut daemon = Self { child, log };
        until!({
            let ended = daemon.child.try_wait().unwrap();
            assert_eq!(ended, None, "{name}: {}", daemon.read_log());
            daemon.read_log().contains(TASK_STARTS)
        });
        daemon
    }

    fn read_log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// Sends SIGTERM, checks that the daemon exits with 0, and returns its log.
    async fn stop(mut self) -> String {
        signal(self.child.id().unwrap(), Signal::TERM);
        until!(self.child.try_wait().unwrap().is_some());
        let status = self.child.wait().await.unwrap();
        let log = self.read_log();
        assert_eq!(status.code(), Some(0), "{log}");
        log
    }
}

/// What `/proc` shows of a process's hardening.
#[cfg(target_os = "linux")]
#[derive(Debug, PartialEq, Eq)]
struct Exposure {
    may_dump_core: bool,
    may_be_debugged: bool,
}

#[cfg(target_os = "linux")]
async fn exposure(net: &Net, role: &Role) -> Exposure {
    use std::os::unix::fs::MetadataExt;

    // The kernel gives the files of a process that may not be debugged to root's user and group. So
    // that this shows when the tests run as root, the daemon gets another group.
    let mut command = net.command(&role.line);
    if rustix::process::geteuid().is_root() {
        command.gid(65_534);
    }
    let daemon = Daemon::start(net, role.name, &mut command).await;
    let pid = daemon.child.id().unwrap();
    let memory = fs::metadata(format!("/proc/{pid}/mem")).unwrap();
    let limits = fs::read_to_string(format!("/proc/{pid}/limits")).unwrap();
    daemon.stop().await;
    let core_limits = limits
        .lines()
        .find_map(|line| line.strip_prefix("Max core file size"))
        .unwrap();
    Exposure {
        may_dump_core: core_limits.split_whitespace().ne(["0", "0", "bytes"]),
        may_be_debugged: memory.uid() != 0 || memory.gid() != 0,
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn every_role_is_hardened_alike_and_exits_with_0_on_sigterm() {
    let (mut net, roles) = every_role().await;
    let hardened = Exposure {
        may_dump_core: false,
        may_be_debugged: false,
    };
    for role in &roles {
        take_over(&mut net, role).await;
        assert_eq!(exposure(&net, role).await, hardened, "{}", role.name);
    }

    let config = "net/signer-1/signer.toml";
    net.edit(
        config,
        "allow_inspection = false",
        "allow_inspection = true",
    );
    let inspectable = Exposure {
        may_be_debugged: true,
        ..hardened
    };
    assert_eq!(exposure(&net, &roles[0]).await, inspectable);
}

/// Only a debug build can be told to panic in a task.
#[cfg(debug_assertions)]
mod lost_tasks {
    use super::*;

    const PANIC_IN_TASK: &str = "COVENANT_PANIC_IN_TASK";

    fn task_names(log: &str) -> Vec<&str> {
        log.lines()
            .filter_map(|line| line.split_once(TASK_STARTS)?.1.strip_suffix('`'))
            .collect()
    }

    #[tokio::test]
    async fn every_role_exits_with_an_error_that_names_whichever_task_it_loses() {
        let (mut net, roles) = every_role().await;
        for role in &roles {
            take_over(&mut net, role).await;
            let daemon = Daemon::start(&net, role.name, &mut net.command(&role.line)).await;
            let log = daemon.stop().await;
            let tasks = task_names(&log);
            let follows = |task: &&str| task.starts_with("following Bitcoin");
            assert!(tasks.len() > 1 && tasks.iter().any(follows), "{log}");
            for task in tasks {
                Ran::of(net.command(&role.line).env(PANIC_IN_TASK, task))
                    .await
                    .fails(1, &format!("internal fault: the task `{task}` panicked"));
            }
        }
    }

    #[tokio::test]
    async fn a_panic_in_the_work_on_one_request_stops_a_coordinator_or_a_signer() {
        for (name, task) in [
            ("coordinator", "attempt"),
            ("signer-1", "answering a query"),
        ] {
            let mut net = Net::running(2).await;
            net.draft("a").await;
            net.stop(name).await.unwrap();
            let mut command = net.command(&net.operate(name, "run"));
            let daemon = command.env(PANIC_IN_TASK, task).spawn().unwrap();
            net.wait_for_signers(2).await.unwrap();

            let request = format!("bond request {}", Net::flags("a", "--lock-blocks 30"));
            let _staker = net.command(&request).spawn().unwrap();
            Ran::from(daemon)
                .await
                .fails(1, &format!("the task `{task}` panicked"));
        }
    }
}

fn node_client(net: &Net, name: &str) -> NodeClient {
    NodeClient::new(&net.url(name).into()).unwrap()
}

/// Makes a block, and waits until it is final. That takes the validator and the finality node.
async fn finalise_another_block(net: &Net) {
    let height = net.source().unwrap().produce();
    final_block(&node_client(net, "finality"), height).await;
}

/// Runs `role` with a relay between it and Bitcoin, and waits until it is ready.
async fn behind_relay(net: &mut Net, role: &Role) -> (Daemon, HoldingRelay) {
    take_over(net, role).await;
    let relay = HoldingRelay::start(&net.bitcoin.access).await;
    let mut command = net.command(&role.line);
    command.env("COVENANT_BITCOIN_RPC", &relay.url);
    let daemon = Daemon::start(net, role.name, &mut command).await;
    until!(get(&format!("{}/readyz", role.url)).await.0 == 200);
    (daemon, relay)
}

#[tokio::test]
async fn no_role_is_held_up_by_a_bitcoin_node_that_does_not_answer() {
    let (mut net, roles) = every_role().await;
    let request = net.request("a").await;
    let mut running = Vec::new();
    for role in &roles {
        running.push(behind_relay(&mut net, role).await);
    }
    net.wait_for_signers(2).await.unwrap();
    for (_, relay) in &running {
        relay.hold(&[]);
    }
    until!(running.iter().all(|(_, relay)| relay.is_holding()));

    let coordinator = net.coordinator();
    let signing = coordinator.request(&request, Duration::from_secs(60), |_| ());
    signing.await.unwrap();
    finalise_another_block(&net).await;
    for (role, (_, relay)) in roles.iter().zip(&running) {
        let metrics = get(&format!("{}/metrics", role.url)).await;
        assert_eq!(metrics.0, 200, "{}", role.name);
        assert!(relay.is_holding(), "{}", role.name);
    }
    for (daemon, _relay) in running {
        daemon.stop().await;
    }
}

/// Waits until `node` has read a new Bitcoin block, and the chain has a new final block.
async fn other_duties_go_on(net: &mut Net, node: &NodeClient) {
    net.mine(1).await;
    net.wait_for_tip(node).await;
    finalise_another_block(net).await;
}

async fn holds(node: &NodeClient, bond: &Bond) -> bool {
    let package = bond.package();
    let reports = node.bonds(package.request.validator).await.unwrap();
    reports
        .iter()
        .any(|report| report.outpoint == package.bond.outpoint)
}

#[tokio::test]
async fn a_package_that_is_slow_to_read_and_to_verify_holds_up_no_other_duty() {
    let (mut net, roles) = every_role().await;
    // The finality node goes last, since a bond whose validator never votes may stall it.
    for (name, validator) in [("watchtower", 7), ("finality", 8)] {
        let bond = net.stake_unpublished(validator, None).await;
        let saved = net.path(&format!("{name}.json"));
        covenant_staker::PackageFile::save(&saved, &bond, Default::default()).unwrap();
        // A folder of its own, so that no other node sees the package.
        fs::create_dir(net.path(&format!("net/{name}/slow"))).unwrap();
        net.edit(&format!("net/{name}/{name}.toml"), "../packages", "slow");
        let role = roles.iter().find(|role| role.name == name).unwrap();
        let (_daemon, relay) = behind_relay(&mut net, role).await;
        let node = node_client(&net, name);

        // A named pipe blocks the thread that reads it, as long computing would. It opens for
        // writing only once the node has opened it for reading.
        let pipe = net.path(&format!("net/{name}/slow/bond.json"));
        Ran::of(Command::new("mkfifo").arg(&pipe)).await.ok();
        let mut writer;
        until!({
            writer = rustix::fs::open(
                &pipe,
                OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC,
                Mode::empty(),
            );
            writer.is_ok()
        });
        let mut writer = File::from(writer.unwrap());
        fs::remove_file(&pipe).unwrap();
        other_duties_go_on(&mut net, &node).await;

        // To verify the package, the node asks Bitcoin about the bond's funding.
        relay.hold(&[&bond.package().bond.outpoint.txid.to_string()]);
        rustix::fs::fcntl_setfl(&writer, OFlags::empty()).unwrap();
        writer.write_all(&fs::read(saved).unwrap()).unwrap();
        drop(writer);
        until!(relay.is_holding());
        other_duties_go_on(&mut net, &node).await;
        assert!(!holds(&node, &bond).await);
        assert!(relay.is_holding());

        relay.release();
        until!(holds(&node, &bond).await);
    }
}

const PASSPHRASE: &str = "--passphrase-file passphrase";

/// Runs `init --encrypt` for `role`, in a folder of that name, and returns what it prints.
async fn init_encrypted(net: &Net, role: &str, flags: &str) -> String {
    let init = format!("{role} init --dir {role} {flags} --encrypt");
    // Without a passphrase it makes no key, so the second call finds none.
    net.run(&init).await.fails(1, "this needs a passphrase");
    net.run(&format!("{init} {PASSPHRASE}")).await.ok().out
}

/// Checks that the files are encrypted, that only `run` needs the passphrase, and that it works
/// after a restore.
async fn operate_encrypted(net: &Net, role: &str, files: &[&str]) {
    for file in files {
        let text = fs::read_to_string(net.path(&format!("{role}/{file}"))).unwrap();
        assert!(text.starts_with("-----BEGIN AGE ENCRYPTED FILE-----"));
    }
    let line = |command: &str| format!("{role} {command} --config {role}/{role}.toml");
    net.run(&line("run"))
        .await
        .fails(1, "this needs a passphrase");

    let run = line(&format!("run {PASSPHRASE}"));
    let daemon = Daemon::start(net, role, &mut net.command(&run)).await;
    assert_eq!(net.json(&line("status")).await["running"], true, "{role}");
    net.run(&line(&format!("backup --out {role}.backup")))
        .await
        .ok();
    daemon.stop().await;

    net.run(&line(&format!("restore {role}.backup"))).await.ok();
    let daemon = Daemon::start(net, role, &mut net.command(&run)).await;
    daemon.stop().await;
}

#[tokio::test]
async fn a_signer_and_a_coordinator_work_with_the_seed_that_init_encrypts() {
    let net = Net::prepare(Bitcoin::any(&[]).await, 2, |_| ()).await;
    fs::write(net.path("passphrase"), "correct horse").unwrap();
    let addresses = format!(
        "--address {} --http-listen {}",
        free_port().unwrap(),
        free_port().unwrap()
    );
    for (role, flags) in [("signer", "--name alpha"), ("coordinator", &addresses)] {
        let flags = format!("{flags} --committee other.toml");
        let card = init_encrypted(&net, role, &flags).await;
        fs::write(net.path(&format!("{role}.card")), card).unwrap();
    }
    let cards = "coordinator.card signer.card net/signer-1/card.toml";
    let create = format!("committee create --network regtest --out other.toml {cards}");
    net.run(&create).await.ok();

    operate_encrypted(&net, "signer", &["seed"]).await;
    operate_encrypted(&net, "coordinator", &["seed"]).await;
}

#[tokio::test]
async fn a_validator_a_finality_node_and_a_watchtower_work_with_the_keys_that_init_encrypts() {
    let (net, _source) = Net::with_consumer().await;
    fs::write(net.path("passphrase"), "correct horse").unwrap();
    let consumer = "--consumer net/consumer.toml";
    let finality_config = net.node_config(Some(Side::Main)).unwrap();
    let finality = finality_config.http_listen;
    let comet_rpc = finality_config.finality.unwrap().comet_rpc;

    let flags = format!("{consumer} --comet-rpc {comet_rpc} --http-listen {finality}");
    init_encrypted(&net, "finality", &flags).await;
    operate_encrypted(&net, "finality", &["seed"]).await;

    let flags = format!("{consumer} --http-listen {}", free_port().unwrap());
    init_encrypted(&net, "watchtower", &flags).await;
    operate_encrypted(&net, "watchtower", &["seed"]).await;

    let flags = format!("{consumer} --comet-rpc {comet_rpc} --finality {finality}");
    init_encrypted(&net, "validator", &flags).await;
    operate_encrypted(&net, "validator", &["seed", "validator.key"]).await;

    // A key that the operator brings is encrypted too, and stays the same key.
    let import = format!("validator init --dir own {flags} --key-file validator.key");
    let imported = net.json(&format!("{import} --encrypt {PASSPHRASE}")).await;
    assert_eq!(imported["validator"], VALIDATOR);
    net.run(&format!("key decrypt own/validator.key {PASSPHRASE}"))
        .await
        .ok();
    let decrypted = fs::read_to_string(net.path("own/validator.key")).unwrap();
    assert_eq!(decrypted.trim(), "01".repeat(32));
}
