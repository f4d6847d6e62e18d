//! `bond presign`: a delegating owner's signatures on the two slashes.

use std::path::{Path, PathBuf};

use covenant_staker::workflow::{self, Delegation, NextCommand, OwnerSigner, Presigning};
use covenant_staker::{CoreWallet, Key};
use serde_json::json;

use super::PackageArg;
use super::next_command::{presign_signed, with_node};
use crate::bitcoin_args::BitcoinArgs;
use crate::output::{Reply, shown};
use crate::progress::Terminal;
use crate::values::{self, btc};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("signing").required(true).multiple(true))]
pub(crate) struct Args {
    #[command(flatten)]
    package: PackageArg,
    /// Sign with the owner's private key in this file, hex or WIF
    #[arg(long, value_name = "FILE", group = "signing", value_parser = values::KEY_FILE)]
    #[arg(conflicts_with_all = ["wallet", "psbt_out", "signed"])]
    key_file: Option<PathBuf>,
    /// Sign with this wallet of your Bitcoin Core. For a watch-only one, the PSBTs are written beside the package
    #[arg(long, value_name = "NAME", group = "signing")]
    wallet: Option<String>,
    /// Write slash.psbt and slash_unbonding.psbt into this folder, for an outside signer
    #[arg(long, value_name = "DIR", group = "signing")]
    psbt_out: Option<PathBuf>,
    /// The two PSBTs as that signer returned them
    #[arg(long, value_name = "FILE", group = "signing", num_args = 2)]
    #[arg(conflicts_with_all = ["wallet", "psbt_out"])]
    signed: Vec<PathBuf>,
    /// The owner's key with its place in your wallet, [fingerprint/path]hex, if the package lacks that
    #[arg(long, value_name = "KEY", value_parser = values::KEY)]
    origin: Vec<Key>,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

pub(super) async fn run(args: Args) -> anyhow::Result<Reply> {
    let path = &args.package.package;
    let mut delegation = Delegation::read(path, &args.origin)?;
    let mut wallet = None;
    if let Some(name) = &args.wallet {
        let network = delegation.bond().package().network;
        wallet = Some(CoreWallet::new(
            &args.bitcoin.required(network).await?,
            name,
        ));
    }
    if let Some(folder) = &args.psbt_out {
        if let Some(wallet) = &wallet {
            delegation.find_origin(wallet, &Terminal).await?;
        }
        return write_psbts(&delegation, path, folder, "");
    }
    let signer = match (&args.key_file, wallet) {
        (Some(key_file), _) => OwnerSigner::KeyFile(key_file),
        (None, Some(wallet)) => OwnerSigner::Wallet(wallet),
        (None, None) => OwnerSigner::Outside(&args.signed),
    };
    if delegation.presign(signer, &Terminal).await? == Presigning::NeedsSigner {
        let folder = workflow::beside(path, "slashes");
        return write_psbts(&delegation, path, &folder, super::spend::WATCHES_KEY);
    }
    let burn = delegation.bond().contract().burn();
    let status = with_node(NextCommand::new("bond status").path(path), &args.bitcoin);
    let text = format!(
        "{} now holds the owner's signatures. With it, the validator's key can burn {}.\n\
         Back it up again. To see whether the bond is funded, or can still be, run:\n  {status}",
        shown(path),
        btc(burn)
    );
    Ok(Reply::new(
        json!({"presigned": true, "burn_sat": burn.to_sat()}),
        text,
    ))
}

/// Hands the slashes to an outside signer. The text begins with `reason`.
fn write_psbts(
    delegation: &Delegation<'_>,
    package: &Path,
    folder: &Path,
    reason: &str,
) -> anyhow::Result<Reply> {
    let paths = delegation.write_psbts(folder, &Terminal)?;
    let files = paths.each_ref().map(|path| shown(path));
    let next = presign_signed(package, &paths);
    let text = format!(
        "{reason}Wrote {} and {}. Sign both with the owner's key, save the results under the names below, and run:\n  {next}",
        files[0], files[1]
    );
    let json = json!({"psbt_files": files, "presigned": false, "next_command": next.to_string()});
    Ok(Reply::new(json, text))
}
