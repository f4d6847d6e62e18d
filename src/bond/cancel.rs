//! `bond cancel`, and the words for the coins that a request has locked.

use std::path::{Path, PathBuf};

use bitcoin::OutPoint;
use covenant_staker::CoreWallet;
use covenant_staker::workflow::{self, CoinLocks, Coins, NextCommand, WorkflowError};
use serde_json::json;

use super::next_command::with_node;
use super::unwrap_layers;
use crate::bitcoin_args::BitcoinArgs;
use crate::output::{Afterword, Reply, shown};
use crate::progress::Terminal;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The request's --out file, which need not exist yet
    package: PathBuf,
    /// The wallet of your Bitcoin Core that the request named
    #[arg(long, value_name = "NAME")]
    wallet: String,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

pub(super) async fn run(args: Args) -> anyhow::Result<Reply> {
    let node = args.bitcoin.required_on_any_network().await?;
    let wallet = CoreWallet::new(&node, &args.wallet);
    let path = &args.package;
    let end = workflow::cancel(path, &wallet, &node, &Terminal).await?;
    match end.outcome {
        Ok(()) => {}
        Err(error @ WorkflowError::OtherWallet(_)) => return Err(error.into()),
        Err(error) => {
            let advice = LockAdvice::new(path, &args.wallet, &args.bitcoin);
            return Err(advice.add_to(unwrap_layers(error), &end.locks));
        }
    }
    if let CoinLocks::InDoubt(doubt) = &end.locks {
        crate::warnings::give(doubt);
    }
    let (coins, mut text) = match &end.locks {
        CoinLocks::Freed(coins) => (&coins[..], format!("Unlocked {}.", Coins(coins))),
        _ => (
            &[][..],
            format!("The request for {} has no coins locked.", shown(path)),
        ),
    };
    if path.exists() {
        text += &format!(
            "\nKeep {}. If its funding has been signed, that can be sent until one of its coins is spent otherwise.",
            shown(path)
        );
    }
    Ok(Reply::new(json!({"unlocked_coins": coins}), text))
}

/// Ends `error` with the coins that stay locked for the package at `path`, if there are any. This
/// is for a command that does not know their wallet.
pub(super) fn name_held_coins(
    error: anyhow::Error,
    path: &Path,
    bitcoin: &BitcoinArgs,
) -> anyhow::Error {
    let Some(coins) = workflow::held_coins(path) else {
        return error;
    };
    let error = error.downcast().map_or_else(|other| other, unwrap_layers);
    // The failure may be that one of them has been spent.
    error.context(Afterword(format!(
        "This bond's request has locked {}. To give the bond up and unlock what is unspent, run `{}`.",
        Coins(&coins),
        LockAdvice::new(path, "NAME", bitcoin).cancel
    )))
}

/// Tells a staker which coins a request has locked, and how to free them.
pub(super) struct LockAdvice {
    cancel: NextCommand,
}

impl LockAdvice {
    pub(super) fn new(package: &Path, wallet: &str, bitcoin: &BitcoinArgs) -> Self {
        let cancel = NextCommand::new("bond cancel")
            .path(package)
            .word("--wallet")
            .word(wallet);
        Self {
            cancel: with_node(cancel, bitcoin),
        }
    }

    /// The sentences for coins that stay locked.
    pub(super) fn held(&self, coins: &[OutPoint]) -> String {
        format!(
            "The wallet keeps {} locked for this bond. To give the bond up and unlock, run `{}`.",
            Coins(coins),
            self.cancel
        )
    }

    /// Ends `error` with what has become of the locks.
    pub(super) fn add_to(&self, error: anyhow::Error, locks: &CoinLocks) -> anyhow::Error {
        let words = match locks {
            CoinLocks::None => return error,
            CoinLocks::Freed(coins) => format!("The wallet has unlocked {}.", Coins(coins)),
            CoinLocks::Held(coins) => self.held(coins),
            CoinLocks::InDoubt(doubt) => doubt.to_string(),
        };
        error.context(Afterword(words))
    }
}
