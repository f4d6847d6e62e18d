//! `bond presign`: a delegating owner's signatures on the two slashes.

use std::path::PathBuf;

use covenant_staker::workflow::{Delegation, OwnerSigner};
use covenant_staker::{CoreWallet, Key};
use serde_json::json;

use super::PackageArg;
use crate::bitcoin_args::BitcoinArgs;
use crate::output::{Reply, shown};
use crate::progress::Terminal;
use crate::values::{self, btc};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("signing").required(true))]
pub(crate) struct Args {
    #[command(flatten)]
    package: PackageArg,
    /// Sign with the owner's private key in this file, hex or WIF
    #[arg(long, value_name = "FILE", group = "signing", value_parser = values::KEY_FILE)]
    key_file: Option<PathBuf>,
    /// Sign with this wallet of your Bitcoin Core
    #[arg(long, value_name = "NAME", group = "signing")]
    wallet: Option<String>,
    /// Write slash.psbt and slash_unbonding.psbt into this folder, for an outside signer
    #[arg(long, value_name = "DIR", group = "signing")]
    psbt_out: Option<PathBuf>,
    /// The two PSBTs as that signer returned them
    #[arg(long, value_name = "FILE", group = "signing", num_args = 2)]
    signed: Vec<PathBuf>,
    /// The owner's key with its place in your wallet, [fingerprint/path]hex, if the package lacks that
    #[arg(long, value_name = "KEY", value_parser = values::KEY)]
    origin: Vec<Key>,
    #[command(flatten)]
    bitcoin: BitcoinArgs,
}

pub(super) async fn run(args: Args) -> anyhow::Result<Reply> {
    let path = &args.package.package;
    let delegation = Delegation::read(path, &args.origin)?;
    if let Some(folder) = &args.psbt_out {
        let files = delegation.write_psbts(folder)?.map(|file| shown(&file));
        let text = format!(
            "Wrote {} and {}. Sign both with the owner's key, and give them to `covenant bond presign --signed`.",
            files[0], files[1]
        );
        return Ok(Reply::new(
            json!({"psbt_files": files, "presigned": false}),
            text,
        ));
    }
    let signer = if let Some(key_file) = &args.key_file {
        OwnerSigner::KeyFile(key_file)
    } else if let Some(name) = &args.wallet {
        let node = args
            .bitcoin
            .required(delegation.bond().package().network)
            .await?;
        OwnerSigner::Wallet(CoreWallet::new(&node, name))
    } else {
        OwnerSigner::Outside(&args.signed)
    };
    let burn = delegation
        .presign(signer, &Terminal)
        .await?
        .contract()
        .burn();
    let text = format!(
        "{} now holds the owner's signatures. With it, the validator's key can burn {}.",
        shown(path),
        btc(burn)
    );
    Ok(Reply::new(
        json!({"presigned": true, "burn_sat": burn.to_sat()}),
        text,
    ))
}
