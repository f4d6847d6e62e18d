//! One party's ledger, as of its last look at the chain.

use std::rc::Rc;

use covenant_protocol::MemberIndex;
use covenant_protocol::fallback::{BlockDigest, Fold, Ledger, Offence};

use super::chain::Chain;
use super::env::Env;

pub(super) struct View {
    pub(super) ledger: Rc<Ledger>,
    /// Whether it folds the records by itself. Most borrow the miner's ledger, which saves their
    /// signature checks.
    folds: bool,
}

/// The roster at the tip, the confirmed roster, and every member's offences.
fn standing(ledger: &Ledger) -> (Vec<MemberIndex>, Vec<MemberIndex>, Vec<&[Offence]>) {
    let members = ledger.committee().indices();
    let offences = members.map(|member| ledger.offences(member)).collect();
    (
        ledger.roster_at(ledger.height()),
        ledger.roster_at(ledger.confirmed_height()),
        offences,
    )
}

impl View {
    pub(super) fn new(env: &mut Env<'_>) -> Self {
        Self {
            folds: env.run.chance(5),
            ledger: Rc::clone(env.chain.ledger()),
        }
    }

    pub(super) fn folding(chain: &Chain) -> Self {
        Self {
            folds: true,
            ledger: Rc::clone(&chain.empty),
        }
    }

    /// Reads on from the last block, or from the start if a reorg has taken that block away.
    pub(super) fn sync(&mut self, chain: &Chain) {
        let theirs = chain.ledger();
        if !self.folds {
            self.ledger = Rc::clone(theirs);
            return;
        }
        let ours = Rc::make_mut(&mut self.ledger);
        if ours.block(ours.height()) != theirs.block(ours.height()) {
            *ours = ours.restarted();
        }
        for block in &chain.blocks {
            if block.digest.block.height > ours.height() {
                let mut digest = block.digest.clone();
                digest.transactions.retain(BlockDigest::may_carry_record);
                ours.apply(&digest);
            }
        }
        assert_eq!(
            standing(ours),
            standing(theirs),
            "two who see the same chain hold different rosters"
        );
    }
}
