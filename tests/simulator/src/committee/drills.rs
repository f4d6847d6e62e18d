//! Drills: one fault in a committee that has recovered from the storm, and a bound on its cost.

use std::time::Duration;

use covenant_config::CoordinatorConfig;
use covenant_coordinator::scheduler::{Limits, RequestEnd};
use covenant_protocol::MemberIndex;
use covenant_protocol::wire::Query;

use super::coordinator::IDLE_TIMEOUT;
use super::flood::{Junk, flood};
use super::machine::LIFETIME;
use super::market::Rate;
use super::network::Body;
use super::referee::Party;
use super::setup::{self, AMPLE_BUDGET};
use super::world::World;

/// For how long the death of a primary may pause signing.
const FAILOVER: Duration = Duration::from_secs(2);

/// The most that a roll call of one member may weigh.
const ROLL_CALL_VBYTES: u64 = 300;

/// The size of the largest answer, which also spends the pay of two earlier roll calls.
const ANSWER_VBYTES: u64 = 312;

const ROLL_CALLS_IN_A_STREAM: u32 = 3;

/// The price of a block that takes no answer.
const OUT_OF_REACH: Rate = Rate::per_vbyte(1_000);

impl World<'_> {
    /// Runs one drill in some seeds. One that does not suit the committee does nothing.
    pub(super) fn drill(&mut self) {
        let anyone = self.env.run.dice.usize(..self.members.len());
        if self.members[anyone].has_deserted {
            return;
        }
        match self.env.run.dice.u8(..100) {
            0..25 => self.kill_primary(anyone),
            25..29 => self.serve_newcomer(),
            29..39 => self.outlast_dead_member(anyone),
            39..47 => self.withstand_stream(self.members[anyone].index),
            _ => {}
        }
    }

    /// Restarts the coordinator with `limits`, and waits until nothing of the storm is left.
    fn begin_drill(&mut self, name: &'static str, limits: Limits) {
        self.env.run.note("drill", name);
        self.calm_until("a recovery before a drill", Self::has_recovered);
        // The last verdicts and answers of the storm must be deep.
        for _ in 0..self.env.committee.terms().fallback.confirmations {
            self.block();
        }
        self.coordinator.limits = limits;
        self.coordinator.restart(&mut self.env);
        self.coordinator.poll(&mut self.env);
        self.env.network.in_flight.clear();
        self.jump(LIFETIME);
        self.closed_percent = 0;
    }

    /// Has the staker ask for a bond, which the coordinator must accept.
    fn request(&mut self) {
        self.staker
            .request_lasting(&mut self.env, &mut self.coordinator);
    }

    fn is_signed(&self) -> bool {
        let end = self.coordinator.end(self.staker.latest());
        matches!(end, Some(RequestEnd::Signed(_)))
    }

    /// Runs a network without delay, until the staker's request is signed or `time` has passed.
    fn is_signed_within(&mut self, time: Duration) -> bool {
        let end = self.env.now + time;
        while !self.is_signed() && self.env.now < end {
            if self.env.network.in_flight.is_empty() {
                self.run_clock(end);
            } else {
                self.deliver(0);
                self.check();
            }
        }
        self.is_signed()
    }

    /// A primary dies without a word, just as a query of either round reaches it.
    fn kill_primary(&mut self, member: usize) {
        if self.members[member].machines.len() == 1 {
            return;
        }
        self.begin_drill("kill a primary", default_limits());
        let in_round_2 = self.env.run.dice.bool();
        let primary = self.members[member].primary().id;
        let idle_millis = self.env.run.dice.u64(1..400);
        self.request();
        loop {
            let next = self.env.network.in_flight.first();
            let next = next.expect("the coordinator passes over a healthy primary");
            if let Body::Query(_, bytes) = &next.body
                && next.link.signer == primary
                && matches!(Query::decode(bytes), Ok(Query::Sign(_))) == in_round_2
            {
                break;
            }
            self.deliver(0);
        }
        // The death may fall anywhere between two of the coordinator's pings.
        self.jump(Duration::from_millis(idle_millis));
        self.members[member].primary().kill(&mut self.env);
        assert!(
            self.is_signed_within(FAILOVER),
            "the death of a primary pauses signing for too long"
        );
        let event = if in_round_2 {
            "standby took over in round 2"
        } else {
            "standby took over in round 1"
        };
        self.env.run.note(event, ());
    }

    /// A request that comes after a flood waits for at most one attempt of each flooder, and for
    /// none if it has a token.
    fn serve_newcomer(&mut self) {
        let mut limits = default_limits();
        limits.max_attempts = self.env.run.dice.usize(1..=2);
        self.begin_drill("serve a newcomer", limits);
        let flooders = self.env.run.dice.u8(2..=10);
        flood(
            &mut self.env,
            &mut self.coordinator,
            &Junk::ALL,
            flooders,
            3,
        );

        let started_before = self.coordinator.started.len();
        self.request();
        let is_signed = self.is_signed_within(FAILOVER);
        let mut since = self.coordinator.started[started_before..].iter();
        let overtakers = since.position(|&id| id == self.staker.latest());
        let bound = if self.staker.caller.has_token() {
            0
        } else {
            usize::from(flooders)
        };
        assert!(
            is_signed && overtakers.is_some_and(|overtakers| overtakers <= bound),
            "a flood holds up a newcomer: {overtakers:?} attempts came first, and {bound} may"
        );
        self.env.run.note("newcomer served in a flood", ());
    }

    /// The transactions that the members have sent so far.
    fn members_broadcasts(&self) -> usize {
        let machines = self.members.iter().flat_map(|member| &member.machines);
        let posts = &self.env.referee.posts;
        let each = machines.map(|machine| posts.broadcasts(Party::Signer(machine.id)));
        each.sum()
    }

    /// All machines of a member die. It is suspended in the least number of blocks, with or without
    /// a flood, and signs again as soon as it is back.
    fn outlast_dead_member(&mut self, member: usize) {
        let rules = self.env.committee.terms().fallback;
        if self.setup.desert || self.members.len() <= rules.min_members.into() {
            return;
        }
        let limits = default_limits();
        self.begin_drill("outlast a dead member", limits);
        self.members[member].kill(&mut self.env);
        self.jump(IDLE_TIMEOUT);
        let is_flooded = self.env.run.dice.bool();
        if is_flooded {
            let kinds = [Junk::Large, Junk::Expiring, Junk::Expiring];
            flood(&mut self.env, &mut self.coordinator, &kinds, 3, 1);
        }
        self.request();

        let roll_call_rules = self.env.committee.roll_call_rules();
        let (wait, window_blocks) = match (roll_call_rules, limits.roll_call_after) {
            (Some(rules), Some(after)) => (after, rules.roll_call_blocks.into()),
            _ => (limits.challenge_after, rules.length_blocks()),
        };
        let broadcasts_before = self.members_broadcasts();
        self.jump(wait);
        self.coordinator.poll(&mut self.env);
        // The post takes one block, and its verdict must be deep.
        let blocks = 1 + window_blocks + rules.settling_blocks();
        let due = self.env.chain.tip().height.plus(blocks);
        let index = self.members[member].index;
        while self.coordinator.roster().contains(&index) {
            assert!(
                self.env.chain.tip().height < due,
                "a dead member is not suspended in {blocks} blocks"
            );
            self.jump(limits.challenge_after);
            self.block();
        }
        if roll_call_rules.is_some() {
            let vbytes = self.env.referee.posts.latest_vbytes(&self.env.chain);
            assert!(
                vbytes <= ROLL_CALL_VBYTES && self.members_broadcasts() == broadcasts_before,
                "a dead member costs more than one roll call, which has {vbytes} vB"
            );
            self.env.run.note("dead member called and suspended", ());
        }
        assert!(
            self.is_signed_within(FAILOVER),
            "bonds do not resume once a dead member is suspended"
        );
        if is_flooded {
            self.env.run.note("dead member suspended in a flood", ());
        } else {
            self.welcome_back(member);
        }
    }

    /// A suspended member comes back, and signs before it may rejoin.
    fn welcome_back(&mut self, member: usize) {
        self.members[member].start(&mut self.env);
        self.members[member].poll(&mut self.env, 0);
        self.jump(Duration::from_secs(1));
        self.request();
        self.is_signed_within(FAILOVER);
        let signers = match self.coordinator.end(self.staker.latest()) {
            Some(RequestEnd::Signed(package)) => package.members.len(),
            _ => 0,
        };
        assert_eq!(
            signers,
            self.members.len(),
            "a suspended member that is back is left out"
        );
        self.staker.collect(&mut self.env, &mut self.coordinator);
        assert!(self.staker.holds_latest(), "a full package is refused");
        self.env.run.note("suspended member signed", ());
    }

    /// One roll call follows another, each at the cheapest rate that counts, in a market that has
    /// risen as far as their pay covers. An answer may miss blocks, but is mined before the last
    /// third of its window. The member stays on the roster, and no answer costs more than its pay.
    fn withstand_stream(&mut self, member: MemberIndex) {
        let Some(rules) = self.env.committee.roll_call_rules() else {
            return;
        };
        self.begin_drill("withstand a stream", default_limits());
        let highest = Rate::PEAK.0 >> self.env.run.dice.u8(1..7);
        let price = self.env.run.dice.u64(200..=highest);
        self.env.chain.market.hold_at(Rate(price));
        let fallback = self.env.committee.terms().fallback;
        for _ in 0..fallback.max_fee_age + fallback.fee_blocks {
            self.env.mine();
        }
        let ledger = self.env.chain.ledger();
        let pay = ledger
            .roll_call_pay(ledger.height())
            .expect("it is format 2");
        let covered = Rate::per_vbyte(pay.to_sat() / ANSWER_VBYTES);
        let risen = self.env.run.dice.u64(price..=covered.0);
        self.env.chain.market.hold_at(Rate(risen));

        let wallet = setup::identity(member).public().wallet_script();
        let offences = self.env.chain.ledger().offences(member).len();
        for _ in 0..ROLL_CALLS_IN_A_STREAM {
            let before = self.env.chain.balance(&wallet);
            self.env.continue_stream(&[member]);
            self.block();
            let window_blocks = rules.roll_call_blocks;
            let missed_blocks = self.env.run.dice.u16(..window_blocks - window_blocks / 3);
            for block in 0..window_blocks {
                if block < missed_blocks {
                    self.env.chain.market.hold_at(OUT_OF_REACH);
                }
                self.env.mine();
                self.env.chain.market.hold_at(Rate(risen));
                self.announce_block();
            }
            let after = self.env.chain.balance(&wallet);
            assert!(
                after >= before,
                "a stream of roll calls drains {member:?} from {before} to {after}"
            );
        }
        assert_eq!(
            self.env.chain.ledger().offences(member).len(),
            offences,
            "an honest member is suspended by a stream of roll calls"
        );
        self.env.run.note("stream withstood", ());
    }
}

/// What `init` writes, with a budget that the storm has not used up.
fn default_limits() -> Limits {
    let mut limits = Limits::from(&CoordinatorConfig::default());
    limits.daily_fee_budget = AMPLE_BUDGET;
    limits
}
