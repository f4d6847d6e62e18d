//! A devnet in a temporary folder, and the commands that run against it.

use std::ops::{Deref, DerefMut};
use std::path::PathBuf;
use std::time::Duration;

use bitcoin::hex::DisplayHex;
use bitcoin::{Address, Network};
use covenant_config::read_seed;
use covenant_devnet::{Devnet, Director, Options, ProcessInfo};
use covenant_protocol::{IdentityKey, MemberIndex, NodeSeed};
use covenant_staker::Coordinator;
use serde_json::Value;
use tempfile::TempDir;
use tokio::process::Command;

use super::{Bitcoin, PROGRAM, Ran, covenant};

/// The public key of `key(1)`, whose secret is the file `validator.key`.
pub(crate) const VALIDATOR: &str =
    "1b84c5567b126440995d3ed5aaba0565d71e1834604819ff9c17f5e9d5dd078f";

/// Returns the key whose secret is 32 times the byte `number`.
pub(crate) fn key(number: u8) -> IdentityKey {
    IdentityKey::from_bytes(&[number; 32]).unwrap()
}

/// Returns the wallet address of `key(number)`.
pub(crate) fn address(number: u8) -> Address {
    key(number).public().wallet_address(Network::Regtest)
}

/// Returns the index of the member `signer-N` for each N.
pub(crate) fn members<const N: usize>(numbers: [u16; N]) -> [MemberIndex; N] {
    numbers.map(|number| MemberIndex(number - 1))
}

/// A committee on a regtest chain, and a staker's folder beside it.
///
/// Commands run in `dir`. It holds the devnet in `net`, and the secrets of `key(1)`, `key(2)` and
/// `key(3)` as `validator.key`, `owner.key` and `fee.key`.
pub(crate) struct Net {
    devnet: Devnet,
    pub(crate) director: Director,
    pub(crate) bitcoin: Bitcoin,
    pub(crate) dir: TempDir,
}

impl Deref for Net {
    type Target = Devnet;

    fn deref(&self) -> &Devnet {
        &self.devnet
    }
}

impl DerefMut for Net {
    fn deref_mut(&mut self) -> &mut Devnet {
        &mut self.devnet
    }
}

impl Net {
    /// Writes a committee's files, and starts no process. The coordinator never challenges, unless
    /// `tune` says so.
    pub(crate) async fn prepare(
        bitcoin: Bitcoin,
        members: u16,
        tune: impl FnOnce(&mut Options),
    ) -> Self {
        let dir = TempDir::new().unwrap();
        let mut options = Options::new(PROGRAM.into(), members);
        options.node = Some(bitcoin.access.clone());
        // The timers are so long that even a busy machine does not set them off.
        options.coordinator.challenge_after = Duration::from_secs(3_600);
        options.coordinator.attempt_timeout = Duration::from_secs(120);
        options.signer.secret_lifetime = Duration::from_secs(120);
        tune(&mut options);
        let devnet = Devnet::prepare(&dir.path().join("net"), &options)
            .await
            .unwrap();
        let net = Self {
            director: Director::new(&devnet).await.unwrap(),
            devnet,
            bitcoin,
            dir,
        };
        for (name, number) in [("validator.key", 1), ("owner.key", 2), ("fee.key", 3)] {
            net.write_file(name, [number; 32].to_lower_hex_string());
        }
        net
    }

    /// Prepares a committee, and starts all its processes.
    pub(crate) async fn on(
        bitcoin: Bitcoin,
        members: u16,
        tune: impl FnOnce(&mut Options),
    ) -> Self {
        let mut net = Self::prepare(bitcoin, members, tune).await;
        net.start().await.unwrap();
        net
    }

    /// Prepares a committee with the default settings, and starts no process.
    pub(crate) async fn idle(members: u16) -> Self {
        Self::prepare(Bitcoin::any(&[]).await, members, |_| ()).await
    }

    /// Starts a committee with the default settings.
    pub(crate) async fn running(members: u16) -> Self {
        Self::on(Bitcoin::any(&[]).await, members, |_| ()).await
    }

    /// Makes the coordinator challenge a failing member almost at once.
    pub(crate) fn eager(options: &mut Options) {
        options.coordinator.challenge_after = Duration::from_millis(300);
    }

    /// Makes the coordinator call a member that has no link almost at once.
    pub(crate) fn calling_the_roll(options: &mut Options) {
        options.coordinator.roll_call_after = Some(Duration::from_millis(300));
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub(crate) fn read_text(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub(crate) fn read_json(&self, name: &str) -> Value {
        serde_json::from_str(&self.read_text(name)).unwrap()
    }

    pub(crate) fn write_file(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub(crate) fn process(&self, name: &str) -> &ProcessInfo {
        self.manifest().process(name).unwrap()
    }

    /// Reads the seed of a process, with which a test can act in its name.
    pub(crate) fn seed(&self, name: &str) -> NodeSeed {
        read_seed(&self.process(name).config.with_file_name("seed")).unwrap()
    }

    /// Returns a client for the first coordinator.
    pub(crate) fn coordinator(&self) -> Coordinator {
        Coordinator::new(&self.manifest().coordinator_url).unwrap()
    }

    /// Prepares a command whose environment names the committee and the coordinator, but no Bitcoin
    /// node.
    pub(crate) fn offline(&self, line: &str) -> Command {
        let mut command = covenant(self.dir.path(), line);
        command
            .env("COVENANT_COMMITTEE", &self.manifest().committee_file)
            .env("COVENANT_COORDINATOR", &self.manifest().coordinator_url);
        command
    }

    /// Prepares a command whose environment names the committee, the coordinator and the Bitcoin
    /// node.
    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = self.offline(line);
        command.envs(self.bitcoin.environment());
        command
    }

    pub(crate) async fn run(&self, line: &str) -> Ran {
        Ran::of(&mut self.command(line)).await
    }

    pub(crate) async fn run_offline(&self, line: &str) -> Ran {
        Ran::of(&mut self.offline(line)).await
    }

    /// Runs a command with `--json`, asserts that it succeeds, and returns its output.
    pub(crate) async fn json(&self, line: &str) -> Value {
        self.run(&format!("{line} --json")).await.json()
    }

    /// Returns the size that `covenant plan` gives for `what`.
    pub(crate) async fn planned_vbytes(&self, flags: &str, what: &str) -> u64 {
        let plan = self.json(&format!("plan {flags}")).await;
        let costs = plan["costs"].as_array().unwrap();
        let cost = costs.iter().find(|cost| cost["what"] == what).unwrap();
        cost["vbytes"].as_u64().unwrap()
    }
}
