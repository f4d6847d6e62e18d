//! The committee file, of which every member, coordinator, staker and auditor holds a copy.

use std::path::Path;

use bitcoin::Network;
use covenant_protocol::fallback::Rules;
use covenant_protocol::{Committee, CoordinatorEntry, Height, Member, Policy, Terms};
use serde::{Deserialize, Serialize};

use crate::read::parse_toml;
use crate::template::fields;
use crate::{FileError, read_text};

const MAX_BYTES: u64 = 2 * 1024 * 1024;
const MAX_FILES: usize = 64;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Layout {
    format: u32,
    network: Network,
    start_height: Height,
    #[serde(default)]
    end_height: Option<Height>,
    policy: Policy,
    fallback: Rules,
    coordinator: Vec<CoordinatorEntry>,
    member: Vec<Member>,
}

/// Reads and checks a committee file.
pub fn read_committee(path: &Path) -> Result<Committee, FileError> {
    let file: Layout = parse_toml(path, &read_text(path, MAX_BYTES)?)?;
    let terms = Terms {
        network: file.network,
        start_height: file.start_height,
        policy: file.policy,
        fallback: file.fallback,
    };
    let committee = Committee::new(terms, file.member, file.coordinator)
        .map_err(|error| FileError::invalid(path, error))?;
    Ok(committee.retired(file.end_height))
}

/// Reads several. Files with one id give one committee, with the earliest of their ends.
pub fn read_committees(paths: &[impl AsRef<Path>]) -> Result<Vec<Committee>, FileError> {
    if let Some(path) = paths.get(MAX_FILES) {
        return Err(FileError::invalid(
            path.as_ref(),
            format!("at most {MAX_FILES} committee files can be given"),
        ));
    }
    let mut committees = Vec::<Committee>::new();
    for path in paths {
        let committee = read_committee(path.as_ref())?;
        match committees
            .iter_mut()
            .find(|known| known.id() == committee.id())
        {
            Some(known) => *known = known.clone().retired(committee.end_height()),
            None => committees.push(committee),
        }
    }
    Ok(committees)
}

const HEAD: &[(&str, &str)] = &[
    (
        "format",
        "A covenant committee. Any change but of a coordinator, a transport key or end_height makes another\ncommittee, with another id: compare what `covenant committee show` prints.",
    ),
    ("network", "bitcoin, testnet, testnet4, signet or regtest."),
    ("start_height", "The first block whose records count."),
    (
        "end_height",
        "Once it is retired: the last block in which a bond can be funded. | 1000000",
    ),
];

const POLICY: &[(&str, &str)] = &[
    (
        "bond_kinds",
        "The kinds of bond on offer: \"validator\" and \"delegated\".",
    ),
    (
        "slash_rate",
        "The share of a delegation that its slash burns. A validator's own bond burns whole. | 0.1",
    ),
    ("min_stake_sat", "The range of stakes."),
    ("max_stake_sat", ""),
    ("min_lock_blocks", "The range of locks."),
    ("max_lock_blocks", ""),
    (
        "min_unbonding_blocks",
        "The range of unbonding delays. Requests get the lowest by default.",
    ),
    ("max_unbonding_blocks", ""),
    (
        "min_fee_sat",
        "The range of each pre-signed transaction's fee. Requests get the lowest by default.",
    ),
    ("max_fee_sat", ""),
    (
        "max_funding_bytes",
        "The largest funding draft, unsigned. An input takes 41 bytes.",
    ),
    (
        "max_roster_age",
        "A package that lacks members must be funded within this many blocks of its roster.",
    ),
];

const FALLBACK: &[(&str, &str)] = &[
    ("min_members", "Fewer members than this sign nothing."),
    (
        "confirmations",
        "The depth at which a block is taken to stay.",
    ),
    ("commit_blocks", "The lengths of a challenge's two windows."),
    ("sign_blocks", ""),
    (
        "max_open_challenges",
        "A challenge is void while this many are open.",
    ),
    (
        "stipend_vbytes",
        "A stipend pays for this size, at the floor rate or that of recent blocks if it is higher.",
    ),
    ("floor_sat_per_vbyte", ""),
    (
        "fee_blocks",
        "How many blocks make that rate, and how far behind the challenge they may end.",
    ),
    ("max_fee_age", ""),
    (
        "backoff_blocks",
        "The wait before a suspended member can rejoin. It doubles with each offence, up to the cap.",
    ),
    ("max_backoff_blocks", ""),
];

const COORDINATOR: &[(&str, &str)] = &[
    ("address", ""),
    ("transport_key", ""),
    ("url", " | \"https://hub.example\""),
];

const MEMBER: &[(&str, &str)] = &[("name", ""), ("identity", ""), ("transport_key", "")];

/// The committee as commented TOML.
pub fn render_committee(committee: &Committee) -> String {
    let Terms {
        network,
        start_height,
        policy,
        fallback,
    } = committee.terms().clone();
    let layout = Layout {
        format: 1,
        network,
        start_height,
        end_height: committee.end_height(),
        policy,
        fallback,
        coordinator: vec![],
        member: vec![],
    };
    let mut text = format!(
        "{}\n[policy]\n{}\n[fallback]\n{}",
        fields(&layout, HEAD),
        fields(&layout.policy, POLICY),
        fields(&layout.fallback, FALLBACK)
    );
    for entry in committee.coordinators() {
        text += &format!("\n[[coordinator]]\n{}", fields(entry, COORDINATOR));
    }
    for member in committee.members() {
        text += &format!("\n[[member]]\n{}", fields(member, MEMBER));
    }
    text
}
