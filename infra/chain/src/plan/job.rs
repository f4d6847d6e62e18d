//! A post with every transaction that was signed for it.
//!
//! Jobs are stored as JSON, so the fields' names and units must not change.

use std::cmp::Reverse;
use std::collections::HashMap;

use bitcoin::{Amount, FeeRate, OutPoint, Transaction, Txid};
use covenant_protocol::Height;
use covenant_protocol::fallback::Carrier;
use serde::{Deserialize, Serialize};

use crate::fees::{self, ONE_SAT_PER_VBYTE, Paid};
use crate::{Coin, Post};

/// Output 0 of every piece carries the record, and this one the change that the next piece spends.
pub(super) const CHANGE_OUTPUT: u32 = 1;

/// One signed transaction of a post. A record that travels whole has a single piece. A child is
/// stored in the same form, but its only output is its change, which nothing of the post spends.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Piece {
    pub(super) carrier: Carrier,
    /// Its place in the chain of pieces, from 0.
    pub(super) position: usize,
    /// Whether it completes the record.
    pub(super) last: bool,
    #[serde(with = "bitcoin::consensus::serde::With::<bitcoin::consensus::serde::Hex>")]
    pub(super) tx: Transaction,
    pub(super) fee: Amount,
    /// [`Self::rate`], rounded up.
    pub(super) sat_per_vbyte: u64,
    /// The tip when it was signed.
    pub(super) height: Height,
}

impl Piece {
    /// Whether it has an input, at least this many `outputs`, and amounts that can exist.
    fn is_sound(&self, outputs: usize) -> bool {
        let values = self.tx.output.iter().map(|output| output.value);
        let mut amounts = values.chain([self.fee]);
        !self.tx.input.is_empty()
            && self.tx.output.len() >= outputs
            && amounts.all(|amount| amount <= Amount::MAX_MONEY)
    }

    pub(super) fn txid(&self) -> Txid {
        self.tx.compute_txid()
    }

    pub(super) fn paid(&self) -> Paid {
        Paid::new(&self.tx, self.fee)
    }

    /// The rate that it was signed to give itself and the unconfirmed pieces before it.
    pub(super) fn rate(&self) -> FeeRate {
        // Only a whole record has a rate with a fraction. It has no ancestors, so its fee tells
        // that rate.
        let paid = self.paid().rate();
        if paid < ONE_SAT_PER_VBYTE {
            return paid;
        }
        fees::from_sat_per_vbyte(self.sat_per_vbyte)
    }

    pub(super) fn change(&self) -> Coin {
        Coin {
            outpoint: OutPoint::new(self.txid(), CHANGE_OUTPUT),
            value: self.tx.output[CHANGE_OUTPUT as usize].value,
        }
    }

    pub(super) fn inputs(&self) -> impl Iterator<Item = OutPoint> {
        self.tx.input.iter().map(|input| input.previous_output)
    }

    pub(super) fn spends(&self, coin: OutPoint) -> bool {
        self.inputs().any(|input| input == coin)
    }

    fn spends_any(&self, coins: &[OutPoint]) -> bool {
        self.inputs().any(|input| coins.contains(&input))
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Job {
    pub(super) post: Post,
    /// Oldest first. A piece that was replaced stays, because a miner may still have it.
    pub(super) signed: Vec<Piece>,
    /// The transactions that spend a last piece's change to pay for it (CPFP), oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) children: Vec<Piece>,
}

impl Job {
    pub(super) fn new(post: Post) -> Self {
        Self {
            post,
            signed: Vec::new(),
            children: Vec::new(),
        }
    }

    /// Reads a stored job, unless it is damaged. The plan relies on the shape of what it has signed.
    pub(super) fn parse(json: &str) -> Option<Self> {
        let job: Self = serde_json::from_str(json).ok()?;
        let has_sound_children = job.children.iter().all(|child| child.is_sound(1));
        (has_sound_children && job.has_sound_pieces()).then_some(job)
    }

    /// Whether each piece has its change, and carries the part of the record that it claims to.
    fn has_sound_pieces(&self) -> bool {
        let mut runs = self.signed.chunk_by(|a, b| a.carrier == b.carrier);
        runs.all(|run| {
            let scripts = run[0].carrier.scripts(&self.post.record);
            run.iter().all(|piece| {
                piece.is_sound(CHANGE_OUTPUT as usize + 1)
                    && scripts.get(piece.position) == Some(&piece.tx.output[0].script_pubkey)
                    && piece.last == (piece.position + 1 == scripts.len())
            })
        })
    }

    /// Every version of the piece that follows `before`, or of the first piece, oldest first.
    pub(super) fn versions_after(
        &self,
        before: Option<&Piece>,
    ) -> impl DoubleEndedIterator<Item = &Piece> + use<'_> {
        let link = before.map(|before| before.change().outpoint);
        self.signed.iter().filter(move |piece| match link {
            None => piece.position == 0,
            Some(link) => piece.position > 0 && piece.tx.input[0].previous_output == link,
        })
    }

    /// The newest version of each piece that follows `before`, in the order of the chain.
    pub(super) fn newest_chain_after(&self, before: Option<&Piece>) -> Vec<&Piece> {
        let first = self.versions_after(before).next_back();
        std::iter::successors(first, |piece| self.versions_after(Some(piece)).next_back()).collect()
    }

    /// Every version of the child of `parent`, oldest first.
    pub(super) fn children_of(
        &self,
        parent: &Piece,
    ) -> impl DoubleEndedIterator<Item = &Piece> + use<'_> {
        let link = parent.change().outpoint;
        self.children.iter().filter(move |child| child.spends(link))
    }

    /// The coins that any of its transactions spends.
    pub(super) fn inputs(&self) -> impl Iterator<Item = OutPoint> {
        let all = self.signed.iter().chain(&self.children);
        all.flat_map(Piece::inputs)
    }

    /// The change outputs that tie each piece to the next. Any other spend of one would break the
    /// chain.
    pub(super) fn links(&self) -> impl Iterator<Item = OutPoint> {
        self.signed
            .iter()
            .filter(|piece| !piece.last)
            .map(|piece| piece.change().outpoint)
    }

    /// The most that the job can cost.
    pub(super) fn exposure(&self) -> Amount {
        self.exposure_beside(&[])
    }

    /// The most that the job can cost besides a chain whose first piece spends `coins`.
    ///
    /// Versions that spend one coin exclude each other, so only the dearest counts. But if a post
    /// has lost its coin and begun again from another, both chains may be mined.
    pub(super) fn exposure_beside(&self, coins: &[OutPoint]) -> Amount {
        let mut groups: Vec<Vec<&Piece>> = Vec::new();
        for first in self.versions_after(None) {
            if first.spends_any(coins) {
                continue;
            }
            let inputs: Vec<OutPoint> = first.inputs().collect();
            let excludes =
                |group: &&mut Vec<&Piece>| group.iter().all(|other| other.spends_any(&inputs));
            match groups.iter_mut().find(excludes) {
                Some(group) => group.push(first),
                None => groups.push(vec![first]),
            }
        }
        let fees = self.fees_from_each();
        let cost = |group: &Vec<&Piece>| {
            let dearest = group.iter().map(|first| fees[&first.txid()]).max();
            self.post.payments() + dearest.unwrap_or_default()
        };
        groups.iter().map(cost).sum()
    }

    /// For each piece, its fee and those of the dearest chain that was signed to follow it.
    fn fees_from_each(&self) -> HashMap<Txid, Amount> {
        let mut all: Vec<&Piece> = self.signed.iter().chain(&self.children).collect();
        all.sort_by_key(|piece| Reverse(piece.position));
        let mut following = HashMap::<Txid, Amount>::new();
        let mut fees = HashMap::new();
        for piece in all {
            let txid = piece.txid();
            let fee = piece.fee + following.get(&txid).copied().unwrap_or_default();
            fees.insert(txid, fee);
            if piece.position > 0 {
                let parent = piece.tx.input[0].previous_output.txid;
                let dearest = following.entry(parent).or_default();
                *dearest = fee.max(*dearest);
            }
        }
        fees
    }
}

/// Whether `json` is a job as it is stored.
pub(crate) fn is_job(json: &str) -> bool {
    Job::parse(json).is_some()
}
