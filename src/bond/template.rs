//! `bond template`.

use bitcoin::Network;
use covenant_protocol::ctv::TemplateOutput;
use covenant_staker::workflow::{self, OwnerEvidence};

use super::order::OrderArgs;
use crate::bitcoin_args::BitcoinArgs;
use crate::output::{Reply, facts, note};
use crate::progress::Terminal;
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
    let template = workflow::template(&order, args.network)?;
    if args.print_only {
        note(
            "Do not fund this unless OP_CHECKTEMPLATEVERIFY is enforced: elsewhere the validator can take it at once.",
        );
    } else {
        let node = args.bitcoin.optional(args.network).await?;
        workflow::check_enforced(&template, node.as_ref()).await?;
    }
    workflow::warn_of_owner(&order, &args.order.keys(), OwnerEvidence::None, &Terminal).await?;
    let text = format!(
        "{}\n{}\n--json adds the control blocks and transactions.",
        describe("Bond", &template.bond),
        describe("Unbonding", &template.unbonding)
    );
    Ok(Reply::new(&template, text))
}

fn describe(name: &str, output: &TemplateOutput) -> String {
    let payment = format!("{} with exactly {} sat", output.address, output.amount_sat);
    let mut rows = vec![(name, payment)];
    for leaf in &output.leaves {
        // The `bitcoin` crate knows the opcode only by the name that it has before BIP-119.
        let script = leaf
            .script
            .to_asm_string()
            .replace("OP_NOP4", "OP_CHECKTEMPLATEVERIFY");
        rows.push((leaf.name, script));
    }
    facts(rows)
}
