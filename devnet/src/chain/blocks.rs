//! Mining blocks, and taking them back.

use bitcoin::hashes::Hash;
use bitcoin::{
    Amount, Block, BlockHash, OutPoint, ScriptBuf, Transaction, TxIn, TxMerkleNode, TxOut, Weight,
    Witness, absolute, block, transaction,
};

use super::Failure;
use super::consensus::check_scripts;
use super::mempool::Mempool;
use super::state::{Chain, Entry, Stored};

const MAX_WEIGHT: Weight = Weight::from_wu(3_990_000);

impl Chain {
    /// As much of the mempool as fits in a block.
    pub(super) fn template(&self) -> Vec<Transaction> {
        let mut weight = Weight::ZERO;
        let fits = |tx: &Transaction| {
            weight += tx.weight();
            weight <= MAX_WEIGHT
        };
        self.mempool
            .iter()
            .map(|waiting| waiting.tx.clone())
            .take_while(fits)
            .collect()
    }

    /// Mines exactly `transactions`, which need keep only the consensus rules.
    pub(super) fn mine(
        &mut self,
        transactions: Vec<Transaction>,
        reward_to: ScriptBuf,
    ) -> Result<BlockHash, Failure> {
        let mut earlier = Mempool::default();
        let mut undo = Vec::new();
        for tx in &transactions {
            let invalid =
                |Failure(_, reason)| Failure(-25, format!("TestBlockValidity failed: {reason}"));
            if tx
                .input
                .iter()
                .any(|input| earlier.spender(input.previous_output).is_some())
            {
                return Err(invalid(super::consensus::missing_inputs()));
            }
            let (spent, fee) = self.check(tx, &earlier).map_err(invalid)?;
            // The scripts of what is in the mempool have been run already.
            if self
                .mempool
                .get(tx.compute_txid())
                .is_none_or(|checked| checked.tx != *tx)
            {
                check_scripts(tx, &spent).map_err(invalid)?;
            }
            earlier.insert(tx.clone(), fee);
            undo.push((spent, fee));
        }
        let block = self.assemble(
            transactions,
            reward_to,
            undo.iter().map(|(_, fee)| *fee).sum(),
        );
        let hash = block.block_hash();
        let height = self.height() + 1;
        for tx in &block.txdata {
            for input in &tx.input {
                self.coins.remove(&input.previous_output);
            }
            let txid = tx.compute_txid();
            for (vout, output) in (0..).zip(&tx.output) {
                if !output.script_pubkey.is_op_return() {
                    let coin = Entry {
                        output: output.clone(),
                        height,
                        coinbase: tx.is_coinbase(),
                    };
                    self.coins.insert(OutPoint::new(txid, vout), coin);
                }
            }
        }
        self.blocks.push(Stored { block, hash, undo });
        self.refill_mempool(Vec::new());
        Ok(hash)
    }

    fn assemble(
        &mut self,
        transactions: Vec<Transaction>,
        script_pubkey: ScriptBuf,
        fees: Amount,
    ) -> Block {
        let height = self.height() + 1;
        self.mined += 1;
        let subsidy = Amount::from_sat(
            Amount::from_int_btc(50)
                .to_sat()
                .checked_shr(height / 150)
                .unwrap_or(0),
        );
        let script_sig = ScriptBuf::builder()
            .push_int(height.into())
            .push_int(self.mined)
            .into_script();
        let coinbase = Transaction {
            version: transaction::Version::TWO,
            lock_time: absolute::LockTime::ZERO,
            input: vec![TxIn {
                script_sig,
                witness: Witness::from_slice(&[[0; 32]]),
                ..TxIn::default()
            }],
            output: vec![TxOut {
                value: subsidy + fees,
                script_pubkey,
            }],
        };
        let now = self.clock.now().try_into().unwrap_or(0);
        let header = block::Header {
            version: block::Version::NO_SOFT_FORK_SIGNALLING,
            prev_blockhash: self.tip().hash,
            merkle_root: TxMerkleNode::all_zeros(),
            time: (self.median_time(self.height()) + 1).max(now),
            bits: self.tip().block.header.bits,
            nonce: 0,
        };
        let mut block = Block {
            header,
            txdata: [coinbase].into_iter().chain(transactions).collect(),
        };
        // BIP-141's commitment to the witnesses.
        let commitment =
            Block::compute_witness_commitment(&block.witness_root().expect("a coinbase"), &[0; 32]);
        let script = [
            &[0x6a, 0x24, 0xaa, 0x21, 0xa9, 0xed][..],
            commitment.as_byte_array(),
        ]
        .concat();
        block.txdata[0].output.push(TxOut {
            value: Amount::ZERO,
            script_pubkey: script.into(),
        });
        block.header.merkle_root = block.compute_merkle_root().expect("a coinbase");
        while block.header.validate_pow(block.header.target()).is_err() {
            block.header.nonce += 1;
        }
        block
    }

    /// Takes back the blocks from `height` on. Their transactions return to the mempool.
    pub(super) fn rewind(&mut self, height: usize) {
        let undone = self.blocks.split_off(height.max(1));
        for Stored { block, undo, .. } in undone.iter().rev() {
            for (position, tx) in block.txdata.iter().enumerate().rev() {
                let txid = tx.compute_txid();
                for (vout, _) in (0..).zip(&tx.output) {
                    self.coins.remove(&OutPoint::new(txid, vout));
                }
                // The coinbase spends nothing, and has no undo data.
                let Some(position) = position.checked_sub(1) else {
                    continue;
                };
                let (spent, _) = &undo[position];
                for (input, coin) in tx.input.iter().zip(spent) {
                    self.coins.insert(input.previous_output, coin.clone());
                }
            }
        }
        self.refill_mempool(
            undone
                .into_iter()
                .flat_map(|stored| stored.block.txdata.into_iter().skip(1))
                .collect(),
        );
    }

    /// Keeps, of `returned` and then the mempool, what could still be in the next block.
    fn refill_mempool(&mut self, returned: Vec<Transaction>) {
        let mut kept = Mempool::default();
        for tx in returned
            .into_iter()
            .chain(self.mempool.iter().map(|waiting| waiting.tx.clone()))
        {
            if let Ok((_, fee)) = self.check(&tx, &kept)
                && tx
                    .input
                    .iter()
                    .all(|input| kept.spender(input.previous_output).is_none())
            {
                kept.insert(tx, fee);
            }
        }
        self.mempool = kept;
    }
}
