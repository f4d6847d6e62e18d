//! One turn for one post: see which of its pieces are alive, then extend the chain or raise its
//! fee.

use std::collections::VecDeque;

use bitcoin::{Amount, Transaction};
use covenant_config::CarrierChoice;
use covenant_protocol::BlockRef;
use covenant_protocol::fallback::Carrier;

use super::bid::Bid;
use super::build::{Builder, Draft, Signed};
use super::funds::Funds;
use super::job::{Job, Piece};
use super::planner::Planner;
use super::progress::Progress;
use super::reserve::Reserve;
use super::roll_call::PaidAnswer;
use super::slot::Move;
use super::step::{Answer, Step};
use crate::fees::{Descendants, FeeRates};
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
    /// The same for the versions of the child.
    ChildInMempool {
        progress: Progress,
        versions: Vec<Piece>,
    },
    Resent {
        progress: Progress,
        piece: Piece,
    },
    ReplacementResent {
        unsent: VecDeque<Transaction>,
    },
    FeeRates(Progress),
    Unspent(Box<Draft>),
    Tip(Box<Draft>),
    Tested {
        draft: Box<Draft>,
        whole: Signed,
    },
    /// Whether the node would take a move for which there is another way.
    MoveTested {
        draft: Box<Draft>,
        signed: Signed,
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
            (Awaiting::InMempool { progress, versions }, Answer::InMempool(found)) => {
                self.handle_in_mempool(progress, versions, found)
            }
            (Awaiting::ChildInMempool { progress, versions }, Answer::InMempool(found)) => {
                self.handle_child_in_mempool(progress, versions, found.is_some())
            }
            (Awaiting::Resent { progress, piece }, Answer::Accepted) => {
                self.keep(progress, piece, Descendants::default())
            }
            (Awaiting::Resent { progress, .. }, Answer::Rejected(reason)) => {
                self.consider_signing(progress, Some(reason))
            }
            (Awaiting::ReplacementResent { unsent }, Answer::Accepted) => self.resend_next(unsent),
            // If the node rejects the replacement, the earlier version is still in its mempool.
            (Awaiting::ReplacementResent { .. }, Answer::Rejected(_)) => {
                self.finish(PostState::Pending)
            }
            (Awaiting::FeeRates(progress), Answer::FeeRates(rates)) => self.draft(progress, rates),
            (Awaiting::Unspent(mut draft), Answer::Unspent(unspent)) => {
                draft.funds.retain_unspent(&unspent);
                let reserve = Reserve::new(self.planner, self.wallet, self.tip.height);
                draft.funds.apportion(&self.job, &reserve);
                self.ask(Step::ReadTip, Awaiting::Tip(draft))
            }
            (Awaiting::Tip(draft), Answer::Tip(tip)) => self.handle_tip(draft, tip),
            (Awaiting::Tested { draft, .. }, Answer::Tested(Some(Rejection::Oversized))) => {
                self.sign_and_store(draft, Carrier::Pieces)
            }
            // Pieces would not cure any other objection, and sending the record reports it.
            (Awaiting::Tested { whole, .. }, Answer::Tested(_)) => self.store(whole),
            (Awaiting::MoveTested { signed, .. }, Answer::Tested(None)) => self.store(signed),
            (Awaiting::MoveTested { mut draft, signed }, Answer::Tested(Some(_))) => {
                draft.refused.push(signed.kind);
                self.choose_carrier(draft)
            }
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
            None => {
                let parent = progress.pieces.last();
                let parent = parent.filter(|_| progress.descendants.count > 0);
                let children = parent.map(|parent| self.job.children_of(parent).cloned().collect());
                self.find_child(progress, children.unwrap_or_default())
            }
        }
    }

    fn handle_in_mempool(
        &mut self,
        progress: Progress,
        mut versions: Vec<Piece>,
        found: Option<Descendants>,
    ) -> Step {
        match versions.pop().zip(found) {
            Some((piece, descendants)) => self.keep(progress, piece, descendants),
            None => self.find_version(progress, versions),
        }
    }

    fn keep(&mut self, mut progress: Progress, piece: Piece, descendants: Descendants) -> Step {
        progress.pieces.push(piece);
        progress.descendants = descendants;
        self.find_next_piece(progress)
    }

    /// Looks for the newest of the child's `versions`.
    fn find_child(&mut self, progress: Progress, versions: Vec<Piece>) -> Step {
        let Some(version) = versions.last() else {
            return self.consider_signing(progress, None);
        };
        let step = Step::FindInMempool(version.txid());
        self.ask(step, Awaiting::ChildInMempool { progress, versions })
    }

    fn handle_child_in_mempool(
        &mut self,
        mut progress: Progress,
        mut versions: Vec<Piece>,
        is_there: bool,
    ) -> Step {
        let version = versions.pop();
        if !is_there {
            return self.find_child(progress, versions);
        }
        progress.child = version;
        self.consider_signing(progress, None)
    }

    /// Goes on once all live transactions are known. `rejection` is why the node would not take the
    /// next piece again.
    fn consider_signing(&mut self, progress: Progress, rejection: Option<String>) -> Step {
        // A crash or a failed call can leave a replacement stored and not sent.
        let unsent = progress.unsent_replacement(&self.job, self.tip.height);
        if !unsent.is_empty() {
            let unsent = unsent.into_iter().map(|piece| piece.tx.clone()).collect();
            return self.resend_next(unsent);
        }
        // A post is signed at most once for each block, which bounds what is stored.
        let next = self.job.versions_after(progress.pieces.last()).next_back();
        let newest = progress.payer().or(next);
        if newest.is_some_and(|newest| newest.height == self.tip.height) {
            return self.finish(match rejection {
                Some(reason) => PostState::Stuck(ChainError::Rejected(reason)),
                None => PostState::Pending,
            });
        }
        let blocks = Bid::target_blocks(&self.job, &progress, self.tip.height);
        self.ask(Step::ReadFeeRates { blocks }, Awaiting::FeeRates(progress))
    }

    fn draft(&mut self, progress: Progress, rates: FeeRates) -> Step {
        let tip = self.tip.height;
        let job = &self.job;
        let shortlist = || {
            let reserved = self.planner.reserved_coins(tip);
            Funds::shortlist(self.wallet, job, &progress, &reserved)
        };
        let answer = job.post.pay.as_ref().map(|pay| {
            let reserve = Reserve::new(self.planner, self.wallet, tip);
            let inputs = shortlist().answer_inputs(job, pay, &reserve);
            PaidAnswer::new(job, pay, inputs, progress.carrier())
        });
        let Some(bid) = Bid::new(job, &progress, tip, rates, self.planner.max_rate, answer) else {
            return self.finish(PostState::Pending);
        };
        let funds = shortlist();
        let step = Step::FindUnspent(funds.in_doubt());
        let draft = Box::new(Draft {
            progress,
            bid,
            funds,
            refused: Vec::new(),
        });
        self.ask(step, Awaiting::Unspent(draft))
    }

    fn handle_tip(&mut self, draft: Box<Draft>, node_tip: BlockRef) -> Step {
        // A block that the wallet has not read may hold the post, which would then be paid for
        // twice.
        if node_tip != self.tip {
            return self.finish(PostState::Pending);
        }
        self.choose_carrier(draft)
    }

    fn choose_carrier(&mut self, mut draft: Box<Draft>) -> Step {
        if let Some(carrier) = draft.progress.carrier() {
            return self.sign_and_store(draft, carrier);
        }
        if self.planner.carrier == CarrierChoice::Pieces {
            return self.sign_and_store(draft, Carrier::Pieces);
        }
        // Only the node knows whether it relays a record of this size whole.
        match self.sign(&mut draft, Carrier::Whole) {
            Ok(whole) => {
                let step = Step::Test(whole.transactions[0].tx.clone());
                self.ask(step, Awaiting::Tested { draft, whole })
            }
            Err(obstacle) => self.finish(PostState::Stuck(obstacle)),
        }
    }

    fn builder<'b>(&'b self, draft: &'b Draft) -> Builder<'b> {
        Builder {
            key: &self.planner.key,
            network: self.planner.network,
            job: &self.job,
            tip: self.tip.height,
            draft,
        }
    }

    fn sign(&self, draft: &mut Draft, carrier: Carrier) -> Result<Signed, ChainError> {
        if self.builder(draft).needs_kept_coin(carrier) {
            draft.funds.release_kept_coin();
        }
        self.builder(draft).sign(carrier)
    }

    fn sign_and_store(&mut self, mut draft: Box<Draft>, carrier: Carrier) -> Step {
        let has_waiting = !draft.progress.unconfirmed().is_empty();
        match self.sign(&mut draft, carrier) {
            // Only the node knows the whole cluster that these would join or evict.
            Ok(signed) if has_waiting && matches!(signed.kind, Move::Child | Move::Rebuild) => {
                let step = Step::Test(signed.transactions[0].tx.clone());
                self.ask(step, Awaiting::MoveTested { draft, signed })
            }
            Ok(signed) => self.store(signed),
            // A post that its own fees have brought to the cap has done all that it may.
            Err(ChainError::OverCap { .. }) if draft.progress.others_fee() == Amount::ZERO => {
                self.finish(PostState::Pending)
            }
            // The post pays enough for now, and gets the kept coin when it needs that.
            Err(ChainError::Funds { .. }) if has_waiting && draft.funds.keeps_coin() => {
                self.finish(PostState::Pending)
            }
            Err(obstacle) => self.finish(PostState::Stuck(obstacle)),
        }
    }

    /// Transactions are stored before they are sent. A poster that forgot one could post, and pay
    /// for, the record twice.
    fn store(&mut self, signed: Signed) -> Step {
        let transactions = signed.transactions.iter();
        let unsent = transactions.map(|piece| piece.tx.clone()).collect();
        match signed.kind {
            Move::Child => self.job.children.extend(signed.transactions),
            _ => self.job.signed.extend(signed.transactions),
        }
        let step = Step::Store {
            id: self.id,
            deadline: self.job.post.deadline,
            json: serde_json::json!(self.job).to_string(),
        };
        self.ask(step, Awaiting::Stored { unsent })
    }

    fn resend_next(&mut self, mut unsent: VecDeque<Transaction>) -> Step {
        match unsent.pop_front() {
            Some(tx) => self.ask(Step::Send(tx), Awaiting::ReplacementResent { unsent }),
            None => self.finish(PostState::Pending),
        }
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
