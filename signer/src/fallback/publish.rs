//! Turns what each turn on Bitcoin has shown into the signer's problems and metrics.

use std::time::Instant;

use bitcoin::Amount;
use covenant_chain::fees;
use covenant_protocol::Height;
use covenant_protocol::fallback::{Alarm, Conduct};
use covenant_service::ChainGauges;

use super::secret_folder::FolderError;
use super::{OnChainSigner, standing};
use crate::problem::ProblemKey;
use crate::role::ActingRole;
use crate::state::LiveSecrets;
use crate::{ChainHealth, SignerError};

impl OnChainSigner {
    /// Finds out whether the next secret could be given a copy.
    pub(super) fn examine_folder(&self) {
        let (exposed, unwritable) = match self.secrets.prepare() {
            Ok(()) => (None, None),
            Err(error @ FolderError::Exposed(_)) => (Some(error), None),
            Err(error @ FolderError::Unwritable(_)) => (None, Some(error)),
        };
        self.state.report(ProblemKey::RuntimeDir, unwritable);
        self.state.report(ProblemKey::ExposedRuntimeDir, exposed);
    }

    /// Publishes the role in which the signer acts, and logs a change of it.
    pub(super) fn publish_conduct(&self) {
        let acting = match self.answerer.conduct() {
            Conduct::Primary => ActingRole::Primary,
            Conduct::Standby => ActingRole::Standby,
            Conduct::Finishing { until } => ActingRole::Finishing { until },
        };
        if acting == self.state.acting() {
            return;
        }
        match acting.finishing_until() {
            Some(until) => tracing::warn!(
                "this signer holds a commitment on Bitcoin, so it stays a primary until it has signed, by block {until} at the latest; keep it running"
            ),
            None => tracing::info!("no commitment is left to finish, so this signer stands by"),
        }
        self.state.act_as(acting);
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
        let conduct = self.answerer.conduct();
        let suspension = standing::describe_suspension(ledger, member, conduct);
        state.report(ProblemKey::Roster, suspension);
        state.report(ProblemKey::Deadline, self.answerer.peril(ledger));
        self.publish_alarms(&self.answerer.alarms(ledger));
        state.chain_gauges.send_replace(ChainGauges {
            height: Some(tip),
            synced_at: Some(Instant::now()),
            reserve_sat: Some(chain.reserve_sat),
            deadline: self.answerer.next_deadline(ledger),
        });
        state.set_chain_health(Some(chain));

        let behind = unreached.map(|height| {
            format!(
                "the Bitcoin node is behind: it lacks block {height}, whose challenge this signer has committed to; wait, or check its peers"
            )
        });
        state.report(ProblemKey::FollowingBitcoin, behind);
    }

    /// Reports the most urgent alarm of each kind, since each asks another thing of the operator.
    fn publish_alarms(&self, alarms: &[Alarm]) {
        let is_cured_by_promotion = |alarm: &&Alarm| matches!(alarm, Alarm::Promote { .. });
        let promotion = alarms.iter().find(is_cured_by_promotion);
        let secret = alarms.iter().find(|alarm| !is_cured_by_promotion(alarm));
        self.state.report(ProblemKey::Promotion, promotion);
        self.state.report(ProblemKey::SecretElsewhere, secret);
    }

    fn publish_reserve(&self, chain: &ChainHealth) {
        let network = self.follower.node().network();
        let address = self.membership.identity.public().wallet_address(network);
        let committee = &self.membership.committee;
        let rules = &committee.terms().fallback;
        let coins: Vec<Amount> = self
            .follower
            .wallet()
            .coins()
            .map(|coin| coin.value)
            .collect();
        let market = *self.state.market.borrow();
        let rate = standing::answering_rate(rules, market, self.fee_cap);
        let roll_calls = committee.roll_call_rules();
        let warning = roll_calls.and_then(|_| standing::roll_call_warning(&coins, rate));
        let warning = warning.map_or(String::new(), |warning| format!(". {warning}"));

        let useless = standing::shortage(rules, &coins, rate).map(|needed| {
            let rate = fees::to_sat_per_vbyte(rate);
            let advised_sat = chain.advised_coin_sat.max(2 * needed.to_sat());
            format!(
                "too low to answer a challenge at {rate} sat/vB; pay at least {advised_sat} sat to {address}, with `covenant signer top-up`{warning}"
            )
        });
        let advice = chain.reserve_advice().filter(|_| useless.is_none());
        let low = advice
            .map(|advice| format!("{advice} to {address}, with `covenant signer top-up`{warning}"));
        self.state.report(ProblemKey::UselessReserve, useless);
        self.state.report(ProblemKey::LowReserve, low);
    }
}
