//! The package: a bond's pre-signed transactions, and the evidence of who signed them.

mod verify;

use bitcoin::{Network, OutPoint, Psbt};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::verify::{Bond, VerifiedPackage};
use crate::taproot::with_default_sighash;
use crate::{
    Attempt, Commitment, Contract, Member, MemberKey, MemberName, PublicKey, PublicNonce, Request, RequestId,
    Signature, Stage, TxKind,
};

/// A package as it travels. Nothing in it is trusted before [`Package::verify`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Package {
    /// The version of this layout.
    pub format: u32,
    /// The bond's id.
    pub id: RequestId,
    /// The bond's network.
    #[schema(value_type = String)]
    pub network: Network,
    /// What the staker asked for.
    pub request: Request,
    /// The attempt that made it.
    pub attempt: Attempt,
    /// The aggregate of the members' keys.
    pub committee_key: PublicKey,
    /// Who signed, in the committee's order.
    pub members: Vec<PackageMember>,
    /// The output that the staker funds.
    pub bond: PackageOutput,
    /// The output of `unbond`.
    pub unbonding: PackageOutput,
    /// The transactions, each lacking only the validator's signature.
    pub transactions: PresignedPsbts,
}

/// One member's part in a package.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct PackageMember {
    /// Its name.
    pub name: MemberName,
    /// Its identity key.
    pub identity: PublicKey,
    /// Its one-time key.
    pub key: MemberKey,
    /// Its three nonce pairs, which the attestation covers.
    #[schema(value_type = Vec<PublicNonce>)]
    pub nonces: [PublicNonce; 3],
    /// The identity's signature.
    pub attestation: Signature,
}

/// A coin of the contract.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct PackageOutput {
    /// Its address.
    pub address: String,
    /// Its descriptor, with checksum.
    pub descriptor: String,
    /// Its `txid:vout`.
    #[schema(value_type = String)]
    pub outpoint: OutPoint,
    /// Its value.
    pub amount_sat: u64,
}

/// The pre-signed transactions as base64 PSBTs of version 0.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct PresignedPsbts {
    /// Burns the bond.
    pub slash: String,
    /// Begins the unbonding delay.
    pub unbond: String,
    /// Burns the unbonding output.
    pub slash_unbonding: String,
}

impl PackageOutput {
    fn of(contract: &Contract, stage: Stage) -> Self {
        Self {
            address: contract.address(stage).to_string(),
            descriptor: contract.descriptor(stage),
            outpoint: contract.outpoint(stage),
            amount_sat: contract.amount(stage).to_sat(),
        }
    }
}

fn signed_psbt(contract: &Contract, kind: TxKind, signature: &Signature) -> Psbt {
    let mut psbt = contract.psbt(kind);
    let signer = (contract.committee_key().0, contract.covenant_leaf(kind));
    psbt.inputs[0].tap_script_sigs.insert(signer, with_default_sighash(signature));
    psbt
}

impl Package {
    /// The version that this release writes.
    pub const FORMAT: u32 = 1;

    pub(crate) fn assemble<'a>(
        contract: &Contract,
        attempt: Attempt,
        members: impl Iterator<Item = (&'a Member, &'a Commitment)>,
        signatures: &[Signature; 3],
    ) -> Self {
        let member = |(member, &Commitment { key, nonces, attestation }): (&Member, &Commitment)| {
            PackageMember { name: member.name.clone(), identity: member.identity, key, nonces, attestation }
        };
        let [slash, unbond, slash_unbonding] =
            TxKind::ALL.map(|kind| signed_psbt(contract, kind, &signatures[kind as usize]).to_string());
        let request = contract.request().clone();
        Self {
            format: Self::FORMAT,
            id: request.id(),
            network: request.network,
            request,
            attempt,
            committee_key: contract.committee_key(),
            members: members.map(member).collect(),
            bond: PackageOutput::of(contract, Stage::Bond),
            unbonding: PackageOutput::of(contract, Stage::Unbonding),
            transactions: PresignedPsbts { slash, unbond, slash_unbonding },
        }
    }
}

#[cfg(test)]
mod tests;
