//! `bond list`.

mod csv;
mod row;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use bitcoin::Amount;
use covenant_chain::Node;
use covenant_protocol::{Height, printable};
use covenant_staker::workflow::{
    self, Committees, FiledBond, History, Observer, Outlook, PackageFolder, Totals, Warning,
    WorkflowError,
};
use serde_json::json;

use self::row::{CSV_COLUMNS, Row, TABLE_HEADINGS};
use super::committees::CommitteeArgs;
use crate::bitcoin_args::BitcoinArgs;
use crate::output::{Reply, Usage, describe, shown, table};
use crate::progress::Terminal;
use crate::values::{self, btc};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The folder with the packages. Its subfolders are not read
    #[arg(value_name = "DIR", default_value = ".")]
    folder: PathBuf,
    /// Print CSV for a spreadsheet
    #[arg(long)]
    csv: bool,
    #[arg(from_global)]
    json: bool,
    /// When looking for how bonds ended, read no block below this
    #[arg(long, value_name = "HEIGHT", default_value = "0", value_parser = values::height)]
    from_height: Height,
    #[command(flatten)]
    committees: CommitteeArgs,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

/// What keeps a list from being whole.
enum Gap<'a> {
    /// A package does not open, for this cause, which names its file.
    Damaged(&'a str),
    /// A file may once have been a package.
    PassedOver(String),
    /// These files' bonds could not be looked up, for one cause.
    NotLookedUp(Vec<&'a str>, &'a str),
    NoNode,
}

impl fmt::Display for Gap<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Damaged(cause) => write!(
                f,
                "{cause}. If it is a package, restore it from a backup, or get it again with \
                 `covenant bond fetch`."
            ),
            Self::PassedOver(cause) => write!(f, "{cause}. It is not listed."),
            Self::NotLookedUp(files, cause) => {
                write!(f, "{}", printable(files[0]))?;
                if files.len() > 1 {
                    write!(f, " and {} more", files.len() - 1)?;
                }
                write!(f, " could not be looked up: {cause}.")
            }
            Self::NoNode => f.write_str(
                "Only the terms are listed. To see the states, name a node with --bitcoin-rpc.",
            ),
        }
    }
}

impl Warning for Gap<'_> {
    fn tag(&self) -> &'static str {
        match self {
            Self::Damaged(_) => "package-damaged",
            Self::PassedOver(_) => "file-passed-over",
            Self::NotLookedUp(..) => "lookup-failed",
            Self::NoNode => "states-need-node",
        }
    }
}

pub(super) async fn run(args: Args) -> anyhow::Result<Reply> {
    if args.csv && args.json {
        anyhow::bail!(Usage("give --csv or --json, not both".into()));
    }
    let folder = PackageFolder::read(&args.folder)?;
    let mut rows = look_up(&folder.bonds, &args).await?;
    warn_of_failures(&rows);
    for (name, error) in folder.damaged {
        let cause = words_for(error);
        Terminal.warn(&Gap::Damaged(&cause));
        rows.push(Row::damaged(&name, cause));
    }
    for (_, error) in folder.doubtful {
        Terminal.warn(&Gap::PassedOver(words_for(error)));
    }
    rows.sort_by_cached_key(Row::order);

    let mut reply = Reply::default();
    if args.csv {
        print_csv(&rows)?;
    } else {
        reply = describe_list(&args.folder, &rows);
    }
    reply.has_failed = rows.iter().any(|row| row.error.is_some());
    Ok(reply)
}

fn words_for(error: WorkflowError) -> String {
    describe(&super::unwrap_layers(error))
}

/// A row for each of `bonds`. Only a wrong call is an error; any other failure is in its rows.
async fn look_up(bonds: &[FiledBond], args: &Args) -> anyhow::Result<Vec<Row>> {
    let committees = args.committees.read();
    let network_of = |filed: &FiledBond| filed.stored.bond.package().network;
    let networks: BTreeSet<_> = bonds.iter().map(network_of).collect();
    let mut rows = Vec::new();
    for network in networks {
        let bonds = bonds.iter().filter(|filed| network_of(filed) == network);
        let bonds: Vec<_> = bonds.collect();
        let of_terms =
            |filed: &&FiledBond| Row::of_terms(filed, committees.deadline(&filed.stored));
        let mut new_rows: Vec<_> = bonds.iter().map(of_terms).collect();
        match args.bitcoin.optional(network).await {
            Ok(Some(node)) => {
                add_states(&mut new_rows, &bonds, &node, &committees, args.from_height).await;
            }
            Ok(None) => Terminal.warn(&Gap::NoNode),
            Err(error) if error.is::<Usage>() => return Err(error),
            Err(error) => {
                for row in &mut new_rows {
                    row.error = Some(describe(&error));
                }
            }
        }
        rows.extend(new_rows);
    }
    Ok(rows)
}

/// Adds to each of `rows` what `node` shows of the bond in the same place of `bonds`.
async fn add_states(
    rows: &mut [Row],
    bonds: &[&FiledBond],
    node: &Node,
    committees: &Committees,
    floor: Height,
) {
    let mut history = History::new(node, Terminal.block_cache());
    for filed in bonds {
        if let Some(committee) = committees.of(filed.stored.bond.package()) {
            history = history.knowing(committee);
        }
    }
    let wanted: Vec<_> = bonds.iter().map(|filed| &filed.stored.bond).collect();
    let statuses = history
        .statuses(&wanted, floor, Terminal.ending_search())
        .await;
    for ((row, filed), status) in rows.iter_mut().zip(bonds).zip(statuses) {
        let status = match status {
            Ok(status) => status,
            Err(error) => {
                row.error = Some(describe(&error.into()));
                continue;
            }
        };
        match workflow::outlook(&filed.stored, &status, committees, node, &Terminal).await {
            Ok(outlook) => row.add(status, &outlook),
            Err(error) => {
                row.add(status, &Outlook::unchecked(&filed.stored.bond, &status));
                row.error = Some(describe(&error.into()));
            }
        }
    }
}

/// Warns once of each cause, since a node that is down fails every bond alike.
fn warn_of_failures(rows: &[Row]) {
    let mut files_by_cause = BTreeMap::<_, Vec<_>>::new();
    for row in rows {
        if let Some(cause) = &row.error {
            let files = files_by_cause.entry(cause.as_str()).or_default();
            files.push(row.file.as_str());
        }
    }
    for (cause, files) in files_by_cause {
        Terminal.warn(&Gap::NotLookedUp(files, cause));
    }
}

fn describe_list(folder: &Path, rows: &[Row]) -> Reply {
    let statuses: Vec<_> = rows.iter().filter_map(|row| row.status.as_ref()).collect();
    let height = statuses.iter().map(|status| status.height).max();
    let uncounted = rows.len() - statuses.len();
    // A total of nothing would read as if nothing were staked.
    let totals = (uncounted == 0 || height.is_some()).then(|| Totals::of(statuses));
    let json = json!({
        "folder": folder.to_string_lossy(),
        "height": height,
        "bonds": rows,
        "totals": totals,
        "uncounted": uncounted,
    });
    if rows.is_empty() {
        let folder = shown(folder);
        let text = format!("There is no package in {folder}, and its subfolders are not read.");
        return Reply::new(json, text);
    }
    let headings = TABLE_HEADINGS.map(str::to_owned);
    let mut text = table(
        [headings]
            .into_iter()
            .chain(rows.iter().map(Row::table_cells)),
    );
    if let Some(totals) = totals {
        text += &totals_line(totals, uncounted);
    }
    if let Some(height) = height {
        text += &format!("\nThe chain is at block {height}.");
    }
    Reply::new(json, text)
}

fn totals_line(totals: Totals, uncounted: usize) -> String {
    let in_btc = |sat| btc(Amount::from_sat(sat));
    let line = format!(
        "\nStaked: {}. Unbonding: {}. Withdrawable: {}.",
        in_btc(totals.staked_sat),
        in_btc(totals.unbonding_sat),
        in_btc(totals.withdrawable_sat)
    );
    match uncounted {
        0 => line,
        1 => format!("{line} One file is not counted."),
        files => format!("{line} {files} files are not counted."),
    }
}

/// A [`Reply`] cannot carry CSV, since its carriage returns would be escaped.
fn print_csv(rows: &[Row]) -> anyhow::Result<()> {
    let mut text = csv::record(CSV_COLUMNS);
    for row in rows {
        text += &csv::record(row.csv_cells().iter().map(String::as_str));
    }
    match std::io::stdout().write_all(text.as_bytes()) {
        // A reader that has gone away, as `head` does, is no failure.
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}
