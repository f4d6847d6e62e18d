//! The package: a bond's pre-signed transactions, and the evidence of who signed them.

mod bond;
mod verify;

use bitcoin::{Network, OutPoint};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::bond::Bond;
use self::bond::committee_psbt;
pub use self::verify::VerifiedPackage;
use crate::musig::CommitteeSignature;
use crate::{
    Attempt, Commitment, Contract, EncryptedSignature, Member, MemberKey, MemberName, PublicKey,
    PublicNonce, Request, RequestId, Signature, Stage, TxKind,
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
    /// The transactions, with those of the committee's signatures that are not encrypted.
    pub transactions: PresignedPsbts,
    /// What only a delegation has.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delegation: Option<Delegation>,
}

/// A delegation's part of a package.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Delegation {
    /// Where a slash sends what it does not burn.
    pub refund_address: String,
    /// That address's descriptor, with checksum.
    pub refund_descriptor: String,
    /// The committee's signatures, encrypted to the validator's key.
    pub committee_signatures: SlashSignatures<EncryptedSignature>,
    /// The owner's signatures. A coordinator's copy lacks them, and is no stake without them.
    pub owner_signatures: Option<SlashSignatures<Signature>>,
}

/// A signature on each of the two slashes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct SlashSignatures<T> {
    /// On `slash`.
    pub slash: T,
    /// On `slash_unbonding`.
    pub slash_unbonding: T,
}

impl<T> SlashSignatures<T> {
    fn iter(&self) -> impl Iterator<Item = (TxKind, &T)> {
        [
            (TxKind::Slash, &self.slash),
            (TxKind::SlashUnbonding, &self.slash_unbonding),
        ]
        .into_iter()
    }

    fn get(&self, wanted: TxKind) -> Option<&T> {
        self.iter()
            .find_map(|(kind, signature)| (kind == wanted).then_some(signature))
    }
}

impl Delegation {
    fn of(contract: &Contract, signatures: &[CommitteeSignature; 3]) -> Option<Self> {
        let &[
            CommitteeSignature::Encrypted(slash),
            _,
            CommitteeSignature::Encrypted(slash_unbonding),
        ] = signatures
        else {
            return None;
        };
        Some(Self {
            refund_address: contract.address(Stage::Refund).to_string(),
            refund_descriptor: contract.descriptor(Stage::Refund),
            committee_signatures: SlashSignatures {
                slash,
                slash_unbonding,
            },
            owner_signatures: None,
        })
    }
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

impl Package {
    /// The version that this release writes.
    pub const FORMAT: u32 = 1;

    pub(crate) fn assemble<'a>(
        contract: &Contract,
        attempt: Attempt,
        members: impl Iterator<Item = (&'a Member, &'a Commitment)>,
        signatures: &[CommitteeSignature; 3],
    ) -> Self {
        let member = |(member, commitment): (&Member, &Commitment)| PackageMember {
            name: member.name.clone(),
            identity: member.identity,
            key: commitment.key,
            nonces: commitment.nonces,
            attestation: commitment.attestation,
        };
        let [slash, unbond, slash_unbonding] = TxKind::ALL
            .map(|kind| committee_psbt(contract, kind, &signatures[kind as usize]).to_string());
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
            transactions: PresignedPsbts {
                slash,
                unbond,
                slash_unbonding,
            },
            delegation: Delegation::of(contract, signatures),
        }
    }
}

#[cfg(test)]
mod delegation_tests;
#[cfg(test)]
mod tests;
