//! What one seed is about. Each turns only some faults on, so that rare ones are not drowned by the others.

use std::sync::{Arc, LazyLock};

use bitcoin::Network;
use covenant_protocol::fallback::Rules;
use covenant_protocol::{
    Committee, CoordinatorEntry, Height, IdentityKey, Member, MemberIndex, Policy, Terms,
    TransportKey,
};

use crate::run::Run;

pub(super) const START: Height = Height(100);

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
}

pub(super) struct Plan {
    pub(super) committee: Arc<Committee>,
    pub(super) faults: Faults,
    pub(super) rogues: Vec<MemberIndex>,
    pub(super) rogue_hub: bool,
    /// Whether the rogues fall silent for good when all else heals.
    pub(super) desert: bool,
    /// Whether blocks are mined during the storm.
    pub(super) on_chain: bool,
    pub(super) second_request: bool,
    pub(super) steps: u32,
}

static KEYS: LazyLock<Vec<Arc<IdentityKey>>> = LazyLock::new(|| {
    (1..=7)
        .map(|byte| Arc::new(IdentityKey::from_bytes(&[byte; 32]).expect("a key")))
        .collect()
});

pub(super) fn identity(member: MemberIndex) -> &'static Arc<IdentityKey> {
    &KEYS[2 + usize::from(member.0)]
}

pub(super) fn validator() -> &'static IdentityKey {
    &KEYS[0]
}

pub(super) fn owner() -> &'static IdentityKey {
    &KEYS[1]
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
    let hub = CoordinatorEntry {
        address: "hub:1".into(),
        transport_key: TransportKey([255; 32]),
        url: None,
    };
    let terms = Terms {
        network: Network::Regtest,
        start_height: START,
        policy,
        fallback,
    };
    Committee::new(terms, (0..size).map(member).collect(), vec![hub]).expect("sound terms")
}

impl Plan {
    pub(super) fn draw(run: &mut Run) -> Self {
        let size = [2, 2, 2, 2, 2, 2, 3, 3, 3, 3, 3, 4, 2, 2, 2, 5][run.dice.usize(..16)];
        let min_members = run.dice.u16(1..=2);
        let confirmations = run.dice.u16(2..=3);
        let committee = Arc::new(committee(size, min_members, confirmations));
        let mut rogues: Vec<_> = committee.indices().collect();
        run.dice.shuffle(&mut rogues);
        rogues.truncate(if run.chance(50) {
            run.dice.usize(1..size.into())
        } else {
            0
        });
        let mut sometimes = |most: u8| {
            if run.dice.bool() {
                run.dice.u8(1..=most)
            } else {
                0
            }
        };
        let faults = Faults {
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
        };
        let rogue_hub = run.chance(40);
        let on_chain = run.chance(45);
        let enough_honest = usize::from(size) - rogues.len() >= min_members.into();
        let desert = !rogues.is_empty() && enough_honest && run.chance(25);
        run.note(
            "plan",
            (size, min_members, confirmations, &rogues, rogue_hub, faults),
        );
        let steps = if on_chain {
            run.dice.u32(20..70)
        } else {
            run.dice.u32(10..50)
        };
        Self {
            committee,
            faults,
            rogues,
            rogue_hub,
            desert,
            on_chain,
            second_request: run.chance(30),
            steps,
        }
    }
}
