//! A slash's witness with nine members, beside the same spend through a 6-of-9 script multisig.

use bitcoin::taproot::LeafVersion;
use bitcoin::{TapLeafHash, Transaction, TxOut, Witness, XOnlyPublicKey};
use covenant_devnet::new_key;
use covenant_protocol::{Stage, TxKind};
use covenant_staker::Spend;
use miniscript::descriptor::Tr;

use crate::bonds::Bonds;

/// Core's interpreter must take it.
fn report(name: &str, tx: &Transaction, spent: &TxOut) -> anyhow::Result<()> {
    let script = spent.script_pubkey.as_bytes();
    let sat = spent.value.to_sat();
    let coins = [bitcoinconsensus::Utxo {
        script_pubkey: script.as_ptr(),
        script_pubkey_len: script.len().try_into()?,
        value: sat.try_into()?,
    }];
    bitcoinconsensus::verify(
        script,
        sat,
        &bitcoin::consensus::serialize(tx),
        Some(&coins),
        0,
    )
    .map_err(|error| anyhow::anyhow!("{name}: {error:?}"))?;
    println!(
        "{name}: a witness of {} bytes, a slash of {} vB",
        tx.input[0].witness.size(),
        tx.vsize()
    );
    Ok(())
}

pub(crate) async fn measure() -> anyhow::Result<()> {
    let bonds = Bonds::start(9).await?;
    let bond = bonds.one().await?.open()?;
    let contract = bond.contract();
    let mut tx = Spend::presigned(&bond, TxKind::Slash).sign(&bonds.validator)?;
    let value = contract.amount(Stage::Bond);
    report(
        "MuSig2, 9 of 9",
        &tx,
        &TxOut {
            value,
            script_pubkey: contract.address(Stage::Bond).script_pubkey(),
        },
    )?;

    let members: Vec<_> = (0..9).map(|_| new_key().0).collect();
    let multisig = format!(
        "v:multi_a(6,{})",
        Vec::from_iter(members.iter().map(|key| key.public().to_string())).join(",")
    );
    let descriptor = contract
        .descriptor(Stage::Bond)
        .replace(&format!("v:pk({})", contract.committee_key()), &multisig);
    let descriptor: Tr<XOnlyPublicKey> =
        descriptor.split('#').next().unwrap_or_default().parse()?;
    let script = descriptor
        .iter_scripts()
        .map(|(_, leaf)| leaf.encode())
        .max_by_key(|script| script.len())
        .unwrap_or_default();
    let spent = [TxOut {
        value,
        script_pubkey: descriptor.script_pubkey(),
    }];
    let leaf = TapLeafHash::from_script(&script, LeafVersion::TapScript);
    // From the bottom of the stack: the validator, three members who do not sign, and six who do.
    let signers = [Some(&bonds.validator), None, None, None]
        .into_iter()
        .chain(members[..6].iter().rev().map(Some));
    let mut items: Vec<_> = signers
        .map(|key| {
            key.and_then(|key| key.sign_leaf(&tx, 0, &spent, leaf))
                .map_or(Vec::new(), |signature| signature.to_vec())
        })
        .collect();
    let control = descriptor
        .spend_info()
        .control_block(&(script.clone(), LeafVersion::TapScript));
    items.extend(
        [script.into_bytes()]
            .into_iter()
            .chain(control.map(|control| control.serialize())),
    );
    tx.input[0].witness = Witness::from_slice(&items);
    report("script multisig, 6 of 9", &tx, &spent[0])?;
    bonds.devnet.shut_down().await;
    Ok(())
}
