//! Judging a package that lacks members, by the committee's ledger and the block of its funding.

use covenant_protocol::fallback::{Evidence, Ledger};
use covenant_protocol::{Attempt, Height, Package, Refusal, VerifiedPackage, require};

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
        && package.members.len() < committee.members().len()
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
    let evidence = Evidence {
        ledger,
        funded: Some(funded),
        spent: false,
    };
    package.verify(committee, Some(&evidence))
}

/// The blocks so far in which the funding would make the bond count as stake.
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
    use covenant_protocol::{AttemptId, BlockRef, Tag};

    use super::*;
    use crate::testing;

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
