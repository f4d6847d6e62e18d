//! `bond register`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use covenant_gadget::{GadgetError, NodeClient, Peer};
use covenant_protocol::Tag;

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
    let (bond, _) = args.package.open()?;
    bond.check_slashable()?;
    let mut peer = Peer::from(args.node);
    peer.token_file = args.token_file;
    let node = NodeClient::new(&peer)?;
    let began = Instant::now();
    let mut progress = Progress::new();
    let report = loop {
        match node.register(bond.package()).await {
            Err(GadgetError::Refused(refusal))
                if matches!(
                    refusal.tag,
                    Tag::BondUnfunded | Tag::ChainUnknown | Tag::Busy
                ) && began.elapsed() < args.wait =>
            {
                progress.say(refusal.to_string());
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            outcome => break outcome?,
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
