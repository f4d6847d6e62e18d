//! A committee with the default timers, and a staker that has as many requests as are wanted.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use bitcoin::{Amount, absolute};
use covenant_config::BitcoinConfig;
use covenant_devnet::{Devnet, Options, Role, new_key};
use covenant_protocol::{IdentityKey, Lock, Package, Request};
use covenant_staker::{Coordinator, Order};
use futures_util::{StreamExt, TryStreamExt, stream};
use tempfile::TempDir;

use crate::{PROGRAM, usage};

const PATIENCE: Duration = Duration::from_secs(900);

pub(crate) struct Bonds {
    pub(crate) devnet: Devnet,
    pub(crate) coordinator: Coordinator,
    pub(crate) validator: IdentityKey,
    first: Request,
    made: AtomicU32,
    _dir: TempDir,
}

impl Bonds {
    /// Nothing runs yet. The stores are on the disk that holds the build, since `/tmp` may be
    /// memory.
    pub(crate) async fn prepare(members: u16) -> anyhow::Result<Self> {
        Self::prepare_with(members, |_| ()).await
    }

    async fn prepare_with(members: u16, tune: impl FnOnce(&mut Options)) -> anyhow::Result<Self> {
        let dir = TempDir::new_in(env!("CARGO_TARGET_TMPDIR"))?;
        let mut options = Options::new(PROGRAM.into(), members);
        let poll_interval = BitcoinConfig::default().poll_interval;
        options.signer.bitcoin.poll_interval = poll_interval;
        options.coordinator.bitcoin.poll_interval = poll_interval;
        options.coordinator.challenge_after = PATIENCE;
        options.coordinator.http.max_client_requests_per_second = 100_000;
        // So many signers share two cores that a round takes longer than it would anywhere else.
        if members >= 30 {
            options.coordinator.attempt_timeout = Duration::from_secs(300);
            options.signer.secret_lifetime = Duration::from_secs(300);
        }
        tune(&mut options);
        let mut devnet = Devnet::prepare(dir.path(), &options).await?;
        let validator = new_key().0;
        let stake = Amount::from_sat(1_000_000);
        let draft = devnet.faucet().draft(stake).await?;
        let first = Order::new(validator.public(), stake, Lock::Blocks(100))
            .request(devnet.committee(), &draft)?;
        let coordinator = Coordinator::new(&devnet.manifest().coordinator_url)?;
        Ok(Self {
            devnet,
            coordinator,
            validator,
            first,
            made: AtomicU32::new(0),
            _dir: dir,
        })
    }

    pub(crate) async fn start(members: u16) -> anyhow::Result<Self> {
        Self::start_with(members, |_| ()).await
    }

    pub(crate) async fn start_with(
        members: u16,
        tune: impl FnOnce(&mut Options),
    ) -> anyhow::Result<Self> {
        let mut bonds = Self::prepare_with(members, tune).await?;
        bonds.devnet.start().await?;
        bonds.one().await?.verify(bonds.devnet.committee(), None)?;
        Ok(bonds)
    }

    /// A request that has not been made before.
    pub(crate) fn request(&self) -> Request {
        let mut request = self.first.clone();
        request.funding.lock_time =
            absolute::LockTime::from_consensus(self.made.fetch_add(1, Ordering::Relaxed));
        request
    }

    pub(crate) async fn one(&self) -> anyhow::Result<Package> {
        Ok(self
            .coordinator
            .request(&self.request(), PATIENCE, |_| ())
            .await?)
    }

    /// The time that each of `count` bonds took, `at_once` at a time.
    pub(crate) async fn many(&self, count: u32, at_once: usize) -> anyhow::Result<Vec<Duration>> {
        let timed = async |_| {
            let began = Instant::now();
            self.one().await.map(|_| began.elapsed())
        };
        stream::iter(0..count)
            .map(timed)
            .buffer_unordered(at_once)
            .try_collect()
            .await
    }

    pub(crate) fn pids(&self, role: Role) -> impl Iterator<Item = u32> {
        self.devnet
            .manifest()
            .processes
            .iter()
            .filter(move |process| process.role == role)
            .map(|process| process.pid)
    }

    pub(crate) fn cpu(&self, role: Role) -> anyhow::Result<Duration> {
        self.pids(role).map(usage::cpu).sum()
    }
}
