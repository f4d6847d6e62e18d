//! The committee file, of which every member, coordinator, staker and auditor holds a copy.

mod fallback;

use std::path::Path;

use bitcoin::Network;
use covenant_protocol::{Committee, CoordinatorEntry, Height, Member, Policy, Terms};
use serde::{Deserialize, Serialize};

use self::fallback::FallbackTable;
pub use self::fallback::RollCallSettings;
use crate::read::parse_toml_up_to;
use crate::template::fields;
use crate::{FileError, read_text};

const MAX_BYTES: u64 = 2 * 1024 * 1024;
const MAX_FILES: usize = 64;
const NEWEST_FORMAT: u32 = 2;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Layout {
    format: u32,
    network: Network,
    start_height: Height,
    #[serde(default)]
    end_height: Option<Height>,
    policy: Policy,
    fallback: FallbackTable,
    coordinator: Vec<CoordinatorEntry>,
    member: Vec<Member>,
}

/// The settings above the first table, as they are written.
#[derive(Serialize)]
struct Head {
    format: u8,
    network: Network,
    start_height: Height,
    end_height: Option<Height>,
}

/// Reads and checks a committee file of either format.
pub fn read_committee(path: &Path) -> Result<Committee, FileError> {
    let text = read_text(path, MAX_BYTES)?;
    let file: Layout = parse_toml_up_to(path, &text, NEWEST_FORMAT)?;
    let rules = file.fallback.rules();
    let settings = file.fallback.roll_call_settings();
    let has_roll_calls = file.format >= 2;
    if !has_roll_calls && let Some(name) = settings.first_given() {
        let cause = format!(
            "format 1 has no `{name}`; remove it, or set `format = 2`, which makes another committee with another id"
        );
        return Err(FileError::invalid(path, cause));
    }
    let terms = Terms {
        network: file.network,
        start_height: file.start_height,
        policy: file.policy,
        fallback: rules,
    };
    let invalid = |error| FileError::invalid(path, error);
    let mut committee = Committee::new(terms, file.member, file.coordinator).map_err(invalid)?;
    if has_roll_calls {
        let roll_calls = settings.or_defaults(&rules);
        committee = committee.with_roll_calls(roll_calls).map_err(invalid)?;
    }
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

const ROLL_CALL: &[(&str, &str)] = &[
    (
        "roll_call_blocks",
        "A member that does not answer a roll call within this many blocks is suspended. So this is\nalso the time that an operator has to mend an outage. At least sign_blocks.",
    ),
    (
        "roll_call_vbytes",
        "A roll call pays each member that it calls for this size, at a stipend's rate. At least 400.",
    ),
    (
        "offence_memory_blocks",
        "Only offences in this many last blocks double the wait before a rejoin.",
    ),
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
    let head = Head {
        format: committee.format(),
        network,
        start_height,
        end_height: committee.end_height(),
    };
    let mut text = format!(
        "{}\n[policy]\n{}\n[fallback]\n{}",
        fields(&head, HEAD),
        fields(&policy, POLICY),
        fields(&fallback, FALLBACK)
    );
    if let Some(rules) = committee.roll_call_rules() {
        text += &fields(&rules, ROLL_CALL);
    }
    for entry in committee.coordinators() {
        text += &format!("\n[[coordinator]]\n{}", fields(entry, COORDINATOR));
    }
    for member in committee.members() {
        text += &format!("\n[[member]]\n{}", fields(member, MEMBER));
    }
    text
}
