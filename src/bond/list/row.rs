//! One bond of a list: its JSON, and its cells in the table and in CSV.

use std::ffi::OsStr;

use bitcoin::{Amount, Network, OutPoint};
use covenant_protocol::{BondKind, Height, Lock, PublicKey, RequestId, printable};
use covenant_staker::workflow::{Deadline, Doubt, FiledBond, Outlook, Prospect, Rank};
use covenant_staker::{Place, Status, Step};
use serde::Serialize;
use serde_json::{Value, json};

use crate::values::{btc, roughly};

pub(super) const TABLE_HEADINGS: [&str; 6] =
    ["File", "State", "Amount", "Validator", "Withdraw", "Note"];

/// The columns of the CSV, each of which is a key of the JSON.
pub(super) const CSV_COLUMNS: [&str; 18] = [
    "file",
    "state",
    "amount_sat",
    "validator",
    "withdraw_height",
    "withdraw_in_blocks",
    "withdraw",
    "fund_by_height",
    "outlook",
    "note",
    "error",
    "stake_sat",
    "since_height",
    "owner",
    "kind",
    "network",
    "id",
    "outpoint",
];

/// Enough of a key to tell validators apart. JSON and CSV have all of it.
const SHOWN_KEY_DIGITS: usize = 16;

/// What is not known of a bond is `null`. Of a damaged file, only the name and the error are known.
#[derive(Default, Serialize)]
pub(super) struct Row {
    pub(super) file: String,
    copies: Vec<String>,
    id: Option<RequestId>,
    network: Option<Network>,
    kind: Option<BondKind>,
    validator: Option<PublicKey>,
    owner: Option<PublicKey>,
    outpoint: Option<OutPoint>,
    lock: Option<Lock>,
    stake_sat: Option<u64>,
    /// What the bond holds, or if it holds nothing, its stake.
    amount_sat: Option<u64>,
    state: Option<Place>,
    renewed: bool,
    waiting: Option<Step>,
    since_height: Option<Height>,
    withdraw_height: Option<Height>,
    withdraw_in_blocks: Option<u32>,
    /// When it can be withdrawn, in words.
    withdraw: Option<String>,
    fund_by_height: Option<Height>,
    outlook: Option<&'static str>,
    note: Option<String>,
    pub(super) error: Option<String>,
    #[serde(skip)]
    pub(super) status: Option<Status>,
}

impl Row {
    pub(super) fn damaged(name: &OsStr, error: String) -> Self {
        Self {
            file: name.to_string_lossy().into_owned(),
            error: Some(error),
            ..Self::default()
        }
    }

    /// What the package says by itself.
    pub(super) fn of_terms(filed: &FiledBond, deadline: Option<Deadline>) -> Self {
        let package = filed.stored.bond.package();
        let request = &package.request;
        let copies = filed.copies.iter();
        let withdraw = match request.lock {
            Lock::Blocks(blocks) => {
                format!("{blocks} blocks after funding ({})", roughly(blocks.into()))
            }
            Lock::Until(height) => format!("block {height}"),
        };
        Self {
            file: filed.name.to_string_lossy().into_owned(),
            copies: copies.map(|name| name.to_string_lossy().into()).collect(),
            id: Some(package.id),
            network: Some(package.network),
            kind: Some(request.kind),
            validator: Some(request.validator),
            owner: Some(request.owner),
            outpoint: Some(package.bond.outpoint),
            lock: Some(request.lock),
            stake_sat: Some(request.amount_sat),
            amount_sat: Some(request.amount_sat),
            withdraw: Some(withdraw),
            fund_by_height: deadline.map(|deadline| deadline.height),
            note: deadline.map(|deadline| format!("funding deadline: block {}", deadline.height)),
            ..Self::default()
        }
    }

    /// Adds what the node has shown.
    pub(super) fn add(&mut self, status: Status, outlook: &Outlook) {
        self.status = Some(status);
        self.state = Some(status.state);
        self.renewed = status.renewed;
        self.waiting = status.waiting;
        self.amount_sat = status.amount_sat.or(self.amount_sat);
        self.since_height = status.since_height;
        self.withdraw_height = status.withdraw_height;
        self.withdraw_in_blocks = status.withdraw_height.map(|free| free.since(status.height));
        self.fund_by_height = outlook.deadline.map(|deadline| deadline.height);
        self.outlook = Some(outlook.prospect.as_str());
        self.note = note(&status, outlook);
        if let Some(free) = status.withdraw_height {
            self.withdraw = Some(match free.since(status.height) {
                0 => format!("now, since block {free}"),
                blocks => format!("block {free}, in {}", roughly(blocks)),
            });
        } else if matches!(outlook.prospect, Prospect::Ended | Prospect::Expired) {
            self.withdraw = None;
        }
    }

    /// Damaged files come last, and the file's name settles a tie.
    pub(super) fn order(&self) -> (bool, Rank, String) {
        let rank = Rank::of(self.status.as_ref());
        (self.id.is_none(), rank, self.file.clone())
    }

    pub(super) fn table_cells(&self) -> [String; 6] {
        let state = match self.state {
            Some(Place::Withdrawn) if self.renewed => "renewed".to_owned(),
            Some(state) => text_of(&json!(state)),
            None if self.id.is_none() => "damaged".to_owned(),
            None => "unknown".to_owned(),
        };
        let amount = self.amount_sat.map(Amount::from_sat).map(btc);
        let validator = self.validator.map(|key| {
            let digits = key.to_string();
            format!("{}…", &digits[..SHOWN_KEY_DIGITS])
        });
        let mut notes: Vec<_> = self.note.iter().cloned().collect();
        if self.error.is_some() {
            notes.push("see the warning".to_owned());
        }
        if !self.copies.is_empty() {
            notes.push(format!("also in {}", self.copies.join(", ")));
        }
        [
            printable(&self.file),
            state,
            amount.unwrap_or_default(),
            validator.unwrap_or_default(),
            self.withdraw.clone().unwrap_or_default(),
            printable(&notes.join("; ")),
        ]
    }

    pub(super) fn csv_cells(&self) -> [String; 18] {
        let json = json!(self);
        CSV_COLUMNS.map(|column| text_of(&json[column]))
    }
}

fn text_of(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// What there is to remark of a bond besides its state.
fn note(status: &Status, outlook: &Outlook) -> Option<String> {
    let waiting = match status.waiting {
        Some(Step::Unbond) => Some("an unbond"),
        Some(Step::Slash) => Some("a slash"),
        Some(Step::Withdraw) if status.renewed => Some("a renewal"),
        Some(Step::Withdraw) => Some("a withdrawal"),
        // The outlook tells of a rival of the funding.
        Some(Step::Void) | None => None,
    };
    if let Some(what) = waiting {
        return Some(format!("{what} is in the mempool"));
    }
    match (status.state, status.since_height) {
        (Place::Slashed, _) if status.stage.is_some() => Some("this is the refund".to_owned()),
        (Place::Withdrawn | Place::Slashed | Place::Voided, Some(height)) => {
            Some(match status.renewed {
                true => format!("went into a new bond in block {height}"),
                false => format!("ended in block {height}"),
            })
        }
        _ if outlook.prospect == Prospect::Unknown(Doubt::NoCommittee) => {
            unchecked_note(status, outlook)
        }
        _ => outlook.summary(),
    }
}

/// Without its committee's file, only a bond that may still be funded needs a remark.
fn unchecked_note(status: &Status, outlook: &Outlook) -> Option<String> {
    if status.state == Place::Bonded {
        return None;
    }
    let summary = outlook.summary()?;
    Some(match outlook.deadline {
        Some(deadline) => format!("deadline: block {}; {summary}", deadline.height),
        None => summary,
    })
}
