//! `covenant plan`: what timestamps cost, and how long they make unbonding take.

use std::time::Duration;

use bitcoin::{Amount, ScriptBuf, TxOut};
use covenant_finality::timestamping::{Delays, Timestamp};
use covenant_protocol::fallback::Carrier;
use serde::Serialize;

use crate::output::{Reply, Usage, facts, table};
use crate::values;

const BLOCK_SECONDS: u64 = 600;
const YEAR_SECONDS: f64 = 365.0 * 86_400.0;
/// A challenge for a draft with one input and two outputs, and each member's stipend and two answers, all carried
/// whole. A test holds them against mined transactions.
const CHALLENGE_VBYTES: u64 = 358;
const MEMBER_VBYTES: u64 = 43 + 662;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The time between timestamps, which is one period
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = values::duration)]
    interval: Duration,
    /// How long a transaction waits for a block at that fee rate
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = values::duration)]
    inclusion: Duration,
    /// The depth at which a Bitcoin block is taken to stay
    #[arg(long, value_name = "BLOCKS", default_value_t = 6, value_parser = clap::value_parser!(u16).range(1..=1000))]
    confirmations: u16,
    /// In sat/vB
    #[arg(long, value_name = "RATE", default_value = "2", value_parser = rate)]
    fee_rate: f64,
    /// The price of a bitcoin in dollars [default: show satoshis only]
    #[arg(long, value_name = "USD", value_parser = price)]
    price: Option<f64>,
    /// How many validators, of equal stake
    #[arg(long, value_name = "N", default_value_t = 60, value_parser = clap::value_parser!(u16).range(1..=10_000))]
    validators: u16,
    /// The consumer file's tree_depth
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = clap::value_parser!(u8).range(4..=20))]
    tree_depth: u8,
    /// How many members the committee has, for the cost of a fallback
    #[arg(long, value_name = "N", default_value_t = 9, value_parser = clap::value_parser!(u16).range(1..=1000))]
    members: u16,
    /// Also reckon a timestamp of this size. The paper's has 410
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    timestamp_bytes: Option<u32>,
}

fn number(text: &str, range: std::ops::RangeInclusive<f64>) -> Option<f64> {
    text.trim()
        .replace('_', "")
        .parse()
        .ok()
        .filter(|number| range.contains(number))
}

fn rate(text: &str) -> Result<f64, &'static str> {
    number(
        text.trim().to_lowercase().trim_end_matches("sat/vb"),
        0.01..=5_000.0,
    )
    .ok_or("a fee rate is a number of sat/vB from 0.01 to 5000, such as 2.01")
}

fn price(text: &str) -> Result<f64, &'static str> {
    number(text.trim().trim_start_matches('$'), 0.01..=1e12)
        .ok_or("a price is a number above zero, with no comma between thousands: 75825")
}

#[derive(Serialize)]
struct Cost {
    what: &'static str,
    vbytes: u64,
    each_sat: u64,
    each_usd: Option<f64>,
    /// Null for a fallback.
    yearly_sat: Option<u64>,
    yearly_usd: Option<f64>,
}

/// The transactions that the poster makes of `bytes` of timestamps, each with one input and its change.
fn vbytes(carrier: Carrier, bytes: usize) -> u64 {
    let output = |script_pubkey| TxOut {
        value: Amount::ZERO,
        script_pubkey,
    };
    let change = output(ScriptBuf::from_bytes(vec![0; 34]));
    carrier
        .scripts(&Timestamp::placeholder(bytes))
        .into_iter()
        .map(|script| covenant_chain::vbytes(1, &[output(script), change.clone()]))
        .sum()
}

impl Args {
    #[expect(
        clippy::cast_possible_truncation,
        reason = "the flags' limits keep every sum far below 2^64"
    )]
    fn cost(&self, what: &'static str, vbytes: u64, is_periodic: bool) -> Cost {
        let each = vbytes as f64 * self.fee_rate;
        let yearly = is_periodic.then(|| each * YEAR_SECONDS / self.interval.as_secs_f64());
        let usd = |sat: f64| self.price.map(|price| (sat * price / 1e6).round() / 100.0);
        Cost {
            what,
            vbytes,
            each_sat: each.round() as u64,
            each_usd: usd(each),
            yearly_sat: yearly.map(|sat| sat.round() as u64),
            yearly_usd: yearly.and_then(usd),
        }
    }

    fn costs(&self) -> Vec<Cost> {
        let validators = usize::from(self.validators);
        let compact = Timestamp::compact_bytes(validators);
        let full = Timestamp::full_bytes(2 * validators / 3 + 1, self.tree_depth);
        let given = self
            .timestamp_bytes
            .map(|bytes| self.cost("timestamp of the given size", bytes.into(), true));
        let mut costs = Vec::from_iter(given);
        costs.push(self.cost("compact timestamp", vbytes(Carrier::Whole, compact), true));
        costs.push(self.cost(
            "compact timestamp in pieces",
            vbytes(Carrier::Pieces, compact),
            true,
        ));
        costs.extend(
            (full <= Timestamp::MAX_RECORD_BYTES)
                .then(|| self.cost("full timestamp", vbytes(Carrier::Whole, full), true)),
        );
        // From 253 outputs on, their count takes two more bytes.
        let fallback = CHALLENGE_VBYTES
            + MEMBER_VBYTES * u64::from(self.members)
            + 2 * u64::from(self.members > 250);
        costs.push(self.cost("fallback", fallback, false));
        costs
    }
}

fn blocks(flag: &str, time: Duration) -> Result<u16, Usage> {
    let blocks = u16::try_from(time.as_secs().div_ceil(BLOCK_SECONDS))
        .ok()
        .filter(|blocks| (1..=4_464).contains(blocks));
    blocks.ok_or_else(|| Usage(format!("--{flag} must be from 1s to 31days")))
}

pub(crate) fn run(args: &Args) -> anyhow::Result<Reply> {
    let paper = Delays {
        period: blocks("interval", args.interval)?,
        inclusion: blocks("inclusion", args.inclusion)?,
        confirmations: args.confirmations,
    };
    // Clients act on confirmed blocks, so for them a transaction arrives only once it is that deep.
    let node = Delays {
        inclusion: paper.inclusion + paper.confirmations,
        ..paper
    };
    let hours = |blocks: u32| (blocks + 3) / 6;
    let costs = args.costs();
    let Delays {
        period,
        inclusion,
        confirmations,
    } = paper;

    let delays = facts([
        (
            "Unbonding delay",
            format!(
                "{} blocks, about {} h: 2 × {period} + 4 × {inclusion} + {confirmations}",
                paper.unbonding(),
                hours(paper.unbonding())
            ),
        ),
        (
            "To configure",
            format!(
                "period_blocks = {period} or more, inclusion_blocks = {}, confirmations = {confirmations}",
                node.inclusion
            ),
        ),
        (
            "A node demands",
            format!(
                "min_unbonding_blocks = {}, about {} h, since its k_f lasts until confirmation",
                node.unbonding(),
                hours(node.unbonding())
            ),
        ),
    ]);
    let money = |sat: u64, usd: Option<f64>| {
        format!("{sat} sat") + &usd.map(|usd| format!(", ${usd:.2}")).unwrap_or_default()
    };
    let row = |cost: &Cost| {
        [
            cost.what.to_owned(),
            format!("{} vB", cost.vbytes),
            money(cost.each_sat, cost.each_usd),
            cost.yearly_sat
                .map(|sat| money(sat, cost.yearly_usd))
                .unwrap_or_default(),
        ]
    };
    let rows = [["", "size", "each", "a year"].map(String::from)]
        .into_iter()
        .chain(costs.iter().map(row));
    let json = serde_json::json!({
        "unbonding_blocks": paper.unbonding(),
        "unbonding_hours": hours(paper.unbonding()),
        "settings": {"period_blocks": period, "inclusion_blocks": node.inclusion, "confirmations": confirmations, "min_unbonding_blocks": node.unbonding()},
        "costs": costs,
    });
    Ok(Reply::new(json, format!("{delays}\n{}", table(rows))))
}
