//! Whether the operator's fee cap would let a transaction be mined in time.

use bitcoin::FeeRate;
use covenant_chain::fees::to_sat_per_vbyte;

/// Returns the problem of a `market` that is above `cap`. `purpose` names what the daemon would
/// post, such as "a challenge".
pub fn judge_cap(purpose: &str, market: FeeRate, cap: FeeRate) -> Option<String> {
    (market > cap).then(|| {
        format!(
            "{purpose} needs {} sat/vB to be mined in time, and `max_sat_per_vbyte` is {}; raise it",
            to_sat_per_vbyte(market),
            to_sat_per_vbyte(cap)
        )
    })
}

#[cfg(test)]
mod tests {
    use covenant_chain::fees::from_sat_per_vbyte;

    use super::*;

    #[test]
    fn a_market_above_the_cap_is_a_problem_and_one_at_the_cap_is_not() {
        let judge = |market| {
            judge_cap(
                "a slash",
                from_sat_per_vbyte(market),
                from_sat_per_vbyte(200),
            )
        };
        assert_eq!(judge(200), None);
        assert!(judge(201).unwrap().starts_with("a slash needs 201 sat/vB"));
    }
}
