//! Gets a bond of 0.2 btc pre-signed, verifies it, and writes `bond.json` and `bond.psbt`.
//!
//! `cargo run -p covenant-staker --example request -- URL committee.toml VALIDATOR_KEY draft.psbt`

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::Amount;
use covenant_protocol::Lock;
use covenant_staker::{Coordinator, Draft, KeyOrigins, Order, PackageFile, Verifier};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [url, committee, validator, draft] = &arguments[..] else {
        return Err("usage: request URL COMMITTEE_FILE VALIDATOR_KEY DRAFT_FILE".into());
    };
    let committee = Arc::new(covenant_config::read_committee(Path::new(committee))?);
    let draft = Draft::read(Path::new(draft))?;

    let order = Order::new(
        validator.parse()?,
        Amount::from_sat(20_000_000),
        Lock::Blocks(4_320),
    );
    let request = order.request(&committee, &draft)?;
    let wait = Duration::from_secs(600);
    let package = Coordinator::new(url)?
        .request(&request, wait, |status| eprintln!("{}", status.describe()))
        .await?;
    let verified = Verifier::offline(committee)
        .verify(&package, |_, _| ())
        .await?;

    // The package first: without it, the coins cannot be found again.
    PackageFile::save(
        Path::new("bond.json"),
        verified.bond(),
        KeyOrigins::default(),
    )?;
    draft.funding(&verified)?.save(Path::new("bond.psbt"))?;
    println!("Sign bond.psbt to fund {}", package.bond.address);
    Ok(())
}
