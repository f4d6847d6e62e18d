//! The consumer file, and the configs of the three services.

mod node;
mod validator;

use std::path::{Path, PathBuf};

use covenant_config::kit::{fields, parse_toml, resolve};
use covenant_config::{FileError, read_text};
use covenant_finality::Consumer;
use serde::{Deserialize, Serialize};

pub use self::node::{FinalitySection, NodeConfig, WatchtowerSection};
pub use self::validator::ValidatorConfig;

const MAX_CONSUMER_BYTES: u64 = 2 * 1024 * 1024;
const MAX_PEERS: usize = 64;

const CONSUMER: &[(&str, &str)] = &[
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

const SCHEDULE: &[(&str, &str)] = &[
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
    let consumer: Consumer = parse_toml(path, &read_text(path, MAX_CONSUMER_BYTES)?)?;
    consumer
        .check()
        .map_err(|refusal| FileError::invalid(path, refusal.message))?;
    Ok(consumer)
}

/// A consumer file as commented TOML.
pub fn render_consumer(consumer: &Consumer) -> String {
    let listed = consumer.validators.iter().map(|listed| {
        format!(
            "\n[[validator]]\n{}",
            fields(listed, &[("name", ""), ("key", "")])
        )
    });
    let schedule = consumer.timestamps.iter().map(|schedule| {
        let bonds = schedule.genesis_bonds.iter().map(|bond| {
            format!(
                "\n[[timestamps.bond]]\n{}",
                fields(bond, &[("outpoint", ""), ("funded", "")])
            )
        });
        format!(
            "\n[timestamps]\n{}{}",
            fields(schedule, SCHEDULE),
            bonds.collect::<String>()
        )
    });
    format!(
        "{}\n# Without any [[validator]], each with a name and a key, every key that has a bond is one.\n{}",
        fields(consumer, CONSUMER),
        listed.chain(schedule).collect::<String>()
    )
}

/// Another node's API. In a config it is a URL, or a table with `url` and `token_file`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Written", into = "Written")]
#[non_exhaustive]
pub struct Peer {
    /// Its URL.
    pub url: String,
    /// A file with the token that it asks for.
    pub token_file: Option<PathBuf>,
}

#[derive(Serialize, Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "a node is a URL, or { url = …, token_file = … }"
)]
enum Written {
    Url(String),
    Table {
        url: String,
        token_file: Option<PathBuf>,
    },
}

impl From<Written> for Peer {
    fn from(written: Written) -> Self {
        match written {
            Written::Url(url) => url.into(),
            Written::Table { url, token_file } => Self { url, token_file },
        }
    }
}

impl From<Peer> for Written {
    fn from(Peer { url, token_file }: Peer) -> Self {
        if token_file.is_some() {
            Self::Table { url, token_file }
        } else {
            Self::Url(url)
        }
    }
}

impl From<String> for Peer {
    fn from(url: String) -> Self {
        Self {
            url,
            token_file: None,
        }
    }
}

fn finish_peers(path: &Path, field: &str, peers: &mut [Peer]) -> Result<(), FileError> {
    if peers.len() > MAX_PEERS {
        return Err(FileError::invalid(
            path,
            format!("{field} may name at most {MAX_PEERS} nodes"),
        ));
    }
    for peer in peers {
        resolve(path, &mut peer.token_file);
        covenant_chain::Api::new(&peer.url, None).map_err(|flaw| {
            FileError::invalid(path, format!("a URL in {field} is not usable: {flaw}"))
        })?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `consumer-1.toml` is never made again.
    #[test]
    fn a_consumer_file_of_format_1_is_read_and_written_whole() {
        let stored = read_consumer(
            concat!(env!("CARGO_MANIFEST_DIR"), "/src/config/consumer-1.toml").as_ref(),
        )
        .unwrap();
        let schedule = stored.timestamps.as_ref().unwrap();
        assert_eq!(
            (
                schedule.delays(&stored).unbonding(),
                schedule.genesis_bonds.len(),
                stored.validators.len()
            ),
            (18, 1, 1)
        );
        assert_eq!(
            parse_toml::<Consumer>("file".as_ref(), &render_consumer(&stored)).unwrap(),
            stored
        );
    }
}
