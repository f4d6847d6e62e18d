//! The words for coins that are locked, or wanted by two requests.

use std::fmt;

use bitcoin::{OutPoint, Txid};

use crate::rules::shell::quoted;
use crate::rules::warning::Warning;

/// A sentence names this many coins, and counts the rest.
pub(crate) const MAX_NAMED_COINS: usize = 8;

/// Displays as "coin A", or as "coins A, B and 3 more".
pub struct Coins<'a>(pub &'a [OutPoint]);

impl fmt::Display for Coins<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let named = self.0.iter().take(MAX_NAMED_COINS);
        let named: Vec<_> = named.map(OutPoint::to_string).collect();
        let noun = if named.len() == 1 { "coin" } else { "coins" };
        write!(f, "{noun} {}", named.join(", "))?;
        match self.0.len() - named.len() {
            0 => Ok(()),
            more => write!(f, " and {more} more"),
        }
    }
}

/// The call of Bitcoin Core that unlocks exactly `coins`.
pub(crate) fn unlock_command(wallet: &str, coins: &[OutPoint]) -> String {
    let objects: Vec<_> = coins
        .iter()
        .map(|coin| format!(r#"{{"txid":"{}","vout":{}}}"#, coin.txid, coin.vout))
        .collect();
    format!(
        "bitcoin-cli -rpcwallet={} lockunspent true '[{}]'",
        quoted(wallet),
        objects.join(",")
    )
}

/// Locks that an interrupted run may have made, and that may as well be someone else's.
#[derive(Debug, Clone)]
pub struct DoubtfulLocks {
    pub(crate) wallet: String,
    pub(crate) coins: Vec<OutPoint>,
}

impl fmt::Display for DoubtfulLocks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "The wallet may have {} locked, for an interrupted run of this command or for something else. If nothing else needs the lock, remove it with `{}`.",
            Coins(&self.coins),
            unlock_command(&self.wallet, &self.coins)
        )
    }
}

impl Warning for DoubtfulLocks {
    fn tag(&self) -> &'static str {
        "lock-in-doubt"
    }
}

/// The funding of a bond that is given up has been in a mempool.
#[derive(Debug)]
pub(crate) struct FundingWasSent {
    pub(crate) txid: Txid,
    pub(crate) coins: Vec<OutPoint>,
}

impl fmt::Display for FundingWasSent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "The funding {} was sent once. The wallet has abandoned it, but anyone who saw it can still get it mined. To rule that out, send {} to an address of your own, and keep the package until that has confirmed.",
            self.txid,
            Coins(&self.coins)
        )
    }
}

impl Warning for FundingWasSent {
    fn tag(&self) -> &'static str {
        "funding-was-sent"
    }
}

/// Another request wants some coins of a draft.
#[derive(Debug)]
pub(crate) struct SharedCoins {
    /// That request's file, as it is safe to print.
    pub(crate) file: String,
    pub(crate) coins: Vec<OutPoint>,
}

impl fmt::Display for SharedCoins {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "The request in {} also spends {}, so only one of the two bonds can be funded. If you want both, draft one of them from other coins.",
            self.file,
            Coins(&self.coins)
        )
    }
}

impl Warning for SharedCoins {
    fn tag(&self) -> &'static str {
        "shared-coin"
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::outpoint;

    #[test]
    fn a_sentence_names_a_few_coins_and_the_command_names_all() {
        let coins: Vec<_> = (1..=10).map(outpoint).collect();
        assert_eq!(Coins(&coins[..1]).to_string(), format!("coin {}", coins[0]));
        let many = Coins(&coins).to_string();
        assert!(many.ends_with(&format!("{} and 2 more", coins[7])));

        let command = unlock_command("my savings", &coins);
        let prefix = "bitcoin-cli -rpcwallet='my savings' lockunspent true '";
        let list = command.strip_prefix(prefix).unwrap().trim_end_matches('\'');
        let list: serde_json::Value = serde_json::from_str(list).unwrap();
        assert_eq!(list[9]["txid"], coins[9].txid.to_string());
    }
}
