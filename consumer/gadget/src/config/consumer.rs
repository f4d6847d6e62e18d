//! The consumer file, which all of a chain's validators, finality nodes and watchtowers share.

use std::path::Path;

use covenant_config::kit::{fields, parse_toml};
use covenant_config::{FileError, read_text};
use covenant_finality::Consumer;

const MAX_BYTES: u64 = 2 * 1024 * 1024;

/// The comment that is written above each field.
const CONSUMER_COMMENTS: &[(&str, &str)] = &[
    (
        "format",
        "A chain that is secured by bonds. All its validators, finality nodes and watchtowers hold the same copy.",
    ),
    (
        "chain_id",
        "Its CometBFT chain id. No other chain with the same validator keys may have it.",
    ),
    ("network", "The Bitcoin network of its bonds."),
    (
        "start_height",
        "The first Bitcoin block whose records count.",
    ),
    ("first_height", "The chain's first block that is voted on."),
    ("confirmations", "The depth at which bonds and roots count."),
    (
        "tree_depth",
        "A root covers 2 to this power heights, from 4 to 20. That must take longer than a root takes to confirm.",
    ),
    (
        "min_stake_sat",
        "With less stake than this, nothing is finalised. It guards a node that lacks most packages.",
    ),
];

const SCHEDULE_COMMENTS: &[(&str, &str)] = &[
    (
        "period_heights",
        "The validators stay the same for this many heights, and the last is timestamped on Bitcoin.",
    ),
    (
        "period_blocks",
        "k_c: Bitcoin grows by at most this many blocks in one period. If it is too low, all clients stop for good.",
    ),
    (
        "inclusion_blocks",
        "k_f: a transaction is confirmed at most this many blocks after it is sent.",
    ),
    (
        "full",
        "Whether periodic timestamps carry a quorum's votes, rather than one BLS signature.",
    ),
    (
        "genesis_height",
        "The Bitcoin block that decides the first period's validators. The chain must start soon after it.",
    ),
    ("committees", "The ids of the committees whose bonds count."),
];

/// Reads and checks a consumer file.
pub fn read_consumer(path: &Path) -> Result<Consumer, FileError> {
    let consumer: Consumer = parse_toml(path, &read_text(path, MAX_BYTES)?)?;
    consumer
        .check()
        .map_err(|refusal| FileError::invalid(path, refusal.message))?;
    Ok(consumer)
}

/// Renders a consumer file as commented TOML.
pub fn render_consumer(consumer: &Consumer) -> String {
    let mut text = fields(consumer, CONSUMER_COMMENTS);
    text += "\n# Without any [[validator]], each with a name and a key, every key that has a bond is one.\n";
    for listed in &consumer.validators {
        text += "\n[[validator]]\n";
        text += &fields(listed, &[("name", ""), ("key", "")]);
    }
    if let Some(schedule) = &consumer.timestamps {
        text += "\n[timestamps]\n";
        text += &fields(schedule, SCHEDULE_COMMENTS);
        for bond in &schedule.genesis_bonds {
            text += "\n[[timestamps.bond]]\n";
            text += &fields(bond, &[("outpoint", ""), ("funded", "")]);
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `consumer-1.toml` is never made again.
    #[test]
    fn a_consumer_file_of_format_1_is_read_and_written_whole() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/src/config/consumer-1.toml");
        let stored = read_consumer(path.as_ref()).unwrap();
        let schedule = stored.timestamps.as_ref().unwrap();
        assert_eq!(schedule.delays(&stored).unbonding(), 18);
        assert_eq!(schedule.genesis_bonds.len(), 1);
        assert_eq!(stored.validators.len(), 1);

        let written = render_consumer(&stored);
        let read_back: Consumer = parse_toml("file".as_ref(), &written).unwrap();
        assert_eq!(read_back, stored);
    }
}
