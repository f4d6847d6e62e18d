//! The fold, on a chain that the tests write block by block.

mod answering;
mod carriers;
mod collusion;
mod roll_calls;
mod sifting;
mod verdicts;
mod views;

use std::sync::Arc;

use bitcoin::hashes::{Hash, sha256};
use bitcoin::{Amount, BlockHash, OutPoint, ScriptBuf, Transaction, TxOut, Txid};
use covenant_secret::Vault;

use super::*;
use crate::rounds::EntryState;
use crate::testing::*;
use crate::*;

struct Chain {
    committee: Arc<Committee>,
    ledger: Ledger,
    blocks: Vec<BlockDigest>,
    mempool: Vec<Transaction>,
    carrier: Carrier,
    vault: Vault,
    counter: u32,
}

impl Chain {
    fn new(members: u8) -> Self {
        Self::of(committee(members))
    }

    fn of(committee: Arc<Committee>) -> Self {
        let ledger = Ledger::new(committee.clone());
        let vault = Vault::new(64).unwrap();
        let mut chain = Self {
            committee,
            ledger,
            blocks: vec![],
            mempool: vec![],
            carrier: Carrier::Whole,
            vault,
            counter: 0,
        };
        chain.mine(3);
        chain
    }

    fn fresh(&mut self) -> [u8; 32] {
        self.counter += 1;
        sha256::Hash::hash(&self.counter.to_be_bytes()).to_byte_array()
    }

    fn mine_with_fees(&mut self, fees_sat: u64) {
        let block = BlockRef {
            height: self.ledger.height().next(),
            hash: BlockHash::from_byte_array(self.fresh()),
        };
        let transactions = std::mem::take(&mut self.mempool);
        let digest = BlockDigest {
            block,
            time: 0,
            fees: Amount::from_sat(fees_sat),
            vbytes: 1_000,
            transactions,
        };
        self.ledger.apply(&digest);
        self.blocks.push(digest);
    }

    fn mine(&mut self, blocks: u32) {
        for _ in 0..blocks {
            self.mine_with_fees(0);
        }
    }

    fn mine_to(&mut self, height: Height) {
        self.mine(height.since(self.ledger.height()));
    }

    /// One transaction per script, each spending the one before. The last also pays `outputs`.
    fn carry(&mut self, scripts: Vec<ScriptBuf>, outputs: Vec<TxOut>) -> Vec<Transaction> {
        let mut spends = Txid::from_byte_array(self.fresh());
        let last = scripts.len() - 1;
        let carriers = scripts.into_iter().enumerate().map(|(i, script_pubkey)| {
            let mut tx = transaction(
                OutPoint::new(spends, 1),
                vec![TxOut {
                    value: Amount::ZERO,
                    script_pubkey,
                }],
            );
            tx.output
                .extend(outputs.iter().filter(|_| i == last).cloned());
            spends = tx.compute_txid();
            tx
        });
        carriers.collect()
    }

    fn post_paying(&mut self, record: &Record, outputs: Vec<TxOut>) -> Txid {
        let carriers = self.carry(self.carrier.scripts(record), outputs);
        self.mempool.extend(carriers);
        self.mempool.last().unwrap().compute_txid()
    }

    fn post(&mut self, record: &Record) -> Txid {
        self.post_paying(record, vec![])
    }

    /// Mines a valid challenge.
    fn challenge(&mut self) -> Txid {
        let (record, stipends, _) = self
            .ledger
            .draft_challenge(&request(&self.committee))
            .unwrap();
        let txid = self.post_paying(&record, stipends);
        self.mine(1);
        txid
    }

    fn get(&self, txid: Txid) -> &Challenge {
        self.ledger.challenge(txid).unwrap()
    }

    fn share(&mut self, txid: Txid, member: u16) -> ChainShare {
        let bytes = self.fresh();
        let seed = self.vault.fill(|seed| {
            *seed = bytes;
            Ok(())
        });
        ChainShare::new(seed.unwrap(), self.get(txid), &identity(member))
    }

    fn commit(&mut self, txid: Txid, member: u16) -> ChainShare {
        let share = self.share(txid, member);
        self.post(&Record::commitment(
            txid,
            MemberIndex(member),
            share.entry().commitment,
        ));
        share
    }

    fn partials(&self, txid: Txid, member: u16, share: ChainShare) -> Partials {
        match share
            .sign(self.get(txid), MemberIndex(member))
            .unwrap()
            .state
        {
            EntryState::Signed { partials, .. } => partials,
            other => panic!("{other:?}"),
        }
    }

    fn sign(&mut self, txid: Txid, member: u16, share: ChainShare) {
        self.post(&Record::partials(
            txid,
            MemberIndex(member),
            self.partials(txid, member, share),
        ));
    }

    /// Runs a challenge to its end.
    fn answer(&mut self, txid: Txid, commit: &[u16], sign: &[u16]) {
        let shares: Vec<_> = commit
            .iter()
            .map(|&member| (member, self.commit(txid, member)))
            .collect();
        self.mine_to(self.get(txid).sign_start);
        for (member, share) in shares
            .into_iter()
            .filter(|(member, _)| sign.contains(member))
        {
            self.sign(txid, member, share);
        }
        while self.get(txid).ended.is_none() {
            self.mine(1);
        }
    }

    /// A challenge that all of `present` answer in full.
    fn round(&mut self, present: &[u16]) -> Txid {
        let txid = self.challenge();
        self.answer(txid, present, present);
        txid
    }

    fn rejoin(&mut self, member: u16, offence: Txid) {
        self.post(&Record::rejoin(
            self.committee.id(),
            MemberIndex(member),
            &identity(member),
            offence,
        ));
        self.mine(1);
    }

    fn verdicts(&self, txid: Txid) -> Vec<&'static str> {
        let challenge = self.get(txid);
        self.committee
            .indices()
            .map(|member| challenge.verdict(member).map_or("-", Verdict::as_str))
            .collect()
    }

    fn roster(&self) -> Vec<u16> {
        self.ledger
            .roster_at(self.ledger.height())
            .into_iter()
            .map(|member| member.0)
            .collect()
    }

    fn verify(&self, package: &Package, funded: Option<Height>) -> Result<Option<Height>, Tag> {
        let verified = package.verify(
            &self.committee,
            Some(&Evidence {
                ledger: &self.ledger,
                funded,
                spent: false,
            }),
        );
        verified
            .map(|verified| verified.fund_by())
            .map_err(|refusal| refusal.tag)
    }

    /// A package that `roster` makes off chain, naming the block at `height`.
    fn off_chain(&self, roster: &[u16], height: Height) -> Package {
        sign_among(
            &self.committee,
            &request(&self.committee),
            roster,
            self.ledger.block(height),
        )
    }
}
