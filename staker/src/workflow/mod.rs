//! The steps of the `bond` commands, for the command line to call in order.
//!
//! A bond is verified, then saved, then funded, and the types allow no other order. A
//! [`BondRequest`] saves only a `VerifiedPackage`, and gives a [`SavedPackage`] for it. Only a
//! `SavedPackage` writes a funding PSBT or sends a funding transaction.
//!
//! Nothing here prints or reads an answer. Progress, warnings and questions go to an [`Observer`].

mod bump;
mod bump_target;
mod claim;
mod deadline;
mod error;
mod fee_payer;
mod fees;
mod fetch;
mod folder;
mod funding;
mod lookup;
mod neighbours;
mod next_command;
mod outlook;
mod owner;
mod register;
mod renew;
mod request;
mod reservation;
mod saved;
mod setbacks;
mod setup;
mod source;
mod spend;
mod spend_signing;
mod stored;
mod template;
mod top_up;
mod turn;
mod waiting;
mod wallet;
mod wallet_steps;
mod withdraw;

use std::fmt::Display;

use covenant_protocol::Height;

pub use self::bump::{Lifted, Lifting};
pub use self::bump_target::{BumpTarget, BumpedBond};
pub use self::claim::{forget_claim, held_coins};
pub use self::deadline::{Countdown, check_fundable, check_note, check_time_left};
pub use self::error::{FailedStep, Misuse, WorkflowError};
pub use self::fee_payer::{FeePayer, WrittenPsbt};
pub use self::fees::choose_rate;
pub use self::fetch::{Destination, Fetch, Fetched, Standing, Wanted};
pub use self::folder::{FiledBond, PackageFolder};
pub use self::funding::{check_draft, funding_obstacle, review_funding};
pub use self::lookup::{status_of, watch};
pub use self::next_command::{NextCommand, signed_path};
pub use self::outlook::{Committees, outlook};
pub use self::owner::{OwnerEvidence, warn_of_owner};
pub use self::register::Registration;
pub use self::renew::{
    BondRenewal, RenewalEnd, RenewalPapers, RenewalSigner, RenewalStart, UnfundedRenewal,
};
pub use self::request::{BondRequest, Handover};
pub use self::reservation::{CoinLocks, WalletEnd, cancel};
pub use self::saved::{FundOutcome, Funded, SavedPackage};
pub use self::setup::{open_coordinator, read_committee_of};
pub use self::source::{ChallengeSource, PackageSource};
pub use self::spend::{Need, SendOutcome, check_broadcast, choose_slash, name_of, need_of, send};
pub use self::spend_signing::{
    beside, default_path, find_origin, save_signed, sign_with_wallet, write_spend,
};
pub use self::stored::{Delegation, OwnerSigner, Presigning, StoredBond};
pub use self::template::{check_enforced, template};
pub use self::top_up::{SeenPayment, TopUpOutcome, sweep_fee_wallet};
pub use self::turn::Turn;
pub use self::waiting::StillPending;
pub use self::wallet::{Offer, Papers, Staker, WalletOutcome, WalletRequest};
pub use self::withdraw::{Withdrawal, WithdrawalOrder, WithdrawalOutcome, plan_withdrawal};
pub use crate::cache::BlockCache;
pub use crate::node::deadline::FundingPlace;
pub use crate::node::history::History;
pub use crate::node::renewal::waiting_renewal;
pub use crate::node::sighting::{Sighting, sighting};
pub use crate::node::wallet_signing::{KeyStore, Signable, Signing};
pub use crate::rules::bump_error::{BumpError, PaymentError};
pub use crate::rules::deadline::{Deadline, DeadlineCause};
pub use crate::rules::draft_check::Delay;
pub use crate::rules::fee_limit::{FeeError, FeeLimit, ShownRate};
pub use crate::rules::fee_rate::Urgency;
pub use crate::rules::funding::FundingObstacle;
pub use crate::rules::listing::file_kind::FileKind;
pub use crate::rules::listing::{Rank, Totals};
pub use crate::rules::outlook::{Doubt, Outlook, Prospect};
pub use crate::rules::ownership::OwnerKey;
pub use crate::rules::renewal::{Obstacle, RenewalError, TermChanges, is_renewal};
pub use crate::rules::request::locks::{Coins, DoubtfulLocks};
pub use crate::rules::status::Remedy;
pub use crate::rules::status::memory::BondMemory;
pub use crate::rules::waiting_spend::WaitingSpend;
pub use crate::rules::warning::Warning;

/// Shows a person what a step is doing. Each callback is made when its part of the work begins, and
/// dropped when that ends.
pub trait Observer {
    /// Returns the callback for reading the committee's ledger. It gets each height and the one
    /// aimed for.
    fn ledger_scan(&self) -> impl FnMut(Height, Height);

    /// Returns the callback for the search for a bond's last transaction. It gets each height.
    fn ending_search(&self) -> impl FnMut(Height);

    /// Where what is learned of a bond's past is kept for later commands.
    fn block_cache(&self) -> BlockCache<'_> {
        BlockCache::none()
    }

    /// Returns the callback for the wait for the committee. It gets what there is to say of that.
    fn committee_wait(&self) -> impl FnMut(String);

    /// Tells of a risk that does not stop the command.
    fn warn(&self, warning: &dyn Warning);

    /// Tells of something that the command could not find out, and that is too common for a warning.
    fn remark(&self, _remark: &dyn Display) {}

    /// Says, in a sentence, that the command waits for a person or for another command.
    fn wait_for(&self, what: &dyn Display);

    /// Asks a question, and returns whether the answer was yes. It is no if nobody can be asked.
    fn consents(&self, question: &dyn Display) -> bool;
}

#[cfg(test)]
mod tests;
