//! Checking a package: derive everything from the request and the keys, and compare.

use std::collections::BTreeSet;

use super::bond::{check_owner, parse_psbt};
use super::{Bond, Delegation, Package, PackageOutput};
use crate::attempt::Context;
use crate::fallback::{Evidence, Exclusion};
use crate::musig::CommitteeSignature;
use crate::refusal::require;
use crate::session::contract_for;
use crate::{
    Commitment, Committee, Contract, Height, MAX_MEMBERS, MemberIndex, MemberName, Refusal,
    Request, Signature, Stage, Tag, TxKind,
};

/// A package whose covenant holds if any one member of the verifier's committee is honest.
#[derive(Debug, Clone)]
pub struct VerifiedPackage {
    bond: Bond,
    excluded: Vec<MemberName>,
    exclusions: Vec<Exclusion>,
    fund_by: Option<Height>,
}

impl VerifiedPackage {
    /// The bond.
    pub fn bond(&self) -> &Bond {
        &self.bond
    }

    /// Adds a delegating owner's signatures, if they are valid.
    pub fn add_owner_signatures(
        &mut self,
        signatures: super::SlashSignatures<Signature>,
    ) -> Result<(), Refusal> {
        self.bond.add_owner_signatures(signatures)
    }

    /// The members who did not sign, all of whom the chain had excluded.
    pub fn excluded(&self) -> &[MemberName] {
        &self.excluded
    }

    /// For each of [`Self::excluded`], the challenge or roll call that it failed.
    pub fn exclusions(&self) -> &[Exclusion] {
        &self.exclusions
    }

    /// With members excluded or the committee retired, the last block in which funding makes the
    /// bond count.
    pub fn fund_by(&self) -> Option<Height> {
        self.fund_by
    }
}

impl Package {
    /// Checks all that needs no committee file.
    pub fn open(&self) -> Result<Bond, Refusal> {
        require!(
            self.format == Self::FORMAT,
            FormatUnknown,
            "the package has format {}; upgrade covenant",
            self.format
        );
        let request = &self.request;
        require!(
            self.id == request.id(),
            RequestMismatch,
            "the package's id is not the hash of its request"
        );
        require!(
            self.network == request.network,
            WrongNetwork,
            "the package and its request name different networks"
        );
        require!(
            self.members.len() <= MAX_MEMBERS,
            MemberUnknown,
            "the package has over {MAX_MEMBERS} members"
        );

        self.check_attestations()?;
        let (_, contract) = contract_for(request, self.members.iter().map(|member| member.key))?;
        require!(
            self.committee_key == contract.committee_key(),
            CommitteeKeyMismatch,
            "the committee key is not the aggregate of the members' keys"
        );

        // The copy takes the derived values, so that every valid spelling ends up as one.
        let mut package = self.clone();
        package.bond = derived_output(&contract, Stage::Bond, &self.bond, "bond")?;
        package.unbonding =
            derived_output(&contract, Stage::Unbonding, &self.unbonding, "unbonding")?;
        let delegated = request.kind == crate::BondKind::Delegated;
        require!(
            delegated == self.delegation.is_some(),
            ContractMismatch,
            "a delegation has the field `delegation`, and no other bond has"
        );
        let psbts = &mut package.transactions;
        let signatures = [
            committee_signature(self, &contract, TxKind::Slash, &mut psbts.slash)?,
            committee_signature(self, &contract, TxKind::Unbond, &mut psbts.unbond)?,
            committee_signature(
                self,
                &contract,
                TxKind::SlashUnbonding,
                &mut psbts.slash_unbonding,
            )?,
        ];
        if let Some(given) = &self.delegation
            && let Some(derived) = Delegation::of(&contract, &signatures)
        {
            package.delegation = Some(checked_delegation(&contract, given, derived)?);
        }
        Ok(Bond {
            package,
            contract,
            signatures,
        })
    }

    fn check_attestations(&self) -> Result<(), Refusal> {
        let context = Context {
            committee: self.request.committee,
            request: self.id,
            attempt: self.attempt,
        };
        for member in &self.members {
            let commitment = Commitment {
                key: member.key,
                nonces: member.nonces,
                attestation: member.attestation,
            };
            require!(
                commitment.is_valid(member.identity, &context),
                AttestationInvalid,
                "{} did not attest to this key for this request and attempt",
                member.name
            );
        }
        Ok(())
    }

    /// Checks everything against the verifier's own committee.
    ///
    /// A package that lacks members, or whose committee is retired, is refused with
    /// [`Tag::NeedsNode`] unless `evidence` is given, and that only after every other check has
    /// passed.
    pub fn verify(
        &self,
        committee: &Committee,
        evidence: Option<&Evidence<'_>>,
    ) -> Result<VerifiedPackage, Refusal> {
        committee.check(&self.request)?;
        let signers = self.signers(committee)?;
        let missing: Vec<_> = committee
            .indices()
            .filter(|index| !signers.contains(index))
            .collect();
        let excluded = committee.names(missing.iter().copied());
        let names = MemberName::list(&excluded);
        let names_roster = !matches!(self.attempt, crate::Attempt::OffChain { as_of: None, .. });
        require!(
            missing.is_empty() || names_roster,
            MemberMissing,
            "{names} did not sign"
        );
        let bond = self.open()?;
        let end = committee.end_height();
        if let Some(end) = end {
            let message = format!(
                "its committee ends with block {end}; it needs a Bitcoin node to show when it was funded"
            );
            evidence
                .ok_or_else(|| Refusal::new(Tag::NeedsNode, message))?
                .check_end(end)?;
        }
        if missing.is_empty() {
            return Ok(VerifiedPackage {
                bond,
                excluded,
                exclusions: Vec::new(),
                fund_by: end,
            });
        }
        committee.check_quorum(signers.len())?;
        let Some(evidence) = evidence else {
            let message = format!(
                "{names} did not sign; it needs a Bitcoin node to prove that they were excluded"
            );
            return Err(Refusal::new(Tag::NeedsNode, message));
        };
        let fund_by = evidence.check(committee, self, &missing)?;
        Ok(VerifiedPackage {
            bond,
            excluded,
            exclusions: evidence.exclusions(self, &missing),
            fund_by: Some(end.map_or(fund_by, |end| end.min(fund_by))),
        })
    }

    /// Refuses a package for anything but `sent`. A valid package may still name another owner.
    pub fn check_answers(&self, sent: &Request) -> Result<(), Refusal> {
        require!(
            self.request == *sent,
            RequestMismatch,
            "the package is for another request than the one sent"
        );
        Ok(())
    }

    fn signers(&self, committee: &Committee) -> Result<BTreeSet<MemberIndex>, Refusal> {
        let mut signers = BTreeSet::new();
        for listed in &self.members {
            let index = committee
                .find(|member| member.name == listed.name && member.identity == listed.identity);
            require!(
                index.is_some_and(|index| signers.insert(index)),
                MemberUnknown,
                "{} is listed twice, or is not in the committee file with this identity",
                listed.name
            );
        }
        Ok(signers)
    }
}

/// Compares a package's delegation with the derived one, and adds the owner's signatures to that.
fn checked_delegation(
    contract: &Contract,
    given: &Delegation,
    derived: Delegation,
) -> Result<Delegation, Refusal> {
    let same_address = derived
        .refund_address
        .eq_ignore_ascii_case(&given.refund_address);
    let same_descriptor = derived
        .refund_descriptor
        .eq_ignore_ascii_case(&given.refund_descriptor);
    require!(
        same_address && same_descriptor,
        ContractMismatch,
        "the refund's address or descriptor does not follow from the request"
    );
    if let Some(signatures) = &given.owner_signatures {
        check_owner(contract, signatures)?;
    }
    Ok(Delegation {
        owner_signatures: given.owner_signatures,
        ..derived
    })
}

/// Derives one output, and refuses a package that says anything else of it.
fn derived_output(
    contract: &Contract,
    stage: Stage,
    given: &PackageOutput,
    field: &str,
) -> Result<PackageOutput, Refusal> {
    let derived = PackageOutput::of(contract, stage);
    for (same, part) in [
        (
            derived.descriptor.eq_ignore_ascii_case(&given.descriptor),
            "descriptor",
        ),
        (
            derived.address.eq_ignore_ascii_case(&given.address),
            "address",
        ),
        (derived.outpoint == given.outpoint, "outpoint"),
        (derived.amount_sat == given.amount_sat, "amount_sat"),
    ] {
        require!(
            same,
            ContractMismatch,
            "{field}.{part} does not follow from the request and the members' keys"
        );
    }
    Ok(derived)
}

/// Checks one PSBT and leaves `text` unwrapped.
fn committee_signature(
    package: &Package,
    contract: &Contract,
    kind: TxKind,
    text: &mut String,
) -> Result<CommitteeSignature, Refusal> {
    text.retain(|c| !c.is_whitespace());
    let Some(mut given) = parse_psbt(text, &contract.psbt(kind)) else {
        return Err(Refusal::new(
            Tag::TransactionMismatch,
            format!("transactions.{kind} is not a base64 PSBT"),
        ));
    };
    let signer = (contract.committee_key().0, contract.covenant_leaf(kind));
    // With the committee's signature taken out, the PSBT must be exactly the one that we derive.
    let plain = given
        .inputs
        .first_mut()
        .filter(|_| contract.adaptor(kind).is_none())
        .and_then(|input| input.tap_script_sigs.remove(&signer));
    require!(
        given == contract.psbt(kind),
        TransactionMismatch,
        "transactions.{kind} does not follow from the request"
    );
    let key = contract.committee_key();
    let digest = contract.sighash(kind);
    let signature = match contract.adaptor(kind) {
        None => plain
            .and_then(|signature| signature.to_vec().try_into().ok().map(Signature))
            .filter(|signature| key.verifies(digest, signature))
            .map(CommitteeSignature::Plain),
        Some(adaptor) => (package.delegation.as_ref())
            .and_then(|delegation| delegation.committee_signatures.get(kind).copied())
            .filter(|signature| signature.verifies(key, &digest, adaptor))
            .map(CommitteeSignature::Encrypted),
    };
    signature.ok_or_else(|| {
        Refusal::new(
            Tag::SignatureInvalid,
            format!("transactions.{kind} lacks a valid committee signature"),
        )
    })
}
