//! `covenant plan`: what timestamps cost, how long they make unbonding take, and what a member's
//! outage costs a committee.

use std::ops::RangeInclusive;
use std::time::Duration;

use bitcoin::Weight;
use covenant_finality::timestamping::Delays;
use covenant_gadget::planning::{
    Assumptions, Cost, Outage, Remedy, RollCallCost, blocks_in, delays_to_configure, hours,
};
use serde_json::json;

use crate::output::{Reply, Usage, facts, table};
use crate::values;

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
    #[arg(long, value_name = "RATE", default_value = "2", value_parser = parse_rate)]
    fee_rate: f64,
    /// The price of a bitcoin in dollars [default: show satoshis only]
    #[arg(long, value_name = "USD", value_parser = parse_price)]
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

fn parse_number(text: &str, range: RangeInclusive<f64>) -> Option<f64> {
    let number = text.trim().replace('_', "").parse().ok()?;
    range.contains(&number).then_some(number)
}

fn parse_rate(text: &str) -> Result<f64, &'static str> {
    let text = text.trim().to_lowercase();
    parse_number(text.trim_end_matches("sat/vb"), 0.01..=5_000.0)
        .ok_or("a fee rate is a number of sat/vB from 0.01 to 5000, such as 2.01")
}

fn parse_price(text: &str) -> Result<f64, &'static str> {
    parse_number(text.trim().trim_start_matches('$'), 0.01..=1e12)
        .ok_or("a price is a number above zero, with no comma between thousands: 75825")
}

fn blocks(flag: &str, time: Duration) -> Result<u16, Usage> {
    blocks_in(time).ok_or_else(|| Usage(format!("--{flag} must be from 1s to 31days")))
}

pub(crate) fn run(args: &Args) -> anyhow::Result<Reply> {
    let paper = Delays {
        period: blocks("interval", args.interval)?,
        inclusion: blocks("inclusion", args.inclusion)?,
        confirmations: args.confirmations,
    };
    let configured = delays_to_configure(paper);
    let given_vbytes = args.timestamp_bytes.map(u64::from);
    let assumptions = Assumptions {
        interval: args.interval,
        sat_per_vbyte: args.fee_rate,
        price_usd: args.price,
        validators: args.validators,
        tree_depth: args.tree_depth,
        members: args.members,
        given_size: given_vbytes.map(Weight::from_vb_unchecked),
    };
    let costs = assumptions.costs();
    let roll_call = assumptions.roll_call_cost();
    let outages = assumptions.outages();

    let json = json!({
        "unbonding_blocks": paper.unbonding(),
        "unbonding_hours": hours(paper.unbonding()),
        "settings": {
            "period_blocks": configured.period,
            "inclusion_blocks": configured.inclusion,
            "confirmations": configured.confirmations,
            "min_unbonding_blocks": configured.unbonding(),
        },
        "costs": costs,
        "roll_call": roll_call,
        "outages": outages,
    });
    let sections = [
        describe_delays(paper, configured),
        cost_table(&costs),
        describe_roll_call(&roll_call),
        describe_outages(&outages),
    ];
    Ok(Reply::new(json, sections.join("\n")))
}

fn describe_delays(paper: Delays, configured: Delays) -> String {
    let delay = format!(
        "{} blocks, about {} h: 2 × {} + 4 × {} + {}",
        paper.unbonding(),
        hours(paper.unbonding()),
        paper.period,
        paper.inclusion,
        paper.confirmations
    );
    let settings = format!(
        "period_blocks = {} or more, inclusion_blocks = {}, confirmations = {}",
        configured.period, configured.inclusion, configured.confirmations
    );
    let demand = format!(
        "min_unbonding_blocks = {}, about {} h, since its k_f lasts until confirmation",
        configured.unbonding(),
        hours(configured.unbonding())
    );
    facts([
        ("Unbonding delay", delay),
        ("To configure", settings),
        ("A node demands", demand),
    ])
}

fn cost_table(costs: &[Cost]) -> String {
    let mut rows = vec![["", "size", "each", "a year"].map(String::from)];
    for cost in costs {
        let yearly = cost.yearly_sat.map(|sat| money(sat, cost.yearly_usd));
        rows.push([
            cost.what.to_owned(),
            format!("{} vB", cost.vbytes),
            money(cost.each_sat, cost.each_usd),
            yearly.unwrap_or_default(),
        ]);
    }
    table(rows)
}

fn describe_roll_call(cost: &RollCallCost) -> String {
    let poster = format!(
        "{}: {} sat in fees for {} vB, and {} sat to the member",
        money(cost.poster_sat, cost.poster_usd),
        cost.fee_sat,
        cost.vbytes,
        cost.pay_sat
    );
    let member = format!(
        "{}: the fee for an answer of {} vB, which its pay covers",
        money(cost.answer_sat, cost.answer_usd),
        cost.answer_vbytes
    );
    let shares = facts([("Its poster pays", poster), ("The member pays", member)]);
    format!(
        "A roll call of one member, in a committee of format 2 with the default rules:\n{shares}"
    )
}

fn describe_outages(outages: &[Outage]) -> String {
    let describe = |outage: &Outage| {
        let label = match outage.remedy {
            Remedy::Standby => "With a standby",
            Remedy::RollCall => "With a roll call",
            Remedy::Challenge => "With a challenge",
        };
        let pause = match outage.blocks {
            0 => "0 blocks".to_owned(),
            blocks => format!(
                "{blocks} blocks, about {} h, after the coordinator has waited {} minutes",
                hours(blocks),
                outage.wait_seconds / 60
            ),
        };
        (label, pause)
    };
    let pauses = facts(outages.iter().map(describe));
    format!("How long a dead signer stops bonds, with the default rules:\n{pauses}")
}

fn money(sat: u64, usd: Option<f64>) -> String {
    match usd {
        Some(usd) => format!("{sat} sat, ${usd:.2}"),
        None => format!("{sat} sat"),
    }
}
