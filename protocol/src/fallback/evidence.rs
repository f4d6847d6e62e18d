//! Proving from the chain that the members missing from a package were excluded.

use super::{ChallengeState, Exclusion, Ledger};
use crate::refusal::require;
use crate::{
    Attempt, BlockRef, Committee, Height, MemberIndex, MemberName, Package, Refusal, RequestId, Tag,
};

/// What the verifier's own node shows.
#[derive(Debug, Clone, Copy)]
pub struct Evidence<'a> {
    /// The ledger at the node's tip.
    pub ledger: &'a Ledger,
    /// The block that holds the package's funding transaction, if one does.
    pub funded: Option<Height>,
    /// Whether the bond is no coin and never will be, which makes it no stake whenever it was
    /// funded.
    pub spent: bool,
}

impl Ledger {
    /// Who signs off chain now: the roster at the last confirmed block, and that block if it is not
    /// everyone.
    pub fn signing_roster(&self) -> (Vec<MemberIndex>, Option<BlockRef>) {
        let roster = self.roster_at(self.confirmed_height());
        let as_of = self
            .block(self.confirmed_height())
            .filter(|_| roster.len() < self.committee().members().len());
        (roster, as_of)
    }

    /// The packages that challenges have made for good, for the `wanted` requests, and that can
    /// still be funded.
    pub fn settled_packages(
        &self,
        wanted: impl Fn(RequestId) -> bool,
    ) -> impl Iterator<Item = Package> {
        let committee = self.committee();
        let evidence = Evidence {
            ledger: self,
            funded: None,
            spent: false,
        };
        let oldest = self.height().minus(committee.terms().policy.max_roster_age);
        self.challenges()
            .rev()
            .take_while(move |challenge| challenge.record.height > oldest)
            .filter(move |challenge| {
                challenge
                    .ended
                    .is_some_and(|ended| ended <= self.confirmed_height())
                    && wanted(challenge.request_id)
            })
            .filter_map(|challenge| challenge.package(committee))
            .filter(move |package| package.verify(committee, Some(&evidence)).is_ok())
    }

    /// The height of the roster on which `package` rests, and the members that had to sign it.
    pub fn roster_of(&self, package: &Package) -> Result<(Height, Vec<MemberIndex>), Refusal> {
        match package.attempt {
            Attempt::OffChain { as_of: None, .. } => {
                Ok((self.height(), self.committee().indices().collect()))
            }
            Attempt::OffChain {
                as_of: Some(block), ..
            } => {
                require!(
                    self.block(block.height) == Some(block)
                        && block.height <= self.confirmed_height(),
                    RosterUnconfirmed,
                    "block {} at height {} is not confirmed on this node's chain{}",
                    block.hash,
                    block.height,
                    self.lag_advice()
                );
                Ok((block.height, self.roster_at(block.height)))
            }
            Attempt::OnChain { challenge: txid } => {
                let challenge = self.challenge(txid).filter(|challenge| {
                    challenge.state == ChallengeState::Complete
                        && challenge.request_id == package.id
                });
                let message = || {
                    let advice = self.lag_advice();
                    format!(
                        "this node's chain has no complete challenge {txid} for this request{advice}"
                    )
                };
                let challenge =
                    challenge.ok_or_else(|| Refusal::new(Tag::RosterUnconfirmed, message()))?;
                Ok((
                    challenge.record.height,
                    challenge.commitments().map(|(member, _)| member).collect(),
                ))
            }
        }
    }

    /// A ledger cannot tell a false package from one whose blocks its node has yet to get.
    fn lag_advice(&self) -> String {
        let height = self.height();
        format!("; if the node is behind (it is at block {height}), keep the package and try again")
    }
}

impl Evidence<'_> {
    /// Checks that the bond was, or can still be, funded before its committee's end.
    pub(crate) fn check_end(&self, end: Height) -> Result<(), Refusal> {
        let in_time = match self.funded {
            Some(funded) => funded <= end,
            None => self.spent || self.ledger.height() < end,
        };
        require!(
            in_time,
            CommitteeRetired,
            "its committee ended with block {end}, and a bond that is funded later never counts"
        );
        Ok(())
    }

    /// Checks that the chain excused all of `missing`, and returns the last block for the funding.
    pub(crate) fn check(
        &self,
        committee: &Committee,
        package: &Package,
        missing: &[MemberIndex],
    ) -> Result<Height, Refusal> {
        require!(
            self.ledger.committee().id() == committee.id(),
            WrongCommittee,
            "the ledger is another committee's"
        );
        let (height, due) = self.ledger.roster_of(package)?;
        let unexcused = committee.names(
            missing
                .iter()
                .copied()
                .filter(|member| due.contains(member)),
        );
        require!(
            unexcused.is_empty(),
            MemberMissing,
            "{} did not sign, and the chain had not excluded them at block {height}",
            MemberName::list(&unexcused)
        );
        let fund_by = height.plus(committee.terms().policy.max_roster_age);
        // Funding before the roster's block would let keys made long ago claim a later suspension.
        let in_time = match self.funded {
            Some(funded) => height < funded && funded <= fund_by,
            None => self.ledger.height() < fund_by,
        };
        require!(
            in_time,
            RosterTooOld,
            "the package lacks members, so it counts only if funded in blocks {} to {fund_by}; make a new draft, and request again",
            height.next()
        );
        Ok(fund_by)
    }

    /// What excused each of `missing`, once [`Self::check`] has passed.
    pub(crate) fn exclusions(&self, package: &Package, missing: &[MemberIndex]) -> Vec<Exclusion> {
        let exclusion = |&member| self.ledger.exclusion(package.attempt, member);
        missing.iter().filter_map(exclusion).collect()
    }
}
