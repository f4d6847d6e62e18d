//! The fold from a committee and its blocks to challenges, roll calls, verdicts and roster.

mod calling;
mod prices;

use std::collections::BTreeMap;
use std::sync::Arc;

use bitcoin::{Amount, BlockHash, Transaction, TxOut, Txid};

use super::carrier::Assembler;
use super::fold::Voids;
use super::record::{Body, Hint, hint, rejoin_digest};
use super::roll_call::RollCalls;
use super::roster::Roster;
use super::{
    BlockDigest, Challenge, ChallengeState, Cuts, Excerpt, Offence, Part, Posted, Record, Rules,
};
use crate::refusal::require;
use crate::{BlockRef, Committee, Height, MemberIndex, Refusal, Request};

/// What the ledger keeps of each block.
#[derive(Debug, Clone, Copy)]
struct BlockSummary {
    hash: BlockHash,
    fees: Amount,
    vbytes: u64,
}

/// What the chain says about a committee. After a reorganisation, fold a new one.
#[derive(Debug, Clone)]
pub struct Ledger {
    committee: Arc<Committee>,
    /// From the start height on.
    blocks: Vec<BlockSummary>,
    assembler: Assembler,
    challenges: Vec<Arc<Challenge>>,
    /// Positions in `challenges`.
    open: Vec<usize>,
    roll_calls: RollCalls,
    roster: Roster,
    pub(super) voids: Voids,
}

fn posted<T>(value: T, height: Height, txids: &[Txid]) -> Posted<T> {
    Posted {
        value,
        height,
        txids: txids.to_vec(),
    }
}

impl Ledger {
    /// The ledger before the committee's first block.
    pub fn new(committee: Arc<Committee>) -> Self {
        let roster = Roster::new(committee.members().len());
        let assembler = Assembler::default();
        let roll_calls = RollCalls::new(&committee);
        Self {
            committee,
            blocks: Vec::new(),
            assembler,
            challenges: Vec::new(),
            open: Vec::new(),
            roll_calls,
            roster,
            voids: Voids::Listed,
        }
    }

    /// The committee.
    pub fn committee(&self) -> &Arc<Committee> {
        &self.committee
    }

    fn rules(&self) -> Rules {
        self.committee.terms().fallback
    }

    fn next_height(&self) -> Height {
        self.committee
            .terms()
            .start_height
            .plus(u32::try_from(self.blocks.len()).unwrap_or(u32::MAX))
    }

    /// The height of the last block taken, or of the one before the start height.
    pub fn height(&self) -> Height {
        self.next_height().minus(1u32)
    }

    fn position(&self, height: Height) -> Option<usize> {
        let offset = height
            .0
            .checked_sub(self.committee.terms().start_height.0)?;
        usize::try_from(offset)
            .ok()
            .filter(|&offset| offset < self.blocks.len())
    }

    /// The block taken at `height`.
    pub fn block(&self, height: Height) -> Option<BlockRef> {
        self.position(height).map(|position| BlockRef {
            height,
            hash: self.blocks[position].hash,
        })
    }

    /// The highest height that is `confirmations` deep.
    pub fn confirmed_height(&self) -> Height {
        self.height().minus(self.rules().settling_blocks())
    }

    /// Every challenge, void ones too, in chain order.
    pub fn challenges(&self) -> impl DoubleEndedIterator<Item = &Challenge> {
        self.challenges.iter().map(Arc::as_ref)
    }

    /// The challenges without a verdict.
    pub fn open_challenges(&self) -> impl ExactSizeIterator<Item = &Challenge> {
        self.open
            .iter()
            .map(|&position| self.challenges[position].as_ref())
    }

    /// The challenge that the transaction `txid` completed.
    pub fn challenge(&self, txid: Txid) -> Option<&Challenge> {
        self.challenges().rfind(|challenge| challenge.txid == txid)
    }

    /// The members that are not suspended after the block at `height`.
    pub fn roster_at(&self, height: Height) -> Vec<MemberIndex> {
        self.committee
            .indices()
            .filter(|&member| self.roster.suspension_at(member, height).is_none())
            .collect()
    }

    /// The offence for which `member` is suspended now.
    pub fn suspension(&self, member: MemberIndex) -> Option<&Offence> {
        self.suspension_at(member, self.height())
    }

    pub(super) fn suspension_at(&self, member: MemberIndex, height: Height) -> Option<&Offence> {
        self.roster.suspension_at(member, height)
    }

    /// All offences of `member`, expired ones too, oldest first.
    pub fn offences(&self, member: MemberIndex) -> &[Offence] {
        self.roster.offences(member)
    }

    /// The record and stipends of a challenge that would be valid in the next block, and the last
    /// block in which its fee rate is still recent.
    pub fn draft_challenge(
        &self,
        request: &Request,
    ) -> Result<(Record, Vec<TxOut>, Height), Refusal> {
        let fee_height = self.draft_fee_height();
        let (roster, value) = self.admit(request, fee_height)?;
        let stipend = |member| self.payment(member, value);
        let deadline = fee_height.plus(self.rules().max_fee_age);
        Ok((
            Record::challenge(request.clone(), fee_height),
            roster.into_iter().map(stipend).collect(),
            deadline,
        ))
    }

    /// The roster and stipend of a challenge in the next block.
    fn admit(
        &self,
        request: &Request,
        fee_height: Height,
    ) -> Result<(Vec<MemberIndex>, Amount), Refusal> {
        let rules = self.rules();
        let height = self.next_height();
        self.committee.admit(request, Some(height))?;
        let roster = self.roster_at(self.height());
        self.committee.check_quorum(roster.len())?;
        let open = self.open.len();
        require!(
            open < rules.max_open_challenges.into(),
            TooManyChallenges,
            "{open} challenges are open"
        );
        let stipend = self.recent_price(rules.stipend_vbytes, fee_height)?;
        Ok((roster, stipend))
    }

    /// Takes the next block. One below the committee's start height changes nothing.
    ///
    /// # Panics
    /// If a block is skipped or repeated, which is the caller's bug and would give wrong verdicts.
    pub fn apply(&mut self, block: &BlockDigest) {
        self.apply_cut(block, &Cuts::default());
    }

    pub(super) fn apply_cut(&mut self, block: &BlockDigest, cuts: &Cuts) {
        let height = block.block.height;
        if height < self.committee.terms().start_height {
            return;
        }
        assert_eq!(
            height,
            self.next_height(),
            "the ledger takes blocks in order"
        );
        self.assembler.begin_block(height);
        for tx in cuts.excerpts(block) {
            if BlockDigest::may_carry_record(tx.kept)
                && let Some((record, txids)) = self.assembler.read_excerpt(tx, height)
            {
                self.take(record.0, tx, height, txids);
            }
        }
        self.open.retain(|&position| {
            let challenge = Arc::make_mut(&mut self.challenges[position]);
            challenge.end_block(&self.committee, height);
            self.roster.judge(challenge, &self.committee);
            challenge.ended.is_none()
        });
        for roll_call in self.roll_calls.end_block(height) {
            self.roster.judge_roll_call(roll_call, &self.committee);
        }
        self.blocks.push(BlockSummary {
            hash: block.block.hash,
            fees: block.fees,
            vbytes: block.vbytes,
        });
    }

    fn take(&mut self, body: Body, tx: Excerpt<'_>, height: Height, txids: Vec<Txid>) {
        let committee = Arc::clone(&self.committee);
        match body {
            Body::Challenge {
                fee_height,
                request,
            } if request.committee == committee.id() => {
                self.take_challenge(posted(*request, height, &txids), fee_height, tx);
            }
            Body::RollCall {
                committee: named,
                fee_height,
            } if named == committee.id() => {
                self.take_roll_call(posted((), height, &txids), fee_height, tx);
            }
            Body::Challenge { .. } | Body::RollCall { .. } | Body::Consumer(_) => {}
            Body::RollCallAnswer {
                hint,
                member,
                signature,
            } => self.take_roll_call_answer(posted((), height, &txids), hint, member, &signature),
            Body::Commitment {
                hint,
                member,
                commitment,
            } => self.each_hinted(hint, |challenge| {
                challenge.take_commitment(&committee, member, posted(*commitment, height, &txids));
            }),
            Body::Partials {
                hint,
                member,
                partials,
            } => self.each_hinted(hint, |challenge| {
                challenge.take_partials(member, posted(partials, height, &txids));
            }),
            Body::Rejoin {
                member,
                offence,
                signature,
            } => {
                // The roster asks only about a member that has an offence, so the index is in
                // range.
                let is_signed = || {
                    let digest = rejoin_digest(committee.id(), member, offence);
                    committee
                        .member(member)
                        .identity
                        .verifies(digest, &signature)
                };
                self.roster
                    .rejoin(member, offence, posted((), height, &txids), is_signed);
            }
        }
    }

    /// Two open challenges can be made to share a hint, so a record is tried on each.
    fn each_hinted(&mut self, wanted: Hint, mut take: impl FnMut(&mut Challenge)) {
        for &position in &self.open {
            if hint(self.challenges[position].txid) == wanted {
                take(Arc::make_mut(&mut self.challenges[position]));
            }
        }
    }

    fn take_challenge(&mut self, record: Posted<Request>, fee_height: Height, tx: Excerpt<'_>) {
        let admitted = self
            .admit(&record.value, fee_height)
            .and_then(|(roster, stipend)| {
                self.check_stipends(tx.kept, &roster, stipend)?;
                Ok(roster)
            });
        let (state, roster, ended) = match admitted {
            Ok(roster) => (ChallengeState::Commit, roster, None),
            Err(_) if self.voids != Voids::Listed => return,
            Err(refusal) => (
                ChallengeState::Void(refusal),
                Vec::new(),
                Some(record.height),
            ),
        };
        if ended.is_none() {
            self.open.push(self.challenges.len());
        }
        let rules = self.rules();
        let commit_end = record.height.plus(rules.commit_blocks);
        self.challenges.push(Arc::new(Challenge {
            txid: tx.txid(),
            request_id: record.value.id(),
            stipend: self.stipend(fee_height).unwrap_or_default(),
            commit_end,
            sign_start: commit_end.plus(rules.settling_blocks()),
            sign_end: record.height.plus(rules.length_blocks()),
            state,
            ended,
            parts: roster
                .into_iter()
                .map(|member| (member, Part::default()))
                .collect::<BTreeMap<_, _>>(),
            session: None,
            record,
        }));
    }

    /// A stipend is one output: many small ones would cost more to spend than they bring.
    fn check_stipends(
        &self,
        tx: &Transaction,
        roster: &[MemberIndex],
        stipend: Amount,
    ) -> Result<(), Refusal> {
        let enough = tx.output.iter().filter(|output| output.value >= stipend);
        let paid: std::collections::HashSet<_> =
            enough.map(|output| &output.script_pubkey).collect();
        for member in roster.iter().map(|&member| self.committee.member(member)) {
            let script = member.identity.wallet_script();
            require!(
                paid.contains(&script),
                StipendTooLow,
                "it pays {} less than {} sat",
                member.name,
                stipend.to_sat()
            );
        }
        Ok(())
    }
}
