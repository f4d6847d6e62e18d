//! `bond template`.

use bitcoin::Network;
use covenant_protocol::ctv::{TemplateOutput, TemplateTerms};
use covenant_protocol::{Lock, Policy};
use serde_json::{Value, json};

use super::order::OrderArgs;
use crate::bitcoin_args::BitcoinArgs;
use crate::output::{Reply, facts, note};
use crate::values;

#[derive(clap::Args)]
#[command(
    mut_arg("unbonding_blocks", |arg| arg.help("The delay between unbonding and withdrawal [default: 1008]")),
    mut_arg("fee", |arg| arg.help("The fee of each fixed transaction [default: 1000sat]"))
)]
pub(crate) struct Args {
    /// Use OP_CHECKTEMPLATEVERIFY (BIP-119), the only covenant so far
    #[arg(long, required = true)]
    ctv: bool,
    /// bitcoin, testnet, testnet4, signet or regtest
    #[arg(long, value_parser = values::network)]
    network: Network,
    #[command(flatten)]
    order: OrderArgs,
    /// Print the bond without asking a node whether the opcode is enforced
    #[arg(long)]
    print_only: bool,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

pub(super) async fn run(args: Args) -> anyhow::Result<Reply> {
    let order = args.order.order();
    let defaults = Policy::default();
    let terms = TemplateTerms {
        network: args.network,
        validator: order.validator,
        owner: order.owner,
        amount_sat: order.amount.to_sat(),
        lock: order.lock,
        unbonding_blocks: order
            .unbonding_blocks
            .unwrap_or(defaults.min_unbonding_blocks),
        fee_sat: order
            .fee
            .map_or(Ok(defaults.min_fee_sat), |fee| fee.to_sat().try_into())
            .map_err(|_| anyhow::anyhow!("--fee is too high"))?,
    };
    let template = terms.template()?;
    if args.print_only {
        note(
            "Do not fund this unless OP_CHECKTEMPLATEVERIFY is enforced: elsewhere the validator can take it at once.",
        );
    } else {
        let unproven = "where OP_CHECKTEMPLATEVERIFY is not enforced, this bond binds nobody. Use --print-only just to see it";
        let node = args
            .bitcoin
            .optional(args.network)
            .await?
            .ok_or_else(|| anyhow::anyhow!("no node is named; {unproven}"))?;
        let deployments: Value = node.call("getdeploymentinfo", json!([])).await?;
        anyhow::ensure!(
            deployments["deployments"]["checktemplateverify"]["active"] == true,
            "the node does not report the opcode active; {unproven}"
        );
        let tip = node.info().await?.tip.height;
        anyhow::ensure!(
            !matches!(order.lock, Lock::Until(end) if end <= tip),
            "--lock-until is past: the chain is at block {tip}"
        );
    }
    let describe = |name: &'static str, output: &TemplateOutput| {
        let leaves = output.leaves.iter().map(|leaf| {
            (
                leaf.name,
                leaf.script
                    .to_asm_string()
                    .replace("OP_NOP4", "OP_CHECKTEMPLATEVERIFY"),
            )
        });
        facts(
            [(
                name,
                format!("{} with exactly {} sat", output.address, output.amount_sat),
            )]
            .into_iter()
            .chain(leaves),
        )
    };
    let text = format!(
        "{}\n{}\n--json adds the control blocks and transactions.",
        describe("Bond", &template.bond),
        describe("Unbonding", &template.unbonding)
    );
    Ok(Reply::new(&template, text))
}
