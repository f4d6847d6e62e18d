//! The signer's duty on Bitcoin: follow its own node, answer challenges, and rejoin. No coordinator takes part.

mod keeping;
mod seed_folder;

use std::sync::Arc;
use std::time::{Duration, Instant};

use covenant_chain::{Follower, Node, Post, PostState, Poster, Trouble};
use covenant_config::SignerConfig;
use covenant_protocol::fallback::{Answerer, Ledger, Offence, Part, Record};
use covenant_protocol::{Height, IdentityKey, MemberIndex};
use covenant_service::ChainGauges;
use covenant_store::Database;
use tokio::runtime::Handle;
use tokio::sync::watch;

use self::keeping::Keeping;
use self::seed_folder::SeedFolder;
use crate::probe::Vitals;
use crate::run::Membership;
use crate::{ChainHealth, SignerError, Suspension, log};

/// A rejoin has no deadline, so its fee is planned for one that is always a day away.
const REJOIN_BLOCKS: u32 = 144;

/// The advised reserve lasts through fees of this many times the stipend's rate.
const RESERVE_FACTOR: u64 = 10;

/// Refuses while a rejoin in the block after `tip` would not count.
pub(crate) fn check_back_off(until_height: Height, tip: Height) -> Result<(), SignerError> {
    if tip.next() < until_height {
        Err(SignerError::BackOff(until_height, tip))
    } else {
        Ok(())
    }
}

pub(crate) fn rejoin_post(
    ledger: &Ledger,
    member: MemberIndex,
    identity: &IdentityKey,
    offence: &Offence,
) -> Result<Post, SignerError> {
    check_back_off(offence.until_height, ledger.height())?;
    let record = Record::rejoin(ledger.committee().id(), member, identity, offence.challenge);
    Ok(Post::new(
        record,
        ledger.height().plus(REJOIN_BLOCKS),
        Some(offence.challenge),
    ))
}

pub(crate) struct Duty {
    follower: Follower,
    poster: Poster,
    answerer: Answerer,
    folder: SeedFolder,
    epoch: Instant,
    log: Arc<Database>,
    member: MemberIndex,
    identity: Arc<IdentityKey>,
    auto_rejoin: bool,
    poll_interval: Duration,
    max_sat_per_vbyte: u64,
}

/// Runs the duty's steps from its own thread.
struct Shift {
    runtime: Handle,
    stop: watch::Receiver<()>,
}

impl Shift {
    /// `None` once the signer stops.
    fn run<T>(&mut self, step: impl Future<Output = T>) -> Option<T> {
        self.runtime.block_on(async {
            tokio::select! {
                done = step => Some(done),
                _ = self.stop.changed() => None,
            }
        })
    }
}

impl Duty {
    pub(crate) async fn open(
        config: &SignerConfig,
        member: &Membership,
        node: Node,
        log: Arc<Database>,
    ) -> Result<Self, SignerError> {
        let committee = Arc::clone(&member.committee);
        let identity = Arc::clone(&member.identity);
        let (follower, poster) = Poster::with_follower(
            node,
            Ledger::new(committee),
            &config.chain_index,
            Arc::clone(&identity),
            &config.bitcoin,
        )
        .await?;
        Ok(Self {
            follower,
            poster,
            answerer: Answerer::new(
                &member.committee.terms().fallback,
                member.index,
                Arc::clone(&identity),
            )?,
            folder: SeedFolder::open(
                config.runtime_dir.as_deref(),
                member.committee.id(),
                identity.public(),
            ),
            epoch: Instant::now(),
            log,
            member: member.index,
            identity,
            auto_rejoin: config.auto_rejoin,
            poll_interval: config.bitcoin.poll_interval,
            max_sat_per_vbyte: config.bitcoin.max_sat_per_vbyte.into(),
        })
    }

    /// Blocks its thread until `stop` changes or the committee has ended. Every step is safe to cut short, as a crash would.
    pub(crate) fn serve(mut self, vitals: &Vitals, stop: watch::Receiver<()>) {
        let mut shift = Shift {
            runtime: Handle::current(),
            stop,
        };
        if self.watch(vitals, &mut shift).is_some() {
            tracing::info!("the committee has ended, and no challenge is open");
        }
        shift.runtime.block_on(self.follower.close());
    }

    fn has_ended(&self) -> bool {
        let ledger = self.follower.ledger();
        ledger
            .committee()
            .check_serving(Some(ledger.confirmed_height()))
            .is_err()
            && ledger.open_challenges().len() == 0
    }

    fn watch(&mut self, vitals: &Vitals, shift: &mut Shift) -> Option<()> {
        let (mut reserve, mut roster) = <(Trouble, Trouble)>::default();
        loop {
            let (chain, problem) = match shift.run(self.follower.sync(|_, _| ()))? {
                Ok(tip) => {
                    let answered = self.answer(&shift.runtime);
                    (
                        Some(self.chain_health(tip.height)),
                        shift
                            .run(self.post(answered))?
                            .err()
                            .map(|error| error.to_string()),
                    )
                }
                Err(error) => (None, Some(error.to_string())),
            };
            if let Some(chain) = &chain {
                let address = self
                    .identity
                    .public()
                    .wallet_address(self.follower.node().network());
                reserve.set(
                    "fee reserve",
                    chain
                        .reserve_advice()
                        .map(|advice| format!("{advice} to {address}")),
                );
                roster.set(
                    "roster",
                    chain.suspension.map(|suspension| suspension.to_string()),
                );
                vitals.chain.send_replace(self.gauges(chain));
                if self.has_ended() {
                    return Some(());
                }
            }
            let (alive, oldest) = self.answerer.secrets();
            vitals
                .on_chain
                .send_replace((alive, oldest.map(|since| self.epoch + since)));
            vitals.report(
                "answering challenges",
                |health| &mut health.fallback_problem,
                problem,
            );
            vitals.health.send_if_modified(|health| {
                std::mem::replace(&mut health.chain, chain) != health.chain
            });
            shift.run(tokio::time::sleep(self.poll_interval))?;
        }
    }

    fn gauges(&self, chain: &ChainHealth) -> ChainGauges {
        let due = self
            .follower
            .ledger()
            .open_challenges()
            .filter_map(|challenge| match challenge.parts.get(&self.member)? {
                Part {
                    commitment: None, ..
                } => Some(challenge.commit_end).filter(|&end| end > chain.height),
                Part { partials: None, .. } => Some(challenge.sign_end),
                _ => None,
            });
        ChainGauges {
            height: Some(chain.height),
            synced_at: Some(Instant::now()),
            reserve_sat: Some(chain.reserve_sat),
            deadline: due.min(),
        }
    }

    fn chain_health(&self, height: Height) -> ChainHealth {
        let ledger = self.follower.ledger();
        let rules = ledger.committee().terms().fallback;
        let vbytes = u64::from(rules.stipend_vbytes);
        let stipend = ledger
            .stipend(ledger.height())
            .map_or(vbytes * u64::from(rules.floor_sat_per_vbyte), |s| {
                s.to_sat()
            });
        let per_challenge = stipend
            .saturating_mul(RESERVE_FACTOR)
            .min(vbytes * self.max_sat_per_vbyte);
        let adequate = self
            .follower
            .wallet()
            .coins()
            .filter(|coin| coin.value.to_sat() >= per_challenge);
        let suspension = ledger.suspension(self.member);
        ChainHealth {
            height,
            reserve_sat: self.follower.wallet().balance().to_sat(),
            advised_coin_sat: per_challenge,
            coins_lacking: usize::from(rules.max_open_challenges).saturating_sub(adequate.count()),
            suspension: suspension.map(|offence| Suspension {
                challenge: offence.challenge,
                until_height: offence.until_height,
            }),
        }
    }

    fn answer(&mut self, runtime: &Handle) -> Result<(), SignerError> {
        let mut keeping = Keeping {
            runtime,
            log: &self.log,
            folder: &self.folder,
            follower: &self.follower,
            poster: &mut self.poster,
        };
        self.answerer
            .update(self.follower.ledger(), self.epoch.elapsed(), &mut keeping)
    }

    /// Does all that it can, and returns the first problem.
    async fn post(&mut self, answered: Result<(), SignerError>) -> Result<(), SignerError> {
        let rejoin = if answered.is_ok() {
            self.rejoin().await
        } else {
            Ok(None)
        };
        let mut stuck = Ok(());
        for report in self.poster.drive(&self.follower).await? {
            match (report.state, &rejoin) {
                (PostState::Stuck(error), _) => stuck = stuck.and(Err(error.into())),
                // Confirmed, and yet still due: a reorganisation moved it into the back-off.
                (PostState::Confirmed { .. }, Ok(Some(id))) if *id == report.id => {
                    self.poster.forget(&self.follower, report.id).await?;
                }
                _ => {}
            }
        }
        answered.and(rejoin.map(drop)).and(stuck)
    }

    /// Health here is a node in sync and a log that can be written. It is not a link to a coordinator,
    /// which could otherwise keep a member out by ignoring it.
    async fn rejoin(&mut self) -> Result<Option<covenant_chain::PostId>, SignerError> {
        let ledger = self.follower.ledger();
        let Some(offence) = ledger.suspension(self.member) else {
            return Ok(None);
        };
        let Ok(post) = rejoin_post(ledger, self.member, &self.identity, offence) else {
            return Ok(None);
        };
        if !log::is_rejoin_ordered(&self.log, offence.challenge).await? {
            if !self.auto_rejoin {
                return Ok(None);
            }
            log::order_rejoin(&self.log, offence.challenge).await?;
            tracing::info!("the back-off has passed; rejoining");
        }
        let id = post.id();
        self.poster.add(post);
        Ok(Some(id))
    }
}
