//! When a suspended member may rejoin, and what it posts.

use covenant_chain::Post;
use covenant_protocol::Height;
use covenant_protocol::fallback::{Ledger, Offence, Record};

use crate::SignerError;
use crate::membership::Membership;

/// A rejoin has no deadline, so its fee is planned for one that is always a day away.
const REJOIN_BLOCKS: u32 = 144;

/// Refuses while a rejoin in the block after `tip` would not count.
pub(crate) fn check_back_off(until_height: Height, tip: Height) -> Result<(), SignerError> {
    if tip.next() < until_height {
        return Err(SignerError::BackOff(until_height, tip));
    }
    Ok(())
}

/// The post that ends the suspension for `offence`. It is refused until the back-off has passed.
pub(crate) fn rejoin_post(
    ledger: &Ledger,
    membership: &Membership,
    offence: &Offence,
) -> Result<Post, SignerError> {
    check_back_off(offence.until_height, ledger.height())?;
    let record = Record::rejoin(
        ledger.committee().id(),
        membership.index,
        &membership.identity,
        offence.challenge,
    );
    let deadline = ledger.height().plus(REJOIN_BLOCKS);
    Ok(Post::new(record, deadline, Some(offence.challenge)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rejoin_is_sent_once_the_next_block_would_count_it() {
        assert!(matches!(
            check_back_off(Height(100), Height(98)),
            Err(SignerError::BackOff(Height(100), Height(98)))
        ));
        assert!(check_back_off(Height(100), Height(99)).is_ok());
    }
}
