//! Fee escalation in heights and whole sat/vB.

use covenant_protocol::Height;

use crate::fees::{self, Escalation};

/// The rate in sat/vB that a post should pay at `tip`.
///
/// `first` is the tip and the rate when the post was first sent. From there the rate rises slowly
/// at the start and steeply at the end, and reaches `cap` for the last block that counts.
pub fn escalated(first: (Height, u64), tip: Height, deadline: Height, cap: u64) -> u64 {
    let (began, first_sat_per_vbyte) = first;
    let escalation = Escalation {
        first: fees::from_sat_per_vbyte(first_sat_per_vbyte.max(1)),
        cap: fees::from_sat_per_vbyte(cap),
        window_blocks: deadline.since(began),
    };
    fees::to_sat_per_vbyte(escalation.rate(tip.since(began)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_rises_slowly_then_steeply_and_meets_the_cap_for_the_last_block() {
        let rate = |tip| escalated((Height(100), 2), Height(tip), Height(111), 200);
        assert_eq!(
            [99, 100, 101, 105, 108, 110, 111].map(rate),
            [2, 2, 2, 6, 38, 200, 200]
        );
        assert_eq!(
            escalated((Height(100), 500), Height(100), Height(101), 200),
            200
        );
    }
}
