//! `bond fetch`.

use std::path::{Path, PathBuf};

use covenant_config::create_private_dir;
use covenant_protocol::{Package, RequestId, Stage, Tag};
use covenant_staker::{Key, PackageFile, StakerError, Verifier};
use serde_json::{Value, json};

use super::{CoordinatorArgs, VerifierArgs};
use crate::output::{Reply, note, shown};
use crate::progress::Progress;
use crate::values::{self, btc};

/// Anyone can request bonds for any validator, so the list needs an end.
const MAX_PAGES: usize = 500;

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
    let mut saved = Vec::new();
    let mut lines = String::new();
    let mut after = None;
    let mut failure = None;
    for page in 1.. {
        anyhow::ensure!(
            page <= MAX_PAGES,
            "the coordinator lists more than {MAX_PAGES} pages of bonds; fetch yours by --id"
        );
        let bonds;
        (bonds, after) = match (args.id, &args.validator) {
            (Some(id), _) => (vec![coordinator.bond(id).await?], None),
            (_, Some(key)) => coordinator
                .bonds(key.public, after)
                .await
                .map(|page| (page.bonds, page.next))?,
            _ => (Vec::new(), None),
        };
        anyhow::ensure!(
            args.out.is_none() || (bonds.len() <= 1 && after.is_none()),
            "this validator has several bonds; give --out-dir, or --id"
        );
        for status in bonds {
            let Some(package) = &status.package else {
                anyhow::bail!("bond {} has no package: {}", status.id, status.describe())
            };
            match save(&args, &verifier, package).await {
                Ok((json, line)) => (saved, lines) = ([saved, vec![json]].concat(), lines + &line),
                // One bad package must not keep the staker from the others.
                Err(error) => {
                    let error = error.context(format!("bond {} was not saved", package.id));
                    failure
                        .replace(error)
                        .inspect(|earlier| note(format_args!("{earlier:#}")));
                }
            }
        }
        if after.is_none() {
            break;
        }
    }
    if let Some(error) = failure {
        note(lines.trim_end());
        return Err(error);
    }
    anyhow::ensure!(
        !saved.is_empty(),
        "the coordinator has no signed bond for this validator"
    );
    let warning = "Anyone can request a bond for any validator. Check that the owner is you before you fund one.";
    Ok(Reply::new(json!({"bonds": saved}), lines + warning))
}

async fn save(
    args: &Args,
    verifier: &Verifier,
    package: &Package,
) -> anyhow::Result<(Value, String)> {
    let asked = args.id.is_none_or(|id| id == package.id)
        && args
            .validator
            .as_ref()
            .is_none_or(|key| key.public == package.request.validator);
    anyhow::ensure!(asked, "it is not the one that was asked for");
    let (bond, counts) = match verifier.verify(package, Progress::scan()).await {
        Ok(verified) => (verified.bond().clone(), true),
        // It is no stake, but it may hold coins that were sent too late.
        Err(StakerError::Refused(refusal))
            if matches!(refusal.tag, Tag::RosterTooOld | Tag::CommitteeRetired) =>
        {
            (package.open()?, false)
        }
        Err(error) => return Err(error.into()),
    };
    let dir = args
        .out_dir
        .as_deref()
        .map(|dir| create_private_dir(dir).map(|()| dir))
        .transpose()?;
    let path = args.out.clone().unwrap_or_else(|| {
        dir.unwrap_or(Path::new(""))
            .join(format!("{}.json", package.id))
    });
    let mut origins = PackageFile::existing(&path, package.id)?
        .map(|saved| saved.key_origins)
        .unwrap_or_default();
    args.validator.iter().for_each(|key| origins.add(key));
    PackageFile::save(&path, &bond, origins)?;
    let owner = package.request.owner;
    let presigned = PackageFile::read(&path)?
        .package
        .open()?
        .check_slashable()
        .is_ok();
    let verdict = match (counts, presigned) {
        (true, true) => "verified",
        (true, false) => {
            "verified; this copy lacks the owner's signatures, which `covenant bond presign` adds"
        }
        (false, _) => "NOT stake, as it was not funded in time",
    };
    let line = format!(
        "{}: {}, owner {owner}, {verdict}\n",
        shown(&path),
        btc(bond.contract().amount(Stage::Bond))
    );
    Ok((
        json!({"id": package.id, "package_file": path.to_string_lossy(), "owner": owner, "verified": counts}),
        line,
    ))
}
