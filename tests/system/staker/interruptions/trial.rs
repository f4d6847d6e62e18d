//! One command under one schedule, with a wallet and a folder of its own, and what must hold after
//! each of its runs.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, ensure};
use bitcoin::{Amount, OutPoint, Transaction, Txid};
use covenant_protocol::Bond;
use covenant_staker::PackageFile;
use serde_json::json;
use tokio::process::Child;

use super::schedule::{Fault, Interruption, Out, Schedule};
use super::subject::Subject;
use crate::rig::*;

/// The `--out` of a command, and that of a second one which asks for another bond.
const OUTS: [&str; 2] = ["a.json", "b.json"];

/// Each of the wallet's coins is enough for one bond.
const COIN_SAT: u64 = 300_000;

/// A command that makes no call for this long is taken to wait for the other. A wrong guess only
/// changes the order of their calls.
const QUIET: Duration = Duration::from_millis(400);

/// A transaction that a command has sent.
struct Sent {
    txid: Txid,
    /// Whether, at that moment, a whole package on disk had it as its funding.
    had_package: bool,
}

pub(super) struct Trial<'a> {
    pub(super) net: &'a mut Net,
    proxy: &'a BreakpointProxy,
    pub(super) subject: Subject,
    /// The name of the wallet, and of the folder.
    pub(super) name: String,
    pub(super) wallet: TestWallet,
    pub(super) folder: PathBuf,
    /// The wallet's balance before the subject's first run.
    pub(super) first_balance: Amount,
    /// A coin that the staker has locked for reasons of its own.
    own_lock: OutPoint,
    line: String,
    has_other_out: bool,
    /// The funding of each package that has been seen on disk.
    fundings: BTreeMap<&'static str, Txid>,
    sent: Arc<Mutex<Vec<Sent>>>,
    log: String,
}

fn read_bond(path: &Path) -> anyhow::Result<Bond> {
    Ok(PackageFile::read(path)?.package.open()?)
}

/// Says whether `folder` has a package for `funding`, with all that a slash needs.
fn has_package(folder: &Path, funding: Txid) -> bool {
    let mut bonds = OUTS.iter().flat_map(|out| read_bond(&folder.join(out)));
    bonds.any(|bond| bond.package().bond.outpoint.txid == funding && bond.check_slashable().is_ok())
}

impl<'a> Trial<'a> {
    pub(super) async fn prepare(
        net: &'a mut Net,
        proxy: &'a BreakpointProxy,
        subject: Subject,
    ) -> Self {
        // Every trial mines, so the height is a new name.
        let name = format!("trial-{}", net.tip().await);
        let folder = net.path(&name);
        std::fs::create_dir(&folder).unwrap();
        let wallet = net.wallet(&name, &[COIN_SAT; 4]).await;
        let own_lock = wallet.free_coins().await[0];
        let coins = json!([{"txid": own_lock.txid, "vout": own_lock.vout}]);
        wallet
            .call("lockunspent", json!([false, coins, true]))
            .await;
        // No bond can be funded from a legacy coin, which the wallet would otherwise like best.
        if matches!(subject, Subject::RequestWithWallet) {
            net.pay_wallet(&wallet, "legacy", COIN_SAT - 50_000).await;
            net.mine(1).await;
        }

        let mut trial = Self {
            net,
            proxy,
            subject,
            name,
            wallet,
            folder,
            first_balance: Amount::ZERO,
            own_lock,
            line: String::new(),
            has_other_out: false,
            fundings: BTreeMap::new(),
            sent: Arc::default(),
            log: String::new(),
        };
        trial.line = trial.set_up().await;
        trial.first_balance = trial.wallet.balance().await;
        let folder = trial.folder.clone();
        let sent = Arc::clone(&trial.sent);
        proxy.watch_sends(move |tx: Transaction| {
            let txid = tx.compute_txid();
            let had_package = has_package(&folder, txid);
            sent.lock().unwrap().push(Sent { txid, had_package });
        });
        trial
    }

    /// Runs a step that comes before the subject, and not through the proxy.
    pub(super) async fn run_beforehand(&self, line: &str) {
        Ran::of(self.net.command(line).current_dir(&self.folder))
            .await
            .ok();
    }

    pub(super) fn bond(&self, out: &str) -> anyhow::Result<Bond> {
        read_bond(&self.folder.join(out))
    }

    /// Returns the packages that the commands so far have asked for.
    pub(super) fn outs(&self) -> &'static [&'static str] {
        &OUTS[..=usize::from(self.has_other_out)]
    }

    /// Runs the schedule, and then the command until it is done and once more. Returns the calls of
    /// the first undisturbed run.
    pub(super) async fn follow(&mut self, schedule: &Schedule) -> anyhow::Result<Vec<String>> {
        for &interruption in &schedule.0 {
            self.interrupt(interruption).await?;
            if interruption.then_mines && !self.subject.needs_mempool() {
                self.net.mine(1).await;
            }
        }
        let line = self.line.clone();
        let calls = if self.has_other_out && self.subject == Subject::Renew {
            self.finish_rival_renewals().await?
        } else {
            if self.has_other_out {
                self.run_to_success(&self.line_for(Out::Other)).await?;
            }
            self.run_to_success(&line).await?
        };
        if schedule.0.is_empty() {
            self.run_to_success(&line).await?;
        }
        self.check_sent()?;
        self.check_result().await?;

        self.check_locks().await?;
        self.wallet.reload().await;
        self.check_locks().await.context("after a restart")?;
        Ok(calls)
    }

    /// Only one of two renewals of a bond can succeed.
    async fn finish_rival_renewals(&mut self) -> anyhow::Result<Vec<String>> {
        match self.run_to_success(&self.line_for(Out::Same)).await {
            Ok(calls) => Ok(calls),
            Err(_) => self.run_to_success(&self.line_for(Out::Other)).await,
        }
    }

    /// Leaves the node with an empty mempool and without the wallet. Returns the log.
    pub(super) async fn close(self) -> String {
        self.net.mine(1).await;
        self.wallet.call("unloadwallet", json!([])).await;
        self.log
    }

    fn line_for(&self, out: Out) -> String {
        match out {
            Out::Same => self.line.clone(),
            Out::Other => self.line.replace(OUTS[0], OUTS[1]),
        }
    }

    fn spawn(&self, line: &str) -> Child {
        let mut command = self.net.command(line);
        command
            .current_dir(&self.folder)
            .env("COVENANT_BITCOIN_RPC", &self.proxy.url)
            .env("COVENANT_COORDINATOR", &self.proxy.url);
        command.spawn().unwrap()
    }

    fn spawn_second(&mut self, out: Out) -> Child {
        self.has_other_out |= out == Out::Other;
        self.spawn(&self.line_for(out))
    }

    /// Runs a command undisturbed, and returns its calls.
    pub(super) async fn run_to_success(&mut self, line: &str) -> anyhow::Result<Vec<String>> {
        self.proxy.reset();
        _ = writeln!(self.log, "$ covenant {line}");
        let ran = self.await_end(self.spawn(line)).await?;
        ensure!(ran.code == Some(0), "an undisturbed run fails");
        Ok(self.proxy.calls())
    }

    async fn interrupt(&mut self, interruption: Interruption) -> anyhow::Result<()> {
        let Interruption { fault, call, .. } = interruption;
        let locked_before = self.wallet.locked_coins().await;
        self.proxy.reset();
        let breakpoint = self.proxy.stop_at(call, fault.moment());
        let mut first = self.spawn(&self.line);
        let stopped = tokio::select! {
            stopped = breakpoint => stopped.unwrap(),
            _ = first.wait() => return self.await_end(first).await.map(drop),
        };
        let method = &self.proxy.calls()[call];
        _ = writeln!(
            self.log,
            "$ covenant {}  # {fault:?} at {method}",
            self.line
        );

        let mut second = None;
        match fault {
            Fault::Kill(_) => first.kill().await?,
            Fault::Fail(_) => stopped.resume(Resumption::Fail),
            Fault::Outage => stopped.resume(Resumption::Outage),
            Fault::Race(out) => {
                second = Some(self.spawn_second(out));
                stopped.resume(Resumption::Proceed);
            }
            Fault::Overtake(out) => {
                second = Some(self.overtake(out).await);
                stopped.resume(Resumption::Proceed);
            }
            Fault::OvertakeAndKill(out) => {
                second = Some(self.overtake(out).await);
                first.kill().await?;
            }
        }
        let ran = self.await_end(first).await?;
        if let Some(second) = second {
            self.await_end(second).await?;
        } else if ran.code.is_some() {
            // A command that ends by itself frees the coins that it has locked, or names them.
            for coin in self.locked_unspent_coins().await? {
                let is_named = ran.err.contains(&coin.to_string());
                ensure!(
                    is_named || locked_before.contains(&coin),
                    "{coin} is left locked without a word"
                );
            }
        }
        Ok(())
    }

    /// Starts a second command, and waits until it has ended or seems to wait for the first.
    async fn overtake(&mut self, out: Out) -> Child {
        let mut second = self.spawn_second(out);
        loop {
            let calls = self.proxy.calls().len();
            let has_ended = tokio::time::timeout(QUIET, second.wait()).await.is_ok();
            if has_ended || self.proxy.calls().len() == calls {
                return second;
            }
        }
    }

    /// Waits for a command, and checks that a package is whole once it exists, and never changes its
    /// funding.
    async fn await_end(&mut self, command: Child) -> anyhow::Result<Ran> {
        let ran = Ran::from(command).await;
        _ = writeln!(self.log, "{}{}[exit {:?}]", ran.err, ran.out, ran.code);
        ensure!(matches!(ran.code, None | Some(0 | 1)), "a command crashes");
        for out in OUTS {
            if self.folder.join(out).exists() || self.fundings.contains_key(out) {
                let bond = self.bond(out).context("a package is not whole")?;
                let funding = bond.package().bond.outpoint.txid;
                let first = *self.fundings.entry(out).or_insert(funding);
                ensure!(funding == first, "{out} has become another bond's package");
            }
        }
        Ok(ran)
    }

    fn check_sent(&self) -> anyhow::Result<()> {
        if !self.subject.funds() {
            return Ok(());
        }
        let mut fundings = BTreeSet::new();
        for Sent { txid, had_package } in self.sent.lock().unwrap().iter() {
            ensure!(*had_package, "{txid} was sent before its package was saved");
            fundings.insert(*txid);
        }
        let expected = 1..=self.outs().len();
        ensure!(expected.contains(&fundings.len()), "sent: {fundings:?}");
        Ok(())
    }

    /// Core can list a lock on a coin that has been spent, which holds nothing back.
    async fn locked_unspent_coins(&self) -> anyhow::Result<Vec<OutPoint>> {
        let mut coins = Vec::new();
        for coin in self.wallet.locked_coins().await {
            if self.net.node().is_unspent(coin).await? {
                coins.push(coin);
            }
        }
        Ok(coins)
    }

    /// Checks that the staker's own lock is there, and that it was told how to remove any other.
    async fn check_locks(&self) -> anyhow::Result<()> {
        let locked = self.locked_unspent_coins().await?;
        ensure!(locked.contains(&self.own_lock), "the staker's lock is gone");
        for coin in locked {
            let name = coin.to_string();
            let is_advice = |line: &str| line.contains(&name) && line.contains("lockunspent true");
            ensure!(
                coin == self.own_lock || self.log.lines().any(is_advice),
                "{coin} stays locked, and no command has said how to free it"
            );
        }
        Ok(())
    }
}
