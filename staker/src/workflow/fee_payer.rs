//! Getting a child or a top-up signed: at once, or by a signer that takes and returns files.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use bitcoin::{Address, Amount, OutPoint, Transaction, Txid};
use covenant_chain::{ChainError, Node};

use super::neighbours::Neighbours;
use super::{FeeLimit, Observer, Signing, WorkflowError};
use crate::files::save_psbt;
use crate::node::wallet_signing::psbt_of;
use crate::rules::bump_error::{BumpWarning, PaymentError};
use crate::rules::fee_coin::{SeenCoin, value_if_free};
use crate::rules::fee_wallet::Unsigned;
use crate::rules::sighash::check_signatures;
use crate::rules::status::spent_by;
use crate::{FeeSource, Signed};

/// Who pays for a child or a top-up, and within which limit.
pub struct FeePayer<'a> {
    /// Whose coins pay.
    pub source: &'a FeeSource,
    /// The most that is paid without asking.
    pub limit: FeeLimit,
    /// If this is given, a wallet's PSBT is written here, and nothing is signed.
    pub psbt_out: Option<&'a Path>,
    /// The coins that the other packages in this file's folder spend are left alone. A wallet has no
    /// lock for a draft that was given with `--funding`.
    pub package: &'a Path,
    /// The node that sends.
    pub node: &'a Node,
}

/// A PSBT that has been written for an outside signer.
#[derive(Debug)]
pub struct WrittenPsbt {
    /// The file.
    pub path: PathBuf,
    /// The transaction's txid, unless it spends a legacy coin.
    pub txid: Txid,
    /// Its fee.
    pub fee: Amount,
}

/// What became of an unsigned transaction.
pub(super) enum SignedOrWritten {
    Signed(Transaction),
    Written(WrittenPsbt),
}

impl FeePayer<'_> {
    /// The coins that the wallet has locked, or that another package's funding spends.
    pub(super) async fn reserved_coins(&self) -> Result<BTreeSet<OutPoint>, ChainError> {
        let mut reserved = self.source.locked_coins().await?;
        reserved.extend(Neighbours::of(self.package).wanted_coins());
        Ok(reserved)
    }

    /// Passes on the outcome of choosing coins. If they fell short, it warns of a coin that was left
    /// for another package.
    pub(super) async fn explain_shortfall(
        &self,
        drafted: Result<Unsigned, ChainError>,
        observer: &impl Observer,
    ) -> Result<Unsigned, ChainError> {
        if !matches!(drafted, Err(ChainError::Funds { .. })) {
            return drafted;
        }
        for coin in Neighbours::of(self.package).wanted_coins() {
            if let Some(utxo) = self.node.utxo(coin, true).await?
                && self.source.owns(&utxo.output.script_pubkey).await?
            {
                observer.warn(&BumpWarning::CoinSpared(coin));
                break;
            }
        }
        drafted
    }

    /// The address for the change. If an earlier run has written `psbt_out`, this is the address in
    /// that file, so that a second run arrives at the same transaction.
    pub(super) async fn change_address(&self) -> Result<Address, ChainError> {
        if let Some(path) = self.psbt_out.filter(|path| path.is_file())
            && let Ok(written) = Signed::read(path)
            && let Some(change) = written.transaction().output.last()
            && let Ok(address) = Address::from_script(&change.script_pubkey, self.node.network())
            && self.source.owns(&change.script_pubkey).await?
        {
            return Ok(address);
        }
        self.source.change_address(self.node).await
    }

    /// Signs `unsigned`, or writes its PSBT if that was asked for or the wallet cannot sign.
    ///
    /// `parent` is the unconfirmed transaction that it spends from. Without `psbt_out`, the file's
    /// name begins with `stem`.
    pub(super) async fn sign_or_write(
        &self,
        unsigned: Unsigned,
        parent: Option<&Transaction>,
        stem: &Path,
        observer: &impl Observer,
    ) -> Result<SignedOrWritten, WorkflowError> {
        let FeeSource::Wallet(wallet) = self.source else {
            return Ok(SignedOrWritten::Signed(self.source.sign(unsigned).await?));
        };
        let mut psbt = psbt_of(&unsigned);
        // A device checks each amount against the previous transaction, and the wallet may never
        // have seen this one.
        psbt.inputs[0].non_witness_utxo = parent.map(without_witnesses);
        let psbt = if self.psbt_out.is_some() {
            wallet.fill_in(&psbt).await?
        } else {
            match wallet.sign_for(&psbt, observer).await? {
                Signing::Signed(signed) => {
                    let tx = self.finish(signed, parent).await?;
                    return Ok(SignedOrWritten::Signed(tx));
                }
                Signing::NeedsSigner(psbt) => psbt,
            }
        };
        let txid = unsigned.tx.compute_txid();
        let path = match self.psbt_out {
            Some(path) => path.to_owned(),
            // Each rate gives another transaction, and no file is overwritten.
            None => stem.with_added_extension(format!("{:.8}.psbt", txid.to_string())),
        };
        save_psbt(&psbt, &path)?;
        let fee = unsigned.fee();
        Ok(SignedOrWritten::Written(WrittenPsbt { path, txid, fee }))
    }

    /// The transaction in what a signer has returned, in whatever state. It may spend from
    /// `parent`, which the node need not know.
    pub(super) async fn finish(
        &self,
        signed: Signed,
        parent: Option<&Transaction>,
    ) -> Result<Transaction, WorkflowError> {
        check_signatures(&signed).map_err(|_| PaymentError::PartialSighash)?;
        let mut signed = signed.restore(self.node).await?;
        if let Some(parent) = parent {
            let parent_txid = parent.compute_txid();
            let coins: Vec<_> = spent_by(signed.transaction()).collect();
            for (index, coin) in coins.into_iter().enumerate() {
                if coin.txid == parent_txid
                    && let Some(output) = parent.output.get(coin.vout as usize)
                {
                    signed.set_spent(index, output.clone());
                }
            }
        }
        Ok(signed.finish()?)
    }

    /// Checks that the change of `tx` is the payer's, and that its confirmed `coins` are still free
    /// or spent only by the transaction to be `replaced`. Returns what those coins hold.
    pub(super) async fn check_payment(
        &self,
        tx: &Transaction,
        coins: &[OutPoint],
        replaced: Option<Txid>,
    ) -> Result<Amount, WorkflowError> {
        let change = tx.output.last().ok_or(PaymentError::Malformed)?;
        if !self.source.owns(&change.script_pubkey).await? {
            return Err(PaymentError::ForeignChange.into());
        }
        let reserved = self.reserved_coins().await?;
        let mut seen = Vec::new();
        for &outpoint in coins {
            let utxo = self.node.utxo(outpoint, false).await?;
            seen.push(SeenCoin {
                outpoint,
                value: utxo.map(|utxo| utxo.output.value),
                spender: self.node.spender(outpoint).await?,
                is_locked: reserved.contains(&outpoint),
            });
        }
        Ok(value_if_free(&seen, replaced)?)
    }
}

/// BIP-174 has a previous transaction in this form, and some devices read no other.
fn without_witnesses(tx: &Transaction) -> Transaction {
    let mut tx = tx.clone();
    for input in &mut tx.input {
        input.witness.clear();
    }
    tx
}
