//! `bond register`.

use std::path::PathBuf;
use std::time::Duration;

use covenant_finality::Place;
use covenant_gadget::api::BondReport;
use covenant_gadget::{GadgetError, NodeClient, Peer};
use covenant_protocol::Height;
use covenant_staker::workflow::{Deadline, NextCommand, Registration};

use super::PackageArg;
use super::committees::CommitteeArgs;
use crate::output::Reply;
use crate::progress::Progress;
use crate::values::{self, btc};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    package: PackageArg,
    /// The API of a finality node or watchtower, which passes the package on to its peers
    #[arg(long, value_name = "URL")]
    node: String,
    /// A file with the token that the node asks for
    #[arg(long, value_name = "FILE", env = "COVENANT_TOKEN_FILE")]
    token_file: Option<PathBuf>,
    /// How long to wait for the funding to be in a block
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = values::duration)]
    wait: Duration,
    #[command(flatten)]
    committees: CommitteeArgs,
}

pub(super) async fn run(args: Args) -> anyhow::Result<Reply> {
    let stored = args.package.read()?;
    let bond = &stored.bond;
    let registration = Registration::begin(bond, args.wait)?;
    let deadline = args.committees.read().deadline(&stored);
    let see_status = NextCommand::new("bond status").path(&args.package.package);
    let mut peer = Peer::from(args.node);
    peer.token_file = args.token_file;
    let node = NodeClient::new(&peer)?;
    let mut progress = Progress::new();
    let report = loop {
        // The height comes first, so that a bond which is unfunded is in no block up to it.
        let read = match deadline {
            Some(_) => blocks_read(&node).await,
            None => None,
        };
        let mut refusal = match node.register(bond.package()).await {
            Err(GadgetError::Refused(refusal)) => refusal,
            outcome => break outcome?,
        };
        if let Some(late) = Registration::too_late(&refusal, deadline, read) {
            return Err(late.into());
        }
        let Some(pause) = registration.retry_after(&refusal) else {
            if Registration::is_explained_by_status(&refusal) {
                refusal.message += &format!("; `{see_status}` says what to do");
            }
            return Err(refusal.into());
        };
        progress.say(refusal.to_string());
        tokio::time::sleep(pause).await;
    };
    let text = format!(
        "The node has verified the bond, which weighs {} for {}.\n{}",
        btc(bond.contract().burn()),
        report.validator,
        standing(&report, deadline, &see_status)
    );
    Ok(Reply::new(report, text))
}

/// The last Bitcoin block that `node` has read. If it does not say, the offer will show why.
async fn blocks_read(node: &NodeClient) -> Option<Height> {
    Some(node.status().await.ok()?.progress.bitcoin_height)
}

fn standing(report: &BondReport, deadline: Option<Deadline>, see_status: &NextCommand) -> String {
    if let Place::Bonded { height } = report.place
        && let Some(deadline) = deadline
        && height > deadline.height
    {
        return format!(
            "But it was funded in block {height}, after its deadline of {deadline}. No node that \
             knows of that deadline counts it. `{see_status}` says how the coins come back."
        );
    }
    let standing = if report.counts {
        "It counts now."
    } else {
        "It counts only while it is confirmed, unspent and far enough from its lock's end."
    };
    standing.to_owned()
}
