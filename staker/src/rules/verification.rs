//! Judging a package that has a deadline, by the committee's ledger and the block of its funding.

use covenant_protocol::fallback::{Evidence, Ledger};
use covenant_protocol::{Attempt, Height, Package, Refusal, Tag, VerifiedPackage, require};

use super::deadline::{DO_NOT_FUND, lacks_members};

/// Verifies the package of a bond that the block at `funded` holds.
///
/// It uses only what the ledger had confirmed by then, so the verdict never changes afterwards.
pub(crate) fn verify_funded(
    package: &Package,
    ledger: &Ledger,
    funded: Height,
) -> Result<VerifiedPackage, Refusal> {
    let committee = ledger.committee();
    require!(
        funded <= ledger.confirmed_height(),
        ChainUnknown,
        "the Bitcoin node has not confirmed block {funded}"
    );
    if let Attempt::OnChain { challenge } = package.attempt
        && lacks_members(package, committee)
    {
        let ended = ledger
            .challenge(challenge)
            .and_then(|challenge| challenge.ended);
        require!(
            ended.is_some_and(|ended| ended <= funded),
            RosterUnconfirmed,
            "challenge {challenge} had not ended when the bond was funded"
        );
    }
    verify_as_funded_in(package, ledger, funded)
}

fn verify_as_funded_in(
    package: &Package,
    ledger: &Ledger,
    funded: Height,
) -> Result<VerifiedPackage, Refusal> {
    let evidence = Evidence {
        ledger,
        funded: Some(funded),
        spent: false,
    };
    package.verify(ledger.committee(), Some(&evidence))
}

/// Verifies a package as if it had been funded as early as it could be, or in the block `funded` if
/// that is earlier still. So it is refused for anything but being late.
pub(crate) fn verify_but_for_deadline(
    package: &Package,
    ledger: &Ledger,
    funded: Option<Height>,
) -> Result<VerifiedPackage, Refusal> {
    let first = first_block(package, ledger)?.unwrap_or_default();
    let assumed = funded.map_or(first, |funded| funded.min(first));
    verify_as_funded_in(package, ledger, assumed)
}

/// Verifies a package that the block `funded` holds, or else that no block up to `tip` has funded in
/// time.
pub(crate) fn verify_at(
    package: &Package,
    ledger: &Ledger,
    funded: Option<Height>,
    tip: Height,
) -> Result<VerifiedPackage, Refusal> {
    let earliest = funded.unwrap_or(tip.next());
    verify_as_funded_in(package, ledger, earliest).map_err(|mut refusal| {
        refusal.message += &match funded {
            Some(height) => format!(
                ". This one was funded in block {height}; `covenant bond status` says where its \
                 coins are, and how they come back"
            ),
            None => format!(". {DO_NOT_FUND}"),
        };
        refusal
    })
}

/// The first block in which the funding counts. Only a package that lacks members has one.
fn first_block(package: &Package, ledger: &Ledger) -> Result<Option<Height>, Refusal> {
    if !lacks_members(package, ledger.committee()) {
        return Ok(None);
    }
    let (roster_height, _) = ledger.roster_of(package)?;
    Ok(Some(roster_height.next()))
}

/// The blocks in which a package's funding lets it verify.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct FundingWindow {
    pub(crate) first: Option<Height>,
    pub(crate) last: Height,
}

impl FundingWindow {
    /// `None` if any block will do.
    pub(crate) fn of(package: &VerifiedPackage, ledger: &Ledger) -> Result<Option<Self>, Refusal> {
        let first = first_block(package.bond().package(), ledger)?;
        Ok(package.fund_by().map(|last| Self { first, last }))
    }

    /// Whether every block up to `tip`, and the next, is in the window. Then nothing about the
    /// funding can change the verdict.
    pub(crate) fn admits_any_funding(self, tip: Height) -> bool {
        self.first.is_none() && tip < self.last
    }

    /// The refusal for a node that needs the block `missing` to judge the funding, and lacks it.
    pub(crate) fn cannot_tell(self, missing: Height) -> Refusal {
        let last = self.last;
        let message = format!(
            "the package is in order, but the Bitcoin node lacks block {missing}, and so cannot \
             tell whether the bond was funded by block {last}; use a node that is not pruned. \
             Unbonding and withdrawing need no verdict"
        );
        Refusal::new(Tag::ChainUnknown, message)
    }
}

/// The blocks so far that the age of its roster allows a package's funding.
pub(crate) fn funding_window(
    package: &Package,
    ledger: &Ledger,
) -> Result<impl Iterator<Item = Height> + use<>, Refusal> {
    let has_every_member = package.members.len() >= ledger.committee().members().len();
    let roster_height = match ledger.roster_of(package) {
        Ok((height, _)) => height,
        // Suspended members may sign too. Their package names a block, and does not rest on it.
        Err(_) if has_every_member => ledger.height(),
        Err(refusal) => return Err(refusal),
    };
    let max_age = ledger.committee().terms().policy.max_roster_age;
    let first = roster_height.next();
    let last = roster_height.plus(max_age).min(ledger.height());
    Ok((first.0..=last.0).map(Height))
}

#[cfg(test)]
mod tests {
    use bitcoin::BlockHash;
    use bitcoin::hashes::Hash;
    use covenant_protocol::{AttemptId, BlockRef, Committee};

    use super::*;
    use crate::testing;

    fn retired_ledger(end: u32) -> Ledger {
        let committee = Committee::clone(&testing::committee()).retired(Some(Height(end)));
        Ledger::lean(committee.into())
    }

    #[test]
    fn a_retired_committees_package_verifies_only_if_it_was_or_can_be_funded_by_the_end() {
        let ledger = retired_ledger(200);
        let signed = testing::signed(&testing::order());
        let verdict = |funded: Option<u32>, tip| {
            let package = signed.bond().package();
            let verdict = verify_at(package, &ledger, funded.map(Height), Height(tip));
            verdict.map(|it| it.fund_by()).map_err(|it| it.tag)
        };
        assert_eq!(verdict(None, 199), Ok(Some(Height(200))));
        assert_eq!(verdict(None, 200), Err(Tag::CommitteeRetired));
        assert_eq!(verdict(Some(200), 9_000), Ok(Some(Height(200))));
        assert_eq!(verdict(Some(201), 201), Err(Tag::CommitteeRetired));
    }

    #[test]
    fn a_package_that_was_funded_late_still_names_its_window() {
        let ledger = retired_ledger(200);
        let signed = testing::signed(&testing::order());
        let package = signed.bond().package();
        let verified = verify_but_for_deadline(package, &ledger, Some(Height(300))).unwrap();
        let window = FundingWindow::of(&verified, &ledger).unwrap().unwrap();
        assert!(window.admits_any_funding(Height(199)));
        assert!(!window.admits_any_funding(Height(200)));
    }

    #[test]
    fn only_a_package_that_lacks_a_member_needs_the_block_that_it_names() {
        let ledger = Ledger::new(testing::committee());
        let mut package = testing::signed(&testing::order()).bond().package().clone();
        let unknown = BlockRef {
            height: Height(500),
            hash: BlockHash::all_zeros(),
        };
        package.attempt = Attempt::OffChain {
            id: AttemptId([1; 16]),
            as_of: Some(unknown),
        };
        let blocks = |package: &Package| {
            let window = funding_window(package, &ledger);
            window.map(Iterator::count).map_err(|refusal| refusal.tag)
        };
        assert_eq!(blocks(&package), Ok(0));
        package.members.pop();
        assert_eq!(blocks(&package), Err(Tag::RosterUnconfirmed));
    }
}
