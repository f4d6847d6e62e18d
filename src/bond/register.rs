//! `bond register`.

use std::path::PathBuf;
use std::time::Duration;

use covenant_gadget::{GadgetError, NodeClient, Peer};
use covenant_staker::workflow::Registration;

use super::PackageArg;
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
}

pub(super) async fn run(args: Args) -> anyhow::Result<Reply> {
    let bond = args.package.read()?.bond;
    let registration = Registration::begin(&bond, args.wait)?;
    let mut peer = Peer::from(args.node);
    peer.token_file = args.token_file;
    let node = NodeClient::new(&peer)?;
    let mut progress = Progress::new();
    let report = loop {
        let outcome = node.register(bond.package()).await;
        if let Err(GadgetError::Refused(refusal)) = &outcome
            && let Some(pause) = registration.retry_after(refusal)
        {
            progress.say(refusal.to_string());
            tokio::time::sleep(pause).await;
        } else {
            break outcome?;
        }
    };
    let standing = if report.counts {
        "It counts now."
    } else {
        "It counts only while it is confirmed, unspent and far enough from its lock's end."
    };
    let text = format!(
        "The node has verified the bond, which weighs {} for {}.\n{standing}",
        btc(bond.contract().burn()),
        report.validator
    );
    Ok(Reply::new(report, text))
}
