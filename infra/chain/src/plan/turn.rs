//! One turn for one post: see which of its pieces are alive, then extend the chain or raise its
//! fee.

use std::collections::VecDeque;

use bitcoin::Transaction;
use covenant_config::CarrierChoice;
use covenant_protocol::BlockRef;
use covenant_protocol::fallback::Carrier;

use super::bid::Bid;
use super::build::{Builder, Draft};
use super::funds::Funds;
use super::job::{Job, Piece};
use super::planner::Planner;
use super::progress::{Progress, Slot};
use super::step::{Answer, Step};
use crate::fees::FeeRates;
use crate::{ChainError, PostId, PostState, Rejection, Report, Wallet};

/// The state machine of one turn. Call [`Self::start`], then [`Self::handle`] with the answer to
/// each step.
pub struct Turn<'a> {
    planner: &'a mut Planner,
    wallet: &'a Wallet,
    tip: BlockRef,
    id: PostId,
    /// A working copy. The planner gets the pieces that are signed in this turn only once they are
    /// stored.
    job: Job,
    awaiting: Awaiting,
}

/// The answer that a turn is waiting for, with what it has found out so far.
enum Awaiting {
    Nothing,
    /// Whether the last of `versions` is in the mempool. They are the versions of one piece, oldest
    /// first.
    InMempool {
        progress: Progress,
        versions: Vec<Piece>,
    },
    Resent {
        progress: Progress,
        piece: Piece,
    },
    ReplacementResent,
    FeeRates(Slot),
    Unspent(Box<Draft>),
    Tip(Box<Draft>),
    Tested {
        draft: Box<Draft>,
        whole: Vec<Piece>,
    },
    Stored {
        unsent: VecDeque<Transaction>,
    },
    Sent {
        unsent: VecDeque<Transaction>,
    },
}

impl Planner {
    /// Prepares the turn of the post `id`. `wallet` must have read the blocks up to `tip`, and no
    /// others.
    ///
    /// # Panics
    ///
    /// If there is no such post.
    pub fn turn<'a>(&'a mut self, id: PostId, wallet: &'a Wallet, tip: BlockRef) -> Turn<'a> {
        Turn {
            job: self.jobs[&id].clone(),
            planner: self,
            wallet,
            tip,
            id,
            awaiting: Awaiting::Nothing,
        }
    }
}

impl Turn<'_> {
    /// Returns the first step.
    pub fn start(&mut self) -> Step {
        let progress = Progress::in_blocks(&self.job, self.wallet);
        if let Some(confirmed) = progress.confirmation(self.wallet) {
            return self.finish(confirmed);
        }
        if self.tip.height >= self.job.post.deadline {
            return self.finish(PostState::Expired);
        }
        self.find_next_piece(progress)
    }

    /// Takes the answer to the last step, and returns the next step.
    ///
    /// # Panics
    ///
    /// If `answer` is not one that the last step names.
    pub fn handle(&mut self, answer: Answer) -> Step {
        let awaiting = std::mem::replace(&mut self.awaiting, Awaiting::Nothing);
        match (awaiting, answer) {
            (Awaiting::InMempool { progress, versions }, Answer::InMempool(is_there)) => {
                self.handle_in_mempool(progress, versions, is_there)
            }
            (Awaiting::Resent { progress, piece }, Answer::Accepted) => self.keep(progress, piece),
            (Awaiting::Resent { progress, .. }, Answer::Rejected(reason)) => {
                self.consider_signing(progress, Some(reason))
            }
            // If the node rejects the replacement, the earlier version is still in its mempool.
            (Awaiting::ReplacementResent, Answer::Accepted | Answer::Rejected(_)) => {
                self.finish(PostState::Pending)
            }
            (Awaiting::FeeRates(slot), Answer::FeeRates(rates)) => self.draft(slot, rates),
            (Awaiting::Unspent(mut draft), Answer::Unspent(unspent)) => {
                draft.funds.retain_unspent(&unspent);
                self.ask(Step::ReadTip, Awaiting::Tip(draft))
            }
            (Awaiting::Tip(draft), Answer::Tip(tip)) => self.handle_tip(draft, tip),
            (Awaiting::Tested { draft, .. }, Answer::Tested(Some(Rejection::Oversized))) => {
                self.sign_and_store(&draft, Carrier::Pieces)
            }
            // Pieces would not cure any other objection, and sending the record reports it.
            (Awaiting::Tested { whole, .. }, Answer::Tested(_)) => self.store(whole),
            (Awaiting::Stored { unsent }, Answer::Stored) => {
                self.planner.jobs.insert(self.id, self.job.clone());
                self.send_next(unsent)
            }
            (Awaiting::Sent { unsent }, Answer::Accepted) => self.send_next(unsent),
            (Awaiting::Sent { .. }, Answer::Rejected(reason)) => {
                self.finish(PostState::Stuck(ChainError::Rejected(reason)))
            }
            (_, answer) => panic!("{answer:?} does not answer the last step"),
        }
    }

    /// Ends the turn because a step could not be carried out.
    pub fn abandon(self) {
        self.planner.drop_if_unsigned(self.id);
    }

    fn ask(&mut self, step: Step, awaiting: Awaiting) -> Step {
        self.awaiting = awaiting;
        step
    }

    /// Follows the chain of pieces one further into the mempool.
    fn find_next_piece(&mut self, progress: Progress) -> Step {
        let versions = self.job.versions_after(progress.pieces.last());
        let versions = versions.cloned().collect();
        self.find_version(progress, versions)
    }

    /// Looks for the newest of `versions`. If none is left, the piece is sent again or signed.
    fn find_version(&mut self, progress: Progress, versions: Vec<Piece>) -> Step {
        if let Some(version) = versions.last() {
            let step = Step::FindInMempool(version.txid());
            return self.ask(step, Awaiting::InMempool { progress, versions });
        }
        let newest = self.job.versions_after(progress.pieces.last()).next_back();
        match newest.cloned() {
            // The node has evicted the piece, or never got it.
            Some(piece) => {
                let step = Step::Send(piece.tx.clone());
                self.ask(step, Awaiting::Resent { progress, piece })
            }
            None => self.consider_signing(progress, None),
        }
    }

    fn handle_in_mempool(
        &mut self,
        progress: Progress,
        mut versions: Vec<Piece>,
        is_there: bool,
    ) -> Step {
        match versions.pop() {
            Some(piece) if is_there => self.keep(progress, piece),
            _ => self.find_version(progress, versions),
        }
    }

    fn keep(&mut self, mut progress: Progress, piece: Piece) -> Step {
        progress.pieces.push(piece);
        self.find_next_piece(progress)
    }

    /// Goes on once all live pieces are known. `rejection` is why the node would not take the next
    /// one again.
    fn consider_signing(&mut self, progress: Progress, rejection: Option<String>) -> Step {
        let slot = progress.into_slot(&self.job);
        // Each piece is signed at most once for each block, which bounds what is stored.
        if let Some(newest) = &slot.newest
            && newest.height == self.tip.height
        {
            if let Some(reason) = rejection {
                return self.finish(PostState::Stuck(ChainError::Rejected(reason)));
            }
            // A crash or a failed call can leave a replacement stored and not sent.
            if slot
                .replaces
                .as_ref()
                .is_some_and(|sent| sent.tx != newest.tx)
            {
                return self.ask(Step::Send(newest.tx.clone()), Awaiting::ReplacementResent);
            }
            return self.finish(PostState::Pending);
        }
        // Aiming at half of the time that is left leaves the other half for raising the fee.
        let blocks = self.job.post.deadline.since(self.tip.height) / 2;
        self.ask(Step::ReadFeeRates { blocks }, Awaiting::FeeRates(slot))
    }

    fn draft(&mut self, slot: Slot, rates: FeeRates) -> Step {
        let tip = self.tip.height;
        let replaces = slot.replaces.as_ref();
        let Some(bid) = Bid::new(&self.job, replaces, tip, rates, self.planner.max_rate) else {
            return self.finish(PostState::Pending);
        };
        let reserved = self.planner.reserved_coins(tip);
        let funds = Funds::shortlist(self.wallet, &self.job.post, &slot, &reserved);
        let step = Step::FindUnspent(funds.in_doubt());
        let draft = Box::new(Draft { slot, bid, funds });
        self.ask(step, Awaiting::Unspent(draft))
    }

    fn handle_tip(&mut self, draft: Box<Draft>, node_tip: BlockRef) -> Step {
        // A block that the wallet has not read may hold the post, which would then be paid for
        // twice.
        if node_tip != self.tip {
            return self.finish(PostState::Pending);
        }
        if let Some(carrier) = draft.slot.carrier() {
            return self.sign_and_store(&draft, carrier);
        }
        if self.planner.carrier == CarrierChoice::Pieces {
            return self.sign_and_store(&draft, Carrier::Pieces);
        }
        // Only the node knows whether it relays a record of this size whole.
        match self.sign(&draft, Carrier::Whole) {
            Ok(whole) => {
                let step = Step::Test(whole[0].tx.clone());
                self.ask(step, Awaiting::Tested { draft, whole })
            }
            Err(obstacle) => self.finish(PostState::Stuck(obstacle)),
        }
    }

    fn sign(&self, draft: &Draft, carrier: Carrier) -> Result<Vec<Piece>, ChainError> {
        let builder = Builder {
            key: &self.planner.key,
            network: self.planner.network,
            post: &self.job.post,
            tip: self.tip.height,
            draft,
        };
        builder.sign(carrier)
    }

    fn sign_and_store(&mut self, draft: &Draft, carrier: Carrier) -> Step {
        match self.sign(draft, carrier) {
            Ok(pieces) => self.store(pieces),
            Err(obstacle) => self.finish(PostState::Stuck(obstacle)),
        }
    }

    /// Pieces are stored before they are sent. A poster that forgot one could post, and pay for,
    /// the record twice.
    fn store(&mut self, pieces: Vec<Piece>) -> Step {
        let unsent = pieces.iter().map(|piece| piece.tx.clone()).collect();
        self.job.signed.extend(pieces);
        let step = Step::Store {
            id: self.id,
            deadline: self.job.post.deadline,
            json: serde_json::json!(self.job).to_string(),
        };
        self.ask(step, Awaiting::Stored { unsent })
    }

    fn send_next(&mut self, mut unsent: VecDeque<Transaction>) -> Step {
        match unsent.pop_front() {
            Some(tx) => self.ask(Step::Send(tx), Awaiting::Sent { unsent }),
            None => self.finish(PostState::Pending),
        }
    }

    fn finish(&mut self, state: PostState) -> Step {
        self.planner.drop_if_unsigned(self.id);
        let post = &self.job.post;
        Step::Done(Report {
            id: self.id,
            request: post.record.request().map(|request| request.id()),
            deadline: post.deadline,
            state,
            spent: self.job.exposure(),
        })
    }
}
