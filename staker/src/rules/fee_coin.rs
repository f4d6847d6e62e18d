//! A coin that pays a fee, and the size that signing it will add to a transaction.
//!
//! The size is predicted, since a person at a device would have to confirm a trial signature too,
//! and a watch-only wallet can make none.

use std::str::FromStr;

use bitcoin::{Amount, OutPoint, Script, ScriptBuf, TxOut, Txid, Weight};
use covenant_chain::fees::Spendable;
use miniscript::{Descriptor, DescriptorPublicKey};

use super::bump_error::PaymentError;

/// A length and a Schnorr signature.
const KEY_PATH_WITNESS: Weight = Weight::from_witness_data_size(1 + 64);

/// An ECDSA signature and a public key, each with its length.
const SIGNATURE_AND_KEY_BYTES: u64 = (1 + 72) + (1 + 33);

/// BIP-341's point H, which is the internal key of every bond.
const UNSPENDABLE_KEY: &str = "50929b74c1a04954b78b4b6035e97a5e078a5a0f28ec96d547bfee9ace803ac0";

/// A coin that a wallet or a key can spend, or an anchor.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct FeeCoin {
    pub(crate) outpoint: OutPoint,
    pub(crate) output: TxOut,
    /// The most that its signatures and scripts add to an input.
    pub(crate) satisfaction: Weight,
}

impl FeeCoin {
    /// A coin of which only the script is known, which is taken for that of a single key.
    pub(crate) fn new(outpoint: OutPoint, output: TxOut) -> Self {
        Self {
            outpoint,
            satisfaction: usual_satisfaction(&output.script_pubkey),
            output,
        }
    }

    /// A wallet's coin, with the `descriptor` that the wallet gives for it.
    ///
    /// `None` for a bond. A wallet that has imported a bond's descriptor lists the stake as its own.
    pub(crate) fn of_wallet(
        outpoint: OutPoint,
        output: TxOut,
        descriptor: Option<&str>,
    ) -> Option<Self> {
        let mut coin = Self::new(outpoint, output);
        let Some(text) = descriptor else {
            return Some(coin);
        };
        if text.contains(UNSPENDABLE_KEY) && (text.contains("older(") || text.contains("after(")) {
            return None;
        }
        if let Ok(descriptor) = Descriptor::<DescriptorPublicKey>::from_str(text)
            && let Ok(satisfaction) = descriptor.max_weight_to_satisfy()
        {
            coin.satisfaction = satisfaction;
        }
        Some(coin)
    }

    /// Whether anyone can spend it, without a signature.
    pub(crate) fn is_anchor(&self) -> bool {
        self.output.script_pubkey == ScriptBuf::new_p2a()
    }
}

impl Spendable for FeeCoin {
    fn value(&self) -> Amount {
        self.output.value
    }
}

fn usual_satisfaction(script: &Script) -> Weight {
    if *script == ScriptBuf::new_p2a() {
        Weight::ZERO
    } else if script.is_p2tr() {
        KEY_PATH_WITNESS
    } else if script.is_p2wpkh() {
        Weight::from_witness_data_size(SIGNATURE_AND_KEY_BYTES)
    } else {
        // A legacy input is heavier than one of wrapped segwit, or of a small segwit multisig.
        Weight::from_non_witness_data_size(SIGNATURE_AND_KEY_BYTES)
    }
}

/// What the node and the wallet show of a signed payment's coin, just before that is sent.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SeenCoin {
    pub(crate) outpoint: OutPoint,
    /// Its value, if it is in the UTXO set.
    pub(crate) value: Option<Amount>,
    /// The transaction in the mempool that spends it.
    pub(crate) spender: Option<Txid>,
    /// Whether a wallet or another package has set it aside.
    pub(crate) is_locked: bool,
}

/// What `coins` hold, if spending them disturbs no transaction but the one to be `replaced`.
///
/// Signing can take days. A coin may have gone to a bond's funding meanwhile, which a payment with
/// a higher fee would replace.
pub(crate) fn value_if_free(
    coins: &[SeenCoin],
    replaced: Option<Txid>,
) -> Result<Amount, PaymentError> {
    let mut total = Amount::ZERO;
    for coin in coins {
        let value = coin.value.ok_or(PaymentError::CoinGone(coin.outpoint))?;
        if let Some(spender) = coin.spender.filter(|&txid| Some(txid) != replaced) {
            return Err(PaymentError::CoinTaken(coin.outpoint, spender));
        }
        // A coin that the replaced transaction spends is lost to any other package already.
        if coin.is_locked && coin.spender.is_none() {
            return Err(PaymentError::CoinLocked(coin.outpoint));
        }
        total = total.checked_add(value).unwrap_or(Amount::MAX);
    }
    Ok(total)
}

#[cfg(test)]
mod tests {
    use covenant_protocol::Stage;

    use super::*;
    use crate::testing::{self, outpoint, owner, validator, wallet_output};

    fn described_as(descriptor: &str) -> Option<FeeCoin> {
        let output = wallet_output(Amount::ONE_BTC);
        FeeCoin::of_wallet(outpoint(1), output, Some(descriptor))
    }

    #[test]
    fn a_multisig_coin_is_weighed_by_its_descriptor_and_an_unreadable_one_by_its_script() {
        let keys = format!("02{},02{}", owner().public(), validator().public());
        let multisig = described_as(&format!("wsh(multi(2,{keys}))")).unwrap();
        // An empty item, two signatures, and a script of 71 bytes, each with its length.
        assert_eq!(multisig.satisfaction.to_wu(), 1 + 2 * 73 + 72);
        let raw = described_as(&format!("rawtr({})", owner().public())).unwrap();
        assert_eq!(raw.satisfaction.to_wu(), 65);
    }

    #[test]
    fn a_bond_that_the_wallet_has_imported_pays_no_fee() {
        for order in [testing::order(), testing::delegation()] {
            let package = testing::signed(&order);
            for stage in [Stage::Bond, Stage::Unbonding] {
                let descriptor = package.bond().contract().descriptor(stage);
                assert_eq!(described_as(&descriptor), None);
            }
        }
    }

    #[test]
    fn a_coin_that_has_been_spent_or_locked_since_signing_is_not_taken() {
        let earlier_child = outpoint(8).txid;
        let funding = outpoint(9).txid;
        let free = SeenCoin {
            outpoint: outpoint(1),
            value: Some(Amount::ONE_BTC),
            spender: Some(earlier_child),
            is_locked: false,
        };
        let judge = |change: &dyn Fn(&mut SeenCoin)| {
            let mut coin = free;
            change(&mut coin);
            value_if_free(&[coin], Some(earlier_child))
        };
        assert_eq!(judge(&|_| ()), Ok(Amount::ONE_BTC));
        assert_eq!(
            judge(&|coin| coin.spender = Some(funding)),
            Err(PaymentError::CoinTaken(outpoint(1), funding))
        );
        assert_eq!(judge(&|coin| coin.is_locked = true), Ok(Amount::ONE_BTC));
        let lock_unspent = |coin: &mut SeenCoin| {
            coin.spender = None;
            coin.is_locked = true;
        };
        assert_eq!(
            judge(&lock_unspent),
            Err(PaymentError::CoinLocked(outpoint(1)))
        );
        assert_eq!(
            judge(&|coin| coin.value = None),
            Err(PaymentError::CoinGone(outpoint(1)))
        );
    }
}
