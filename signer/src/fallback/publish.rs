//! Turns what each turn on Bitcoin has shown into the signer's problems and metrics.

use std::time::{Duration, Instant};

use covenant_chain::fees;
use covenant_protocol::Height;
use covenant_protocol::fallback::Peril;
use covenant_service::ChainGauges;

use super::secret_folder::FolderError;
use super::{OnChainSigner, standing};
use crate::problem::ProblemKey;
use crate::state::LiveSecrets;
use crate::{ChainHealth, SignerError};

const EXAMINE_FOLDER_EVERY: Duration = Duration::from_secs(1);

impl OnChainSigner {
    /// Finds out whether the next secret could be given a copy.
    pub(super) fn examine_folder(&mut self) {
        if Instant::now() < self.examine_folder_at {
            return;
        }
        self.examine_folder_at = Instant::now() + EXAMINE_FOLDER_EVERY;
        let (exposed, unwritable) = match self.secrets.prepare() {
            Ok(()) => (None, None),
            Err(error @ FolderError::Exposed(_)) => (Some(error), None),
            Err(error @ FolderError::Unwritable(_)) => (None, Some(error)),
        };
        self.state.report(ProblemKey::RuntimeDir, unwritable);
        self.state.report(ProblemKey::ExposedRuntimeDir, exposed);
    }

    /// Publishes how the answers went, and which secrets exist.
    pub(super) fn publish_answers(&self, outcome: Result<(), SignerError>) {
        let (count, oldest) = self.answerer.secrets();
        let oldest = oldest.map(|since| self.epoch + since);
        self.state
            .on_chain_secrets
            .send_replace(LiveSecrets { count, oldest });
        self.state.report(ProblemKey::Challenges, outcome.err());

        let uncopied = self.answerer.uncopied().first().map(|challenge| {
            format!(
                "the secret for challenge {challenge} has no copy in `runtime_dir`; do not restart the signer until it has signed"
            )
        });
        self.state.report(ProblemKey::UncopiedSecret, uncopied);
    }

    /// Publishes what is known only while the ledger is at the node's `tip`. `unreached` is a
    /// higher block that the signer knows to exist.
    pub(super) fn publish_standing(&self, tip: Height, unreached: Option<Height>) {
        let state = &self.state;
        let ledger = self.follower.ledger();
        let member = self.membership.index;
        let chain = standing::chain_health(&self.follower, member, tip, self.fee_cap);
        self.publish_reserve(&chain);
        state.report(ProblemKey::Roster, chain.suspension);
        state.report(ProblemKey::Deadline, Peril::of(ledger, member));
        state.chain_gauges.send_replace(ChainGauges {
            height: Some(tip),
            synced_at: Some(Instant::now()),
            reserve_sat: Some(chain.reserve_sat),
            deadline: standing::next_deadline(ledger, member, tip),
        });
        state.set_chain_health(Some(chain));

        let behind = unreached.map(|height| {
            format!(
                "the Bitcoin node is behind: it lacks block {height}, whose challenge this signer has committed to; wait, or check its peers"
            )
        });
        state.report(ProblemKey::FollowingBitcoin, behind);
    }

    fn publish_reserve(&self, chain: &ChainHealth) {
        let network = self.follower.node().network();
        let address = self.membership.identity.public().wallet_address(network);
        let rules = &self.membership.committee.terms().fallback;
        let coins = self.follower.wallet().coins().map(|coin| coin.value);
        let market = *self.state.market.borrow();

        let useless = standing::shortage(rules, coins, market, self.fee_cap).map(|shortage| {
            let rate = fees::to_sat_per_vbyte(shortage.rate);
            let advised_sat = chain.advised_coin_sat.max(2 * shortage.needed.to_sat());
            format!(
                "too low to answer a challenge at {rate} sat/vB; pay at least {advised_sat} sat to {address}, with `covenant signer top-up`"
            )
        });
        let advice = chain.reserve_advice().filter(|_| useless.is_none());
        let low =
            advice.map(|advice| format!("{advice} to {address}, with `covenant signer top-up`"));
        self.state.report(ProblemKey::UselessReserve, useless);
        self.state.report(ProblemKey::LowReserve, low);
    }
}
