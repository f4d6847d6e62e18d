//! Choosing a draft's coins where the wallet's own choice will not do, and saying why none will.

use std::collections::HashSet;
use std::fmt;

use bitcoin::{Amount, FeeRate, OutPoint, Transaction};

use super::locks::{Coins, MAX_NAMED_COINS, unlock_command};
use crate::StakerError;
use crate::rules::fee_wallet::{MAX_INPUTS, WalletCoin};
use crate::rules::status::spent_by;

/// A signed P2WPKH input.
const INPUT_VBYTES: u64 = 68;

/// A transaction with the stake's output and no input.
const BASE_VBYTES: u64 = 54;

/// How good a draft is. The first field counts for more.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Merit {
    /// It voids no other package.
    spares_others: bool,
    /// Only a child of its change can raise its fee.
    has_change: bool,
}

impl Merit {
    /// Judges `draft`, where other requests have `wanted` some coins.
    pub(crate) fn of(draft: &Transaction, wanted: &HashSet<OutPoint>) -> Self {
        Self {
            spares_others: spent_by(draft).all(|coin| !wanted.contains(&coin)),
            has_change: draft.output.len() > 1,
        }
    }

    /// Whether no draft could be better.
    pub(crate) fn is_full(self) -> bool {
        self.spares_others && self.has_change
    }
}

/// The sets of native segwit coins from which a wallet may be able to pay `amount`, in the order in
/// which to try them.
///
/// Only the wallet knows what its inputs weigh, so the first set just exceeds `amount`, and each
/// further one adds twice as many coins as the one before. There are at most 12.
pub(crate) fn input_sets(coins: &[WalletCoin], amount: Amount) -> Vec<Vec<OutPoint>> {
    let mut usable: Vec<_> = coins.iter().filter(|coin| is_native(coin)).collect();
    usable.sort_by_key(|(outpoint, output)| (output.value, *outpoint));
    usable.reverse();
    usable.truncate(MAX_INPUTS);

    let mut total = Amount::ZERO;
    let last_needed = usable.iter().position(|(_, output)| {
        total = add(total, output.value);
        total > amount
    });
    let Some(last_needed) = last_needed else {
        return Vec::new();
    };
    let mut sets = Vec::new();
    let mut extra = 0;
    loop {
        let count = usable.len().min(last_needed + 1 + extra);
        sets.push(usable[..count].iter().map(|coin| coin.0).collect());
        if count == usable.len() {
            return sets;
        }
        extra = (extra * 2).max(1);
    }
}

/// Signing any other coin would change the funding's txid.
fn is_native((_, output): &WalletCoin) -> bool {
    output.script_pubkey.is_witness_program()
}

fn add(total: Amount, value: Amount) -> Amount {
    total.checked_add(value).unwrap_or(Amount::MAX)
}

fn sum<'a>(coins: impl Iterator<Item = &'a WalletCoin>) -> Amount {
    coins.fold(Amount::ZERO, |total, coin| add(total, coin.1.value))
}

/// A wallet's coins, which do not cover a stake.
#[derive(Debug)]
pub(crate) struct Shortage {
    pub(crate) wallet: String,
    pub(crate) stake: Amount,
    /// The coins that are confirmed and not locked.
    pub(crate) confirmed: Vec<WalletCoin>,
    /// The coins that wait for a block.
    pub(crate) unconfirmed: Vec<WalletCoin>,
    pub(crate) locked: Vec<WalletCoin>,
}

impl Shortage {
    /// Whether the coins fall short at `rate`, which explains a wallet's failure to draft.
    pub(crate) fn is_certain(&self, rate: Option<FeeRate>) -> bool {
        let inputs = self.usable().count() as u64;
        let fee = rate
            .unwrap_or(FeeRate::BROADCAST_MIN)
            .fee_vb(BASE_VBYTES + inputs * INPUT_VBYTES);
        fee.is_none_or(|fee| sum(self.usable()) < add(self.stake, fee))
    }

    fn usable(&self) -> impl Iterator<Item = &WalletCoin> {
        self.confirmed.iter().filter(|coin| is_native(coin))
    }
}

impl fmt::Display for Shortage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "the wallet's confirmed native segwit coins do not cover {} sat and a fee: they hold {} sat",
            self.stake.to_sat(),
            sum(self.usable()).to_sat()
        )?;
        let other = sum(self.confirmed.iter().filter(|coin| !is_native(coin))).to_sat();
        if other > 0 {
            write!(
                f,
                ". Another {other} sat is in legacy or wrapped-segwit coins; send those to a bech32 address first"
            )?;
        }
        let unconfirmed = sum(self.unconfirmed.iter()).to_sat();
        if unconfirmed > 0 {
            write!(
                f,
                ". Another {unconfirmed} sat is unconfirmed; wait for a block"
            )?;
        }
        if !self.locked.is_empty() {
            let coins: Vec<_> = self.locked.iter().map(|coin| coin.0).collect();
            let unlock = if coins.len() <= MAX_NAMED_COINS {
                format!("run `{}`", unlock_command(&self.wallet, &coins))
            } else {
                "use Bitcoin Core's `listlockunspent` and `lockunspent`".to_owned()
            };
            write!(
                f,
                ". Another {} sat is locked, in {}. `covenant bond cancel`, given a request's --out file, frees that request's coins. If no request needs them, {unlock}",
                sum(self.locked.iter()).to_sat(),
                Coins(&coins),
            )?;
        }
        Ok(())
    }
}

impl From<Shortage> for StakerError {
    fn from(shortage: Shortage) -> Self {
        Self::Coins(shortage.to_string())
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::hashes::Hash;
    use bitcoin::{ScriptBuf, TxOut};

    use super::*;
    use crate::testing::{draft, outpoint, wallet_output};

    fn native(number: u8, sat: u64) -> WalletCoin {
        (outpoint(number), wallet_output(Amount::from_sat(sat)))
    }

    fn legacy(number: u8, sat: u64) -> WalletCoin {
        let output = TxOut {
            value: Amount::from_sat(sat),
            script_pubkey: ScriptBuf::new_p2pkh(&Hash::hash(b"")),
        };
        (outpoint(number), output)
    }

    #[test]
    fn the_largest_native_coins_are_tried_first_and_no_other_kind_ever() {
        let coins = [
            native(1, 300),
            legacy(2, 9_000),
            native(3, 700),
            native(4, 100),
        ];
        let sets = |sat| input_sets(&coins, Amount::from_sat(sat));
        let all = [3, 1, 4].map(outpoint);
        assert_eq!(sets(699), [&all[..1], &all[..2], &all]);
        assert_eq!(sets(700), [&all[..2], &all]);
        assert!(sets(1_100).is_empty());
    }

    #[test]
    fn sparing_another_package_counts_for_more_than_change() {
        let with_change = draft().transaction().clone();
        let mut without = with_change.clone();
        without.output.truncate(1);
        let free = HashSet::new();
        let wanted = spent_by(&with_change).collect();
        let changeless = Merit::of(&without, &free);
        assert!(Merit::of(&with_change, &free).is_full());
        assert!(!changeless.is_full());
        assert!(changeless > Merit::of(&with_change, &wanted));
    }

    #[test]
    fn a_wallet_of_very_many_coins_is_asked_a_few_times() {
        let coins = vec![native(1, 1_000); 50_000];
        let sets = input_sets(&coins, Amount::ONE_SAT);
        assert_eq!(sets.len(), 12);
        assert_eq!(sets[11].len(), MAX_INPUTS);
    }

    #[test]
    fn a_shortage_names_each_amount_that_cannot_be_used_and_no_other() {
        let mut shortage = Shortage {
            wallet: "savings".into(),
            stake: Amount::from_sat(5_000),
            confirmed: vec![native(1, 5_200)],
            unconfirmed: Vec::new(),
            locked: Vec::new(),
        };
        assert!(shortage.to_string().ends_with("they hold 5200 sat"));
        assert!(!shortage.is_certain(Some(FeeRate::from_sat_per_vb_u32(1))));
        assert!(shortage.is_certain(Some(FeeRate::from_sat_per_vb_u32(2))));

        shortage.confirmed.push(legacy(2, 22));
        shortage.unconfirmed.push(native(3, 33));
        shortage.locked.push(native(4, 44));
        let text = shortage.to_string();
        for part in [
            "22 sat is in legacy",
            "33 sat is unconfirmed",
            &format!("44 sat is locked, in coin {}", outpoint(4)),
        ] {
            assert!(text.contains(part), "{text}");
        }
    }
}
