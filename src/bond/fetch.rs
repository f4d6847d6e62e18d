//! `bond fetch`.

use std::path::PathBuf;

use covenant_protocol::RequestId;
use covenant_staker::Key;
use covenant_staker::workflow::{Destination, Fetch, Fetched, Standing, Wanted, WorkflowError};
use serde_json::json;

use super::{CoordinatorArgs, VerifierArgs, unwrap_layers};
use crate::output::{self, Reply, note, shown};
use crate::progress::Terminal;
use crate::values::{self, btc};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("which").required(true), group = clap::ArgGroup::new("where").required(true))]
pub(crate) struct Args {
    #[command(flatten)]
    coordinator: CoordinatorArgs,
    /// The bond's id
    #[arg(long, group = "which")]
    id: Option<RequestId>,
    /// Or its validator's public key
    #[arg(long, value_name = "KEY", group = "which", value_parser = values::KEY)]
    validator: Option<Key>,
    /// Where to save the package, if there is one only
    #[arg(long, value_name = "FILE", group = "where")]
    out: Option<PathBuf>,
    /// Or a folder for all of them, each named by its id
    #[arg(long, value_name = "DIR", group = "where")]
    out_dir: Option<PathBuf>,
    #[command(flatten)]
    verifier: VerifierArgs,
}

pub(super) async fn run(args: Args) -> anyhow::Result<Reply> {
    let verifier = args.verifier.open(None).await?;
    let coordinator = args.coordinator.open(verifier.committee())?;
    let fetch = Fetch {
        wanted: match args.id {
            Some(id) => Wanted::Bond(id),
            None => Wanted::Validator(args.validator.expect("the parser requires one of the two")),
        },
        destination: match args.out {
            Some(path) => Destination::File(path),
            None => Destination::Folder(args.out_dir.unwrap_or_default()),
        },
    };

    let mut bonds = Vec::new();
    let mut lines = String::new();
    let mut last_failure = None;
    let report = |id, outcome: Result<Fetched, WorkflowError>| match outcome {
        Ok(fetched) => {
            lines += &describe(&fetched);
            bonds.push(json!({
                "id": id,
                "package_file": fetched.path.to_string_lossy(),
                "owner": fetched.owner,
                "verified": fetched.standing.is_verified(),
                "fund_by_height": fetched.deadline.map(|deadline| deadline.height),
            }));
        }
        // The last failure becomes the command's error, and each one before it is a note.
        Err(error) => {
            let error = unwrap_layers(error).context(format!("bond {id} was not saved"));
            if let Some(earlier) = last_failure.replace(error) {
                note(output::describe(&earlier));
            }
        }
    };
    fetch
        .run(&coordinator, &verifier, &Terminal, report)
        .await?;
    if let Some(error) = last_failure {
        note(lines.trim_end());
        return Err(error);
    }
    let warning = "Anyone can request a bond for any validator. Fund one only if its owner is you, and `covenant bond status` says that it can be funded.";
    Ok(Reply::new(json!({"bonds": bonds}), lines + warning))
}

fn describe(fetched: &Fetched) -> String {
    let standing = match fetched.standing {
        Standing::Verified => "verified",
        Standing::NeedsPresigning => {
            "verified; this copy lacks the owner's signatures, which `covenant bond presign` adds"
        }
        Standing::Expired => "NOT stake, as it was not funded in time",
        Standing::Unchecked => "NOT verified, as the node lacks the blocks for that",
    };
    let deadline = fetched.deadline.map_or(String::new(), |deadline| {
        format!("; its deadline for funding is {deadline}")
    });
    let path = shown(&fetched.path);
    let amount = btc(fetched.amount);
    format!(
        "{path}: {amount}, owner {}, {standing}{deadline}\n",
        fetched.owner
    )
}
