//! `bond withdraw`.

use bitcoin::address::NetworkUnchecked;
use bitcoin::{Address, Amount, FeeRate};
use covenant_protocol::{Bond, Stage};
use covenant_staker::workflow::{
    self, SendOutcome, WaitingSpend, Withdrawal, WithdrawalOrder, WithdrawalOutcome,
};
use serde_json::json;

use super::{Signature, Source, SpendArgs, Spender, send};
use crate::bond::describe;
use crate::bond::fee_limit::FeeLimitArgs;
use crate::output::{Advised, Reply, note};
use crate::progress::Terminal;
use crate::values::{self, btc};

#[derive(clap::Args)]
pub(crate) struct WithdrawArgs {
    /// An address of your wallet [default with --wallet: a new address of that wallet]
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    #[arg(required_unless_present = "wallet")]
    to: Option<Address<NetworkUnchecked>>,
    /// In sat/vB [default: the node's estimate]
    #[arg(long, value_name = "RATE", value_parser = values::fee_rate)]
    fee_rate: Option<FeeRate>,
    #[command(flatten)]
    limit: FeeLimitArgs,
    /// Take only the stake from this output, without looking for other coins. This also works without a node
    #[arg(long, value_name = "OUTPUT")]
    from: Option<Source>,
    #[command(flatten)]
    spend: SpendArgs,
}

fn address(text: &str) -> Result<Address<NetworkUnchecked>, &'static str> {
    text.trim()
        .parse()
        .map_err(|_| "not a Bitcoin address; check that it was copied whole")
}

pub(in crate::bond) async fn withdraw(args: WithdrawArgs) -> anyhow::Result<Reply> {
    let spender = Spender::open(args.spend).await?;
    let bond = spender.bond();
    let default_path = workflow::beside(spender.package(), "withdraw.psbt");
    let order = WithdrawalOrder {
        to: args.to,
        from: args.from.map(Stage::from),
        rate: args.fee_rate,
        limit: args.limit.limit(),
        wallet: spender.wallet.as_ref(),
        psbt_path: spender.args.psbt_out.as_ref().unwrap_or(&default_path),
        only_writes: spender.args.psbt_out.is_some(),
    };
    match workflow::plan_withdrawal(bond, &order, spender.node.as_ref(), &Terminal).await? {
        WithdrawalOutcome::Ready(withdrawal) => carry_out(spender, &withdrawal).await,
        WithdrawalOutcome::Waiting(waiting) => Ok(describe_waiting(bond, &waiting)),
        WithdrawalOutcome::Outbid(rival) => anyhow::bail!(Advised {
            cause: "withdraw was not sent: another one spends the same coins.".into(),
            advice: send::advise_on_rival(bond, &rival),
        }),
        WithdrawalOutcome::PaidOut(status) => {
            Ok(describe::status_at(spender.package(), bond, &status))
        }
        WithdrawalOutcome::NoCoin(status) => anyhow::bail!(Advised {
            cause: "there is no confirmed coin to withdraw.".into(),
            advice: describe::status_at(spender.package(), bond, &status).text,
        }),
    }
}

async fn carry_out(mut spender: Spender, withdrawal: &Withdrawal) -> anyhow::Result<Reply> {
    announce(withdrawal);
    let terms = terms(withdrawal.amount, withdrawal.fee, withdrawal.to.to_string());
    spender.max_fee = withdrawal.has_high_fee().then_some(withdrawal.fee);
    let tx = match spender.sign(withdrawal.spend.clone()).await? {
        Signature::Made(tx) => tx,
        Signature::Skipped(reply) => return Ok(reply.and(terms)),
    };
    let bond = spender.bond();
    let Some(node) = &spender.node else {
        return Ok(send::describe_unsent(bond, &tx).and(terms));
    };
    match workflow::send(bond, &tx, node, &Terminal).await? {
        SendOutcome::Outbid(_, rival) if withdrawal.is_done_by(&rival) => {
            Ok(describe_waiting(bond, &rival))
        }
        outcome => Ok(spender.sender(node).report(&tx, outcome)?.and(terms)),
    }
}

fn terms(amount: Amount, fee: Amount, to: String) -> Reply {
    let json = json!({"amount_sat": amount.to_sat(), "fee_sat": fee.to_sat(), "to": to});
    Reply::new(json, "")
}

fn describe_waiting(bond: &Bond, waiting: &WaitingSpend) -> Reply {
    let to = waiting.address(bond.package().network);
    let mut reply = send::describe_waiting(bond, &waiting.tx);
    reply.text += &format!(
        "\nIt pays {} to {to}, for a fee of {} sat.\n{}",
        btc(waiting.amount()),
        waiting.fee.to_sat(),
        send::how_to_replace(waiting)
    );
    reply.and(terms(waiting.amount(), waiting.fee, to))
}

/// Says what a withdrawal takes, and what it leaves.
fn announce(withdrawal: &Withdrawal) {
    let amount = btc(withdrawal.amount);
    let fee_sat = withdrawal.fee.to_sat();
    note(format_args!(
        "{amount} to {}, for a fee of {fee_sat} sat.",
        withdrawal.to
    ));
    for coin in &withdrawal.locked {
        let value = btc(coin.value);
        note(format_args!(
            "{value} at {} stays locked until block {}.",
            coin.outpoint, coin.free_at
        ));
    }
}
