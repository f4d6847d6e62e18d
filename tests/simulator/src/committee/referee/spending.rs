//! The invariants on the coordinator's decisions to pay for a challenge or a roll call.

use bitcoin::Amount;
use covenant_chain::PostId;
use covenant_protocol::MemberIndex;
use covenant_protocol::fallback::Ledger;

use super::super::chain::Chain;
use super::posts::{Party, Post, Posts};

const DAY_SECS: i64 = 24 * 60 * 60;

/// What the coordinator may spend on a post, and when it decided so.
pub(crate) struct Allowance {
    pub(crate) budget: Amount,
    pub(crate) unix_secs: i64,
    /// The members that it calls, if it is a roll call.
    pub(crate) called: Vec<MemberIndex>,
}

impl Post {
    /// Whether it could still be mined in time, as far as `ledger` shows.
    fn may_confirm(&self, chain: &Chain, ledger: &Ledger) -> bool {
        self.is_waiting(chain) && ledger.height() < self.deadline
    }

    /// Whether it is a challenge that is open, or could still open, as far as `ledger` shows.
    fn is_challenge_in_play(&self, chain: &Chain, ledger: &Ledger) -> bool {
        let mined = self.completing.iter().find_map(|&it| ledger.challenge(it));
        match mined {
            Some(challenge) => challenge.ended.is_none(),
            None => self.record.request().is_some() && self.may_confirm(chain, ledger),
        }
    }
}

impl Posts {
    /// The coordinator's posts but `id`, each with its allowance.
    fn allowed_besides(&self, id: PostId) -> impl Iterator<Item = (&Post, &Allowance)> {
        let others = self.0.iter().filter(move |post| post.id != id);
        others.filter_map(|post| Some((post, post.allowance.as_ref()?)))
    }

    pub(crate) fn check_only_challenge(&self, chain: &Chain, ledger: &Ledger, id: PostId) {
        for (earlier, _) in self.allowed_besides(id) {
            assert!(
                !earlier.is_challenge_in_play(chain, ledger),
                "the coordinator pays for two challenges at once"
            );
        }
    }

    /// Checks that none of the `called` members has anyone's roll call open, or another of the
    /// coordinator's on the way.
    pub(crate) fn check_only_roll_call(
        &self,
        chain: &Chain,
        ledger: &Ledger,
        id: PostId,
        called: &[MemberIndex],
    ) {
        for member in called {
            let is_open = ledger.open_roll_call_of(*member).is_some();
            let is_on_the_way = self.allowed_besides(id).any(|(earlier, allowance)| {
                // A reorg that the coordinator has yet to read may have put it back in the mempool.
                let is_read = |&txid| ledger.roll_call(txid).is_some();
                allowance.called.contains(member)
                    && earlier.may_confirm(chain, ledger)
                    && !earlier.completing.iter().any(is_read)
            });
            assert!(
                !is_open && !is_on_the_way,
                "the coordinator pays twice for a roll call of {member:?}"
            );
        }
    }

    /// Checks that the post `id` may have its allowance, after what the day's others have cost.
    pub(crate) fn allow(
        &mut self,
        chain: &Chain,
        id: PostId,
        allowance: Allowance,
        daily_budget: Amount,
    ) {
        let mut spent_today = Amount::ZERO;
        for (earlier, earlier_allowance) in self.allowed_besides(id) {
            if allowance.unix_secs - earlier_allowance.unix_secs < DAY_SECS {
                spent_today += earlier.cost(chain);
            }
        }
        let budget = allowance.budget;
        assert!(
            budget == Amount::ZERO || spent_today + budget <= daily_budget,
            "the coordinator overspends: it allows {budget} after {spent_today}"
        );
        let post = self.get_mut(Party::Coordinator, id);
        post.expect("it was handed over").allowance = Some(allowance);
    }

    /// The size of what the coordinator has had mined for its latest post.
    pub(crate) fn latest_vbytes(&self, chain: &Chain) -> u64 {
        let latest = self.0.iter().rfind(|post| post.party == Party::Coordinator);
        let live = latest.into_iter().flat_map(|post| post.live(chain));
        live.map(|priced| priced.vbytes).sum()
    }
}
