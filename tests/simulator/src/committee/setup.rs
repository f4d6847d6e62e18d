//! What one seed is about. Each turns only some faults on, so that rare ones are not drowned by the
//! others.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bitcoin::{Amount, Network};
use covenant_config::CoordinatorConfig;
use covenant_coordinator::scheduler::Limits;
use covenant_protocol::fallback::{RollCallRules, Rules};
use covenant_protocol::{
    Committee, CoordinatorEntry, Height, IdentityKey, Member, MemberIndex, Policy, Terms,
    TransportKey,
};

use crate::run::Run;

pub(super) const START: Height = Height(100);

/// Room for more secrets than a run can ask a signer to hold.
const ROOMY: usize = 128;

/// A daily fee budget that no run can spend.
pub(super) const AMPLE_BUDGET: Amount = Amount::ONE_BTC;

/// Who sends requests during the storm.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Load {
    /// The staker sends a few.
    Light,
    /// More requests wait than the signers have room for, and one member refuses for a while.
    Crowd,
    /// Strangers send made-up, large and expiring requests.
    Flood,
}

/// What stands between a record and the miners during the storm.
///
/// No seed has both obstacles. A pinned challenge that peers refuse can be neither replaced within
/// the cap nor paid for by a child.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Obstacle {
    /// The miners' peers relay no transaction below 3 sat/vB, and the parties' node does not know.
    StrictPeers,
    /// A member spends its unconfirmed stipend in large or many cheap transactions.
    Pinning,
}

/// Chances in percent.
#[derive(Debug, Clone, Copy, Default, Hash)]
pub(super) struct Faults {
    pub(super) loss: u8,
    pub(super) repeat: u8,
    pub(super) partition: u8,
    pub(super) crash: u8,
    pub(super) reboot: u8,
    pub(super) disk: u8,
    pub(super) lag: u8,
    pub(super) reorg: u8,
    pub(super) deep_reorg: u8,
    pub(super) spike: u8,
    pub(super) delay: u8,
    /// That a query is the death of a primary that has a standby.
    pub(super) kill: u8,
    /// That an operator who looks at a member moves its primary.
    pub(super) promote: u8,
    /// That the old primary stays one.
    pub(super) careless: u8,
}

pub(super) struct Setup {
    pub(super) committee: Arc<Committee>,
    pub(super) faults: Faults,
    pub(super) rogues: Vec<MemberIndex>,
    pub(super) rogue_coordinator: bool,
    /// Whether the rogues fall silent for good when all else heals.
    pub(super) desert: bool,
    /// Whether blocks are mined during the storm.
    pub(super) on_chain: bool,
    /// The most requests that the staker makes in the storm.
    pub(super) requests: usize,
    /// The members whose fee wallet has nothing but stipends during the storm.
    pub(super) penniless: Vec<MemberIndex>,
    /// How many standbys each member has.
    standbys: Vec<usize>,
    /// The members whose first signer speaks version 1.
    pub(super) version_1: Vec<MemberIndex>,
    /// The members that get one roll call after another during the storm.
    pub(super) streamed: Vec<MemberIndex>,
    /// How many off-chain attempts a signer has room for.
    pub(super) signer_capacity: usize,
    pub(super) limits: Limits,
    pub(super) obstacle: Option<Obstacle>,
    pub(super) load: Load,
    pub(super) steps: u32,
}

static KEYS: LazyLock<Vec<Arc<IdentityKey>>> = LazyLock::new(|| {
    (1..=8)
        .map(|byte| Arc::new(IdentityKey::from_bytes(&[byte; 32]).expect("a key")))
        .collect()
});

pub(super) fn identity(member: MemberIndex) -> &'static Arc<IdentityKey> {
    &KEYS[3 + usize::from(member.0)]
}

pub(super) fn validator() -> &'static IdentityKey {
    &KEYS[0]
}

pub(super) fn owner() -> &'static IdentityKey {
    &KEYS[1]
}

pub(super) fn coordinator() -> &'static Arc<IdentityKey> {
    &KEYS[2]
}

fn committee(size: u8, min_members: u16, confirmations: u16) -> Committee {
    let policy = Policy {
        min_lock_blocks: 20,
        min_unbonding_blocks: 10,
        max_roster_age: 30,
        ..Policy::default()
    };
    let fallback = Rules {
        min_members,
        confirmations,
        commit_blocks: confirmations + 3,
        sign_blocks: 3,
        max_open_challenges: 2,
        fee_blocks: 2,
        max_fee_age: 8,
        backoff_blocks: 2,
        max_backoff_blocks: 6,
        ..Rules::for_members(size.into())
    };
    let member = |i: u8| Member {
        name: format!("m{i}").parse().expect("a name"),
        identity: identity(MemberIndex(i.into())).public(),
        transport_key: TransportKey([i; 32]),
    };
    let coordinator = CoordinatorEntry {
        address: "coordinator:1".into(),
        transport_key: TransportKey([255; 32]),
        url: None,
    };
    let terms = Terms {
        network: Network::Regtest,
        start_height: START,
        policy,
        fallback,
    };
    Committee::new(terms, (0..size).map(member).collect(), vec![coordinator]).expect("sound terms")
}

/// The committee in format 2, with a memory so short that offences expire within a run.
fn with_roll_calls(run: &mut Run, committee: Committee) -> Committee {
    let mut rules = RollCallRules::for_rules(&committee.terms().fallback);
    rules.roll_call_blocks += run.dice.u16(..3);
    rules.offence_memory_blocks = run.dice.u32(6..20);
    committee.with_roll_calls(rules).expect("sound rules")
}

impl Faults {
    fn draw(run: &mut Run) -> Self {
        let mut sometimes = |most: u8| {
            if run.dice.bool() {
                run.dice.u8(1..=most)
            } else {
                0
            }
        };
        Self {
            loss: sometimes(25),
            repeat: sometimes(40),
            partition: sometimes(50),
            crash: sometimes(60),
            reboot: sometimes(40),
            disk: sometimes(20),
            lag: sometimes(40),
            reorg: sometimes(30),
            deep_reorg: sometimes(60),
            spike: sometimes(30),
            delay: sometimes(40),
            kill: sometimes(40),
            promote: sometimes(100).max(sometimes(100)),
            careless: sometimes(100),
        }
    }
}

/// The product's defaults, but for the limits that a short run would never reach.
fn draw_limits(run: &mut Run, on_chain: bool) -> Limits {
    let mut limits = Limits::from(&CoordinatorConfig::default());
    let challenge_after_secs = if !on_chain {
        run.dice.u64(30..90)
    } else if run.chance(70) {
        0
    } else {
        run.dice.u64(1..8)
    };
    limits.challenge_after = Duration::from_secs(challenge_after_secs);
    limits.roll_call_after = run
        .chance(70)
        .then(|| Duration::from_secs(run.dice.u64(..=challenge_after_secs)));
    limits.daily_fee_budget = if run.chance(20) {
        // This pays for a challenge in a calm, and not for one in a spike.
        Amount::from_sat(run.dice.u64(20_000..200_000))
    } else {
        AMPLE_BUDGET
    };
    if run.chance(30) {
        limits.max_attempts = 1;
        limits.max_client_pending = 2;
        limits.max_pending = 8;
        limits.kept_for_tokens = 2;
    }
    if run.chance(10) {
        // A client's first request of the day uses this up.
        limits.max_client_bytes_per_day = Some(1);
    }
    limits
}

impl Setup {
    pub(super) fn draw(run: &mut Run) -> Self {
        // Most committees are small, since a seed's cost grows with the square of the size.
        let size = *run
            .pick(&[2, 2, 2, 2, 2, 2, 2, 2, 2, 3, 3, 3, 3, 3, 4, 5])
            .expect("sizes");
        let min_members = run.dice.u16(1..=2);
        let confirmations = run.dice.u16(2..=3);
        let mut committee = committee(size, min_members, confirmations);
        let is_format_2 = run.chance(65);
        if is_format_2 {
            committee = with_roll_calls(run, committee);
        }
        let committee = Arc::new(committee);

        let mut rogues: Vec<_> = committee.indices().collect();
        run.dice.shuffle(&mut rogues);
        let rogue_count = if run.chance(50) {
            run.dice.usize(1..size.into())
        } else {
            0
        };
        rogues.truncate(rogue_count);
        let enough_honest = usize::from(size) - rogue_count >= min_members.into();

        let on_chain = run.chance(45);
        let load = match run.dice.u8(..100) {
            0..3 => Load::Crowd,
            3..8 => Load::Flood,
            _ => Load::Light,
        };
        let is_cramped = load == Load::Crowd || run.chance(25);
        let most_standbys = if run.chance(45) { 2 } else { 0 };
        let has_stream = is_format_2 && on_chain && run.chance(25);
        let mut setup = Self {
            faults: Faults::draw(run),
            rogue_coordinator: run.chance(40),
            desert: rogue_count > 0 && enough_honest && run.chance(25),
            rogues,
            on_chain,
            requests: if run.chance(30) { 3 } else { 1 },
            penniless: committee.indices().filter(|_| run.chance(10)).collect(),
            standbys: (0..size)
                .map(|_| run.dice.usize(..=most_standbys))
                .collect(),
            // The first release reads no committee of format 2.
            version_1: committee
                .indices()
                .filter(|_| !is_format_2 && run.chance(50))
                .collect(),
            streamed: committee
                .indices()
                .filter(|_| has_stream && run.chance(60))
                .collect(),
            signer_capacity: if is_cramped {
                run.dice.usize(1..=3)
            } else {
                ROOMY
            },
            limits: draw_limits(run, on_chain),
            obstacle: match run.dice.u8(..5) {
                0 => Some(Obstacle::StrictPeers),
                1 | 2 => Some(Obstacle::Pinning),
                _ => None,
            },
            load,
            steps: if on_chain {
                run.dice.u32(20..80)
            } else {
                run.dice.u32(10..55)
            },
            committee,
        };
        if load == Load::Crowd {
            // Otherwise challenges would sign the requests, one by one.
            setup.limits = Limits::from(&CoordinatorConfig::default());
            setup.desert = false;
        }
        run.note("committee", (size, min_members, confirmations));
        run.note(if is_format_2 { "format 2" } else { "format 1" }, ());
        run.note("signers", (&setup.standbys, &setup.version_1));
        run.note("load", (load, setup.signer_capacity));
        run.note("rogues", (&setup.rogues, setup.rogue_coordinator));
        run.note("faults", (setup.faults, setup.obstacle));
        setup
    }

    /// How many signers `member` runs.
    pub(super) fn signers(&self, member: MemberIndex) -> usize {
        1 + self.standbys[usize::from(member.0)]
    }

    /// Whether the coordinator may bid its cap for every challenge.
    pub(super) fn has_ample_budget(&self) -> bool {
        self.limits.daily_fee_budget == AMPLE_BUDGET
    }
}
