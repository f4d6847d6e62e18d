//! Planning a withdrawal: its coins, its address and its fee.

use std::cmp::Reverse;
use std::path::Path;

use bitcoin::address::NetworkUnchecked;
use bitcoin::{Address, Amount, FeeRate, Script, Txid};
use covenant_chain::{ChainError, Node};
use covenant_protocol::{Bond, Height, Stage, printable};

use super::{
    FeeLimit, Misuse, Observer, Urgency, WaitingSpend, WorkflowError, choose_rate, status_of,
};
use crate::node::withdrawal::waiting_spends;
use crate::rules::renewal::is_renewal;
use crate::rules::spend_warning::SpendWarning;
use crate::rules::status::spent_by;
use crate::rules::waiting_spend::{Choice, Wish};
use crate::rules::withdrawal::{MAX_INPUTS, StageCoin, check_destination};
use crate::{BondCoin, CoreWallet, Signed, Spend, StakerError, Status, find_coins};

/// Anyone can pay a bond's address, and the node is asked about each coin that is free. This is
/// enough for one full withdrawal that waits, and another.
const MAX_FREE_COINS: usize = 2 * MAX_INPUTS;

/// Why no withdrawal can be planned.
#[derive(Debug, thiserror::Error)]
enum WithdrawalError {
    #[error(
        "there is nothing to withdraw: the renewal {0} waits in the mempool, and takes the stake into a new bond. To replace it and void that bond, give --from and a higher --fee-rate"
    )]
    Renewing(Txid),
    #[error("the wallet gives no address, so name one with --to: {0}")]
    NoAddress(ChainError),
    #[error("give --to, or --wallet for an address of that wallet")]
    NoDestination,
    #[error(
        "the withdrawal {txid} waits in the mempool, and pays {address}, which is not this wallet's. To raise its fee, add --to {address}; to redirect it, name another address with --to"
    )]
    WouldRedirect { txid: Txid, address: String },
}

impl From<WithdrawalError> for StakerError {
    fn from(error: WithdrawalError) -> Self {
        Self::Coins(error.to_string())
    }
}

/// What the staker has said about a withdrawal.
#[derive(Debug)]
pub struct WithdrawalOrder<'a> {
    /// The address to pay. By default it is one of `wallet`.
    pub to: Option<Address<NetworkUnchecked>>,
    /// The output whose stake to take. By default every coin at the bond's addresses is taken.
    pub from: Option<Stage>,
    /// The fee rate. By default it is the node's estimate.
    pub rate: Option<FeeRate>,
    /// The most to pay without asking.
    pub limit: FeeLimit,
    /// The staker's wallet.
    pub wallet: Option<&'a CoreWallet>,
    /// Where an earlier run may have written this withdrawal's PSBT.
    pub psbt_path: &'a Path,
    /// Whether the PSBT is all that is asked for. It is then written even if a withdrawal waits.
    pub only_writes: bool,
}

/// What there is to withdraw.
#[derive(Debug)]
pub enum WithdrawalOutcome {
    /// This transaction takes the coins that are free.
    Ready(Box<Withdrawal>),
    /// This withdrawal waits in the mempool, and does what was asked.
    Waiting(WaitingSpend),
    /// This withdrawal waits, and is not the one asked for. The rate is too low to replace it.
    Outbid(WaitingSpend),
    /// The owner has withdrawn everything already.
    PaidOut(Status),
    /// The bond has no confirmed coin, for the reason that its status shows.
    NoCoin(Status),
}

/// A withdrawal that waits for the owner's signature.
#[derive(Debug)]
pub struct Withdrawal {
    /// The transaction.
    pub spend: Spend,
    /// The address that it pays.
    pub to: Address,
    /// What arrives there.
    pub amount: Amount,
    /// Its fee.
    pub fee: Amount,
    /// The coins that it leaves, since their lock has not passed.
    pub locked: Vec<BondCoin>,
    wish: Wish,
}

impl Withdrawal {
    fn new(
        bond: &Bond,
        coins: &[BondCoin],
        tip: Height,
        to: Address,
        wish: Wish,
    ) -> Result<Self, StakerError> {
        let spend = Spend::withdrawal(bond, coins, tip, &to, wish.rate)?;
        Ok(Self {
            to,
            amount: spend.psbt().unsigned_tx.output[0].value,
            fee: spend
                .psbt()
                .fee()
                .expect("a withdrawal pays less than the coins that it names"),
            locked: coins
                .iter()
                .copied()
                .filter(|coin| coin.free_at > tip)
                .collect(),
            spend,
            wish,
        })
    }

    /// Whether `bond broadcast` may want `--max-fee` for it.
    pub fn has_high_fee(&self) -> bool {
        // The unsigned size overstates the rate, which errs towards naming the flag.
        let weight = self.spend.psbt().unsigned_tx.weight();
        let total = self.amount + self.fee;
        FeeLimit::default()
            .excess(self.fee, Some(weight), total)
            .is_some()
    }

    /// Whether `rival`, which another run has sent meanwhile, does what this one was to do.
    pub fn is_done_by(&self, rival: &WaitingSpend) -> bool {
        let mut coins = spent_by(&self.spend.psbt().unsigned_tx);
        self.wish.choose(rival) == Choice::Keep && coins.all(|coin| rival.spends(coin))
    }
}

/// Plans a withdrawal, and holds its fee to the order's limit. Without a node, the order must name
/// the address, the output and the rate.
pub async fn plan_withdrawal(
    bond: &Bond,
    order: &WithdrawalOrder<'_>,
    node: Option<&Node>,
    observer: &impl Observer,
) -> Result<WithdrawalOutcome, WorkflowError> {
    let to = order.checked_address(bond, observer).await?;
    let outcome = match node {
        Some(node) => order.plan_with_node(bond, to, node, observer).await?,
        None => WithdrawalOutcome::Ready(Box::new(order.plan_offline(bond, to)?)),
    };
    if let WithdrawalOutcome::Ready(withdrawal) = &outcome {
        let total = withdrawal.amount + withdrawal.fee;
        order.limit.check(withdrawal.fee, total, observer)?;
    }
    Ok(outcome)
}

impl WithdrawalOrder<'_> {
    /// The address that the staker gave, if it can take the coins.
    async fn checked_address(
        &self,
        bond: &Bond,
        observer: &impl Observer,
    ) -> Result<Option<Address>, WorkflowError> {
        let Some(to) = self.to.clone() else {
            return Ok(None);
        };
        let network = bond.package().network;
        let to = to
            .require_network(network)
            .map_err(|_| WorkflowError::AddressOnOtherNetwork(network))?;
        check_destination(bond.contract(), &to)?;
        self.warn_if_foreign(&to, observer).await?;
        Ok(Some(to))
    }

    async fn warn_if_foreign(
        &self,
        address: &Address,
        observer: &impl Observer,
    ) -> Result<(), ChainError> {
        if let Some(wallet) = self.wallet
            && !wallet.owns(&address.script_pubkey()).await?
        {
            observer.warn(&SpendWarning::ForeignAddress {
                address: address.clone(),
                wallet: printable(wallet.name()),
            });
        }
        Ok(())
    }

    fn wish(&self, to: Option<&Address>, rate: FeeRate) -> Wish {
        Wish {
            to: to.map(Address::script_pubkey),
            rate,
            is_rate_typed: self.rate.is_some(),
            names_coin: self.from.is_some(),
        }
    }

    fn plan_offline(&self, bond: &Bond, to: Option<Address>) -> Result<Withdrawal, WorkflowError> {
        let to = to.ok_or(WithdrawalError::NoDestination)?;
        let stage = self.from.ok_or(Misuse::WithdrawalWithoutNode)?;
        if stage == Stage::Refund {
            return Err(Misuse::RefundWithoutNode.into());
        }
        let rate = self.rate.ok_or(Misuse::WithdrawalWithoutNode)?;
        // Nothing tells when the stake was confirmed, so it is taken as free. Bitcoin enforces the
        // lock.
        let tip = Height(0);
        let expected = StageCoin::expected(bond.contract(), stage);
        let coins: Vec<_> = expected.into_iter().map(|coin| coin.free_at(tip)).collect();
        let wish = self.wish(Some(&to), rate);
        Ok(Withdrawal::new(bond, &coins, tip, to, wish)?)
    }

    async fn plan_with_node(
        &self,
        bond: &Bond,
        to: Option<Address>,
        node: &Node,
        observer: &impl Observer,
    ) -> Result<WithdrawalOutcome, WorkflowError> {
        let mut coins = find_coins(bond, node, self.from).await?;
        if coins.is_empty() {
            let status = status_of(bond, node, observer).await?;
            return Ok(if status.is_paid_out(bond.contract()) {
                WithdrawalOutcome::PaidOut(status)
            } else {
                WithdrawalOutcome::NoCoin(status)
            });
        }
        let tip = node.info().await?.tip.height;
        let rate = choose_rate(self.rate, Urgency::WithinHour, node, observer).await?;
        let wish = self.wish(to.as_ref(), rate);
        let mut waiting = find_waiting(bond, &mut coins, tip, node).await?;
        for rival in &waiting {
            if wish.choose(rival) == Choice::Replace {
                self.check_replacing(rival, node, observer).await?;
            }
        }
        if self.only_writes {
            waiting.retain(|spend| is_renewal(&spend.tx));
        }
        if let Some(rival) = wish.first(Choice::Outbid, &waiting) {
            return Ok(WithdrawalOutcome::Outbid(rival.clone()));
        }
        wish.leave_out(&mut coins, &waiting);

        // A wallet is asked for an address only when there is something to pay it. Each unused one
        // counts against its gap limit.
        let stand_in = bond.package().request.owner.wallet_address(node.network());
        let trial = Spend::withdrawal(bond, &coins, tip, to.as_ref().unwrap_or(&stand_in), rate);
        let spared = wish.first(Choice::SpareRenewal, &waiting);
        if let Err(error) = trial {
            if let Some(kept) = wish.first(Choice::Keep, &waiting) {
                if let Ok(address) = Address::from_script(kept.destination(), node.network()) {
                    self.warn_if_foreign(&address, observer).await?;
                }
                return Ok(WithdrawalOutcome::Waiting(kept.clone()));
            }
            return Err(match spared {
                Some(renewal) => WithdrawalError::Renewing(renewal.tx.compute_txid()).into(),
                None => error.into(),
            });
        }
        if let Some(renewal) = spared {
            observer.warn(&SpendWarning::RenewalSpared(renewal.tx.compute_txid()));
        }
        if let Some(renewal) = wish.first(Choice::VoidRenewal, &waiting) {
            observer.warn(&SpendWarning::VoidsRenewal(renewal.tx.compute_txid()));
        }

        let to = match to {
            Some(to) => to,
            None => {
                let replaced = wish.first(Choice::Replace, &waiting);
                self.wallet_address(bond, &coins, replaced).await?
            }
        };
        let withdrawal = Withdrawal::new(bond, &coins, tip, to, wish)?;
        Ok(WithdrawalOutcome::Ready(Box::new(withdrawal)))
    }

    /// Refuses to move the coins of `rival` to the wallet unasked, since it may pay colder storage.
    /// Warns of what else replacing it undoes.
    async fn check_replacing(
        &self,
        rival: &WaitingSpend,
        node: &Node,
        observer: &impl Observer,
    ) -> Result<(), WorkflowError> {
        let txid = rival.tx.compute_txid();
        if self.to.is_none()
            && let Some(wallet) = self.wallet
            && !wallet.owns(rival.destination()).await?
        {
            let address = rival.address(node.network());
            return Err(WithdrawalError::WouldRedirect { txid, address }.into());
        }
        if rival.descendants > 0 {
            observer.warn(&SpendWarning::EvictsDescendants(txid));
        }
        Ok(())
    }

    /// An address of the wallet. That of an earlier withdrawal of these coins is used again, so
    /// that a second run makes the same transaction.
    async fn wallet_address(
        &self,
        bond: &Bond,
        coins: &[BondCoin],
        replaced: Option<&WaitingSpend>,
    ) -> Result<Address, WorkflowError> {
        let wallet = self.wallet.ok_or(WithdrawalError::NoDestination)?;
        if !self.only_writes {
            wallet.check_unlocked().await?;
        }
        let written = self
            .psbt_path
            .is_file()
            .then(|| Signed::read(self.psbt_path));
        let written = written.and_then(Result::ok);
        let sent = replaced.map(WaitingSpend::destination);
        let unsent = written
            .as_ref()
            .and_then(|psbt| destination_of(psbt, coins));
        for script in sent.into_iter().chain(unsent) {
            if let Ok(address) = Address::from_script(script, bond.package().network)
                && check_destination(bond.contract(), &address).is_ok()
                && wallet.owns(script).await?
            {
                return Ok(address);
            }
        }
        match wallet.withdrawal_address().await {
            Err(error @ ChainError::Rpc { .. }) => Err(WithdrawalError::NoAddress(error).into()),
            address => Ok(address?),
        }
    }
}

/// The transactions in the mempool that matter to a withdrawal of `coins`. Free coins that the
/// node is not asked about are removed, and left to a later run.
async fn find_waiting(
    bond: &Bond,
    coins: &mut Vec<BondCoin>,
    tip: Height,
    node: &Node,
) -> Result<Vec<WaitingSpend>, ChainError> {
    coins.sort_by_key(|coin| (Reverse(coin.value), coin.outpoint));
    let mut free = Vec::new();
    coins.retain(|coin| {
        if coin.free_at > tip {
            return true;
        }
        let has_room = free.len() < MAX_FREE_COINS;
        if has_room {
            free.push(coin.outpoint);
        }
        has_room
    });
    waiting_spends(bond.contract(), free, node).await
}

/// The script that `written` pays, if it is a withdrawal of any of `coins`.
fn destination_of<'a>(written: &'a Signed, coins: &[BondCoin]) -> Option<&'a Script> {
    let tx = written.transaction();
    let first = tx.input.first()?.previous_output;
    let [output] = &tx.output[..] else {
        return None;
    };
    let is_current = coins.iter().any(|coin| coin.outpoint == first);
    is_current.then_some(&output.script_pubkey)
}
