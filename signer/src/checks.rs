//! The checks that a signer repeats unasked, so that it knows of a fault before a challenge does,
//! and knows when the fault is gone.

use std::sync::Arc;
use std::time::Duration;

use covenant_chain::{Node, fees};
use covenant_config::SignerConfig;
use covenant_daemon::judge_cap;
use covenant_protocol::fallback::Rules;
use covenant_store::Database;
use tokio::time::sleep;

use crate::log;
use crate::problem::ProblemKey;
use crate::state::SharedState;

const CHECK_EVERY: Duration = Duration::from_secs(2);
const READ_FEES_EVERY: Duration = Duration::from_secs(5);

const NO_PRIMARY: &str = "no coordinator has a link to this member's primary, and a standby does not \
    answer on Bitcoin; start the primary, or set `standby = false` here and restart";

/// Finds out whether the log could be written, and whether its disk has room.
pub(crate) async fn watch_log(log: Arc<Database>, config: SignerConfig, state: Arc<SharedState>) {
    loop {
        let checked = log.check().await;
        let shortage = log::check_room(&config).err();
        // The problem of a write that failed stands until a write would succeed.
        if checked.is_ok() || shortage.is_some() {
            state.report(ProblemKey::Log, shortage);
        }
        state.report(ProblemKey::Database, checked.err());
        sleep(CHECK_EVERY).await;
    }
}

/// Looks at the machine, and at what the coordinators claim.
pub(crate) async fn watch_surroundings(state: Arc<SharedState>) {
    loop {
        state.report(ProblemKey::Host, covenant_secret::exposure());
        let behind = state.coordinator_ahead().map(|(address, blocks)| {
            format!(
                "the coordinator at {address} claims to be {blocks} blocks ahead; if that is true, this signer would miss challenges, so check its node's peers"
            )
        });
        state.report(ProblemKey::BehindCoordinator, behind);
        let witness = state.witness_of_other_primary();
        let rivalry = witness.and_then(|address| state.acting().explain_other_primary(&address));
        state.report(ProblemKey::TwoPrimaries, rivalry);
        let no_primary = state.lacks_primary().then_some(NO_PRIMARY);
        state.report(ProblemKey::NoPrimary, no_primary);
        sleep(CHECK_EVERY).await;
    }
}

/// Compares the fee cap with the rate at which an answer would be mined in time.
pub(crate) async fn watch_fees(
    node: Node,
    rules: Rules,
    cap_sat_per_vbyte: u32,
    state: Arc<SharedState>,
) {
    let cap = fees::from_sat_per_vbyte(cap_sat_per_vbyte.into());
    // The poster aims at half of a window.
    let blocks = u32::from(rules.commit_blocks.min(rules.sign_blocks)) / 2;
    loop {
        // Other tasks report a node that is down or refuses the call.
        if let Ok(market) = node.fee_rate(blocks).await {
            let market = fees::from_sat_per_vbyte(market);
            state.market.send_replace(Some(market));
            let problem = judge_cap("an answer", market, cap);
            state.report(ProblemKey::FeeCap, problem);
        }
        sleep(READ_FEES_EVERY).await;
    }
}
