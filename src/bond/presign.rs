//! `bond presign`: a delegating owner's signatures on the two slashes.

use std::path::{Path, PathBuf};

use anyhow::Context;
use covenant_config::{create_private_dir, read_spending_key};
use covenant_protocol::{Bond, BondKind, TxKind};
use covenant_staker::{CoreWallet, Key, PackageFile, Signed, Spend, owner_signatures};
use serde_json::json;

use super::PackageArg;
use crate::bitcoin_args::BitcoinArgs;
use crate::output::{Reply, Usage, shown};
use crate::values::{self, btc};

const SLASHES: [TxKind; 2] = [TxKind::Slash, TxKind::SlashUnbonding];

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

pub(super) fn with_key_file(bond: &mut Bond, path: &Path) -> anyhow::Result<()> {
    let key = read_spending_key(path, bond.package().network)?;
    Spend::for_owner(bond, TxKind::Slash).check_key(&key)?;
    Ok(bond.presign(&key)?)
}

pub(super) async fn with_wallet(bond: &mut Bond, wallet: &CoreWallet) -> anyhow::Result<()> {
    let mut signed = Vec::new();
    for kind in SLASHES {
        signed.push(
            wallet
                .sign_psbt(Spend::for_owner(bond, kind).psbt())
                .await?,
        );
    }
    let signatures =
        owner_signatures(bond, &signed).context("does the wallet hold the owner's key?")?;
    Ok(bond.add_owner_signatures(signatures)?)
}

pub(super) async fn run(args: Args) -> anyhow::Result<Reply> {
    let path = &args.package.package;
    anyhow::ensure!(
        path != Path::new("-"),
        Usage("the package must be a file, since it is written too".into())
    );
    let (mut bond, mut origins) = args.package.open()?;
    anyhow::ensure!(
        bond.package().request.kind == BondKind::Delegated,
        "this bond is no delegation, so its slashes need no signature of the owner"
    );
    super::spend::add_origins(&bond, &mut origins, &args.origin)?;
    if let Some(dir) = &args.psbt_out {
        create_private_dir(dir)?;
        let files = SLASHES.map(|kind| dir.join(format!("{kind}.psbt")));
        for (kind, file) in SLASHES.into_iter().zip(&files) {
            Spend::for_owner(&bond, kind).save(file, &origins)?;
        }
        let text = format!(
            "Wrote {} and {}. Sign both with the owner's key, and give them to `covenant bond presign --signed`.",
            shown(&files[0]),
            shown(&files[1])
        );
        return Ok(Reply::new(
            json!({"psbt_files": files.map(|file| shown(&file)), "presigned": false}),
            text,
        ));
    }
    match (&args.key_file, &args.wallet) {
        (Some(key_file), _) => with_key_file(&mut bond, key_file)?,
        (_, Some(name)) => {
            let node = args.bitcoin.required(bond.package().network).await?;
            with_wallet(&mut bond, &CoreWallet::new(&node, name)).await?;
        }
        _ => {
            let signed = args
                .signed
                .iter()
                .map(|path| Signed::read(path))
                .collect::<Result<Vec<_>, _>>()?;
            bond.add_owner_signatures(owner_signatures(&bond, &signed)?)?;
        }
    }
    PackageFile::save(path, &bond, origins)?;
    let text = format!(
        "{} now holds the owner's signatures. With it, the validator's key can burn {}.",
        shown(path),
        btc(bond.contract().burn())
    );
    Ok(Reply::new(
        json!({"presigned": true, "burn_sat": bond.contract().burn().to_sat()}),
        text,
    ))
}
