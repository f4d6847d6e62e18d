//! What a withdrawal does about transactions in the mempool that spend its coins already.

use bitcoin::{Address, Amount, FeeRate, Network, OutPoint, Script, ScriptBuf, Transaction};
use covenant_chain::fees::fee;

use super::renewal::is_renewal;
use super::status::spent_by;
use super::withdrawal::BondCoin;

/// A replacement must add this much to the rate at the strictest default of Core (BIP-125, rule 4).
const INCREMENT: FeeRate = FeeRate::from_sat_per_vb_u32(1);

/// A withdrawal or a renewal that waits in the mempool.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct WaitingSpend {
    /// The transaction.
    pub tx: Transaction,
    /// Its fee.
    pub fee: Amount,
    /// How many transactions in the mempool descend from it. Replacing it evicts them, and one may
    /// be the funding of another bond.
    pub descendants: usize,
    /// Their fees, which a replacement must pay too (BIP-125, rule 3).
    pub descendant_fee: Amount,
}

impl WaitingSpend {
    /// The script that it pays.
    pub fn destination(&self) -> &Script {
        let first = self.tx.output.first();
        first.map_or(Script::new(), |output| &output.script_pubkey)
    }

    /// The address that it pays, or that script in hex if it has none.
    pub fn address(&self, network: Network) -> String {
        match Address::from_script(self.destination(), network) {
            Ok(address) => address.to_string(),
            Err(_) => self.destination().to_hex_string(),
        }
    }

    /// What it pays out.
    pub fn amount(&self) -> Amount {
        self.tx.output.iter().map(|output| output.value).sum()
    }

    /// A whole rate, in sat/vB, at which a node replaces it. It is rounded up.
    pub fn replacing_sat_per_vbyte(&self) -> u64 {
        let evicted = self.fee + self.descendant_fee;
        let rate = evicted.to_sat().div_ceil(self.tx.vsize() as u64);
        rate + INCREMENT.to_sat_per_vb_ceil()
    }

    pub(crate) fn spends(&self, coin: OutPoint) -> bool {
        spent_by(&self.tx).any(|spent| spent == coin)
    }
}

/// What the staker has asked of a withdrawal.
#[derive(Debug, Clone)]
pub(crate) struct Wish {
    /// The script of `--to`. Without one, any destination will do.
    pub(crate) to: Option<ScriptBuf>,
    pub(crate) rate: FeeRate,
    /// Whether the staker typed the rate. Otherwise it is an estimate, which drifts between runs.
    pub(crate) is_rate_typed: bool,
    /// Whether the staker named the coin with `--from`.
    pub(crate) names_coin: bool,
}

/// What to do about one transaction that waits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Choice {
    /// It is the withdrawal that was asked for, so its coins are left to it.
    Keep,
    /// The new withdrawal pays more, and replaces it (RBF).
    Replace,
    /// It is not the withdrawal that was asked for, and the new one is too cheap to replace it.
    Outbid,
    /// It is a renewal, which is the funding of another bond. Its coin is left to it.
    SpareRenewal,
    /// It is a renewal, and the staker has asked for that very coin.
    VoidRenewal,
}

impl Wish {
    pub(crate) fn choose(&self, waiting: &WaitingSpend) -> Choice {
        if is_renewal(&waiting.tx) {
            return if self.names_coin {
                Choice::VoidRenewal
            } else {
                Choice::SpareRenewal
            };
        }
        let weight = waiting.tx.weight();
        let margin = if self.is_rate_typed {
            Amount::ONE_SAT
        } else {
            fee(INCREMENT, weight)
        };
        let offered = fee(self.rate, weight);
        // An estimate is no reason to evict what has been built on a withdrawal.
        let may_raise = self.is_rate_typed || waiting.descendants == 0;
        let wants_more = may_raise && offered >= waiting.fee + margin;
        let accepts_address = self
            .to
            .as_deref()
            .is_none_or(|to| to == waiting.destination());
        if wants_more && offered >= waiting.fee + waiting.descendant_fee + margin {
            Choice::Replace
        } else if accepts_address && !wants_more {
            Choice::Keep
        } else {
            Choice::Outbid
        }
    }

    /// The first of `waiting` about which the choice is `choice`.
    pub(crate) fn first<'a>(
        &self,
        choice: Choice,
        waiting: &'a [WaitingSpend],
    ) -> Option<&'a WaitingSpend> {
        waiting.iter().find(|spend| self.choose(spend) == choice)
    }

    /// Removes from `coins` those that are left to one of `waiting`.
    pub(crate) fn leave_out(&self, coins: &mut Vec<BondCoin>, waiting: &[WaitingSpend]) {
        for spend in waiting {
            if matches!(self.choose(spend), Choice::Keep | Choice::SpareRenewal) {
                coins.retain(|coin| !spend.spends(coin.outpoint));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::TxOut;
    use bitcoin::transaction::Version;
    use covenant_protocol::{ANCHOR_VALUE, Height, Stage};

    use super::*;
    use crate::Spend;
    use crate::testing::{self, order, outpoint, owner};

    fn coin(number: u8) -> BondCoin {
        BondCoin {
            stage: Stage::Bond,
            outpoint: outpoint(number),
            value: Amount::ONE_BTC,
            free_at: Height(0),
        }
    }

    fn tenths(tenths: u64) -> FeeRate {
        FeeRate::from_sat_per_kwu(25 * tenths)
    }

    /// A withdrawal of coin 1 to the wallet, at 10 sat/vB.
    fn waiting() -> WaitingSpend {
        let package = testing::signed(&order());
        let to = testing::wallet_key()
            .public()
            .wallet_address(Network::Regtest);
        let spend = Spend::withdrawal(package.bond(), &[coin(1)], Height(0), &to, tenths(100));
        let spend = spend.unwrap();
        WaitingSpend {
            fee: spend.psbt().fee().unwrap(),
            tx: spend.sign(&owner()).unwrap(),
            descendants: 0,
            descendant_fee: Amount::ZERO,
        }
    }

    fn typed(rate: FeeRate) -> Wish {
        Wish {
            to: None,
            rate,
            is_rate_typed: true,
            names_coin: false,
        }
    }

    #[test]
    fn only_a_higher_rate_replaces_a_withdrawal_and_an_estimate_must_be_clearly_higher() {
        let waiting = waiting();
        for (rate, if_typed, if_estimated) in [
            (10, Choice::Keep, Choice::Keep),
            (100, Choice::Keep, Choice::Keep),
            (105, Choice::Replace, Choice::Keep),
            (112, Choice::Replace, Choice::Replace),
        ] {
            let mut wish = typed(tenths(rate));
            assert_eq!(wish.choose(&waiting), if_typed, "{rate}");
            wish.is_rate_typed = false;
            assert_eq!(wish.choose(&waiting), if_estimated, "{rate}");
        }
    }

    #[test]
    fn a_withdrawal_to_another_address_is_not_reported_as_the_one_asked_for() {
        let waiting = waiting();
        let mut wish = typed(tenths(100));
        wish.to = Some(testing::wallet_key().public().wallet_script());
        assert_eq!(wish.choose(&waiting), Choice::Keep);
        wish.to = Some(owner().public().wallet_script());
        assert_eq!(wish.choose(&waiting), Choice::Outbid);
        wish.rate = tenths(10 * waiting.replacing_sat_per_vbyte());
        assert_eq!(wish.choose(&waiting), Choice::Replace);
    }

    #[test]
    fn a_withdrawal_with_descendants_yields_only_to_a_typed_rate_that_pays_for_them() {
        let mut waiting = waiting();
        waiting.descendants = 1;
        waiting.descendant_fee = waiting.fee * 2;
        // Its fee is for a signature of 65 bytes and it has one of 64, so the three pay a little
        // over 30 sat/vB. Rounding and the increment make that 32.
        assert_eq!(waiting.replacing_sat_per_vbyte(), 32);
        assert_eq!(typed(tenths(100)).choose(&waiting), Choice::Keep);
        assert_eq!(typed(tenths(290)).choose(&waiting), Choice::Outbid);
        let mut wish = typed(tenths(310));
        assert_eq!(wish.choose(&waiting), Choice::Replace);
        wish.is_rate_typed = false;
        wish.rate = tenths(10_000);
        assert_eq!(wish.choose(&waiting), Choice::Keep);
    }

    #[test]
    fn a_sweep_leaves_the_coin_of_a_renewal_at_any_rate_unless_it_is_named() {
        let mut renewal = waiting();
        renewal.tx.version = Version(3);
        renewal.tx.output.push(TxOut {
            value: ANCHOR_VALUE,
            script_pubkey: ScriptBuf::new_p2a(),
        });
        let waiting = [renewal];
        let mut wish = typed(tenths(5_000));
        let mut coins = vec![coin(1), coin(2)];
        wish.names_coin = true;
        wish.leave_out(&mut coins, &waiting);
        assert_eq!(coins, [coin(1), coin(2)]);
        wish.names_coin = false;
        wish.leave_out(&mut coins, &waiting);
        assert_eq!(coins, [coin(2)]);
    }
}
