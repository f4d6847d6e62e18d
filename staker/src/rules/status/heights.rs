//! A set of block heights, kept as ranges.

use covenant_protocol::Height;
use serde::{Deserialize, Serialize};

/// A search makes a few ranges, and one that shares its blocks with others makes more. Dropping the
/// shortest of those only means that their blocks may be read again.
const MAX_STORED_RANGES: usize = 64;

/// A first and a last height.
type Range = (Height, Height);

/// The ranges ascend, and no two of them touch.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<Range>")]
pub(super) struct Heights(Vec<Range>);

impl From<Vec<Range>> for Heights {
    fn from(ranges: Vec<Range>) -> Self {
        let mut heights = Self::default();
        for (first, last) in ranges {
            heights.insert(first, last);
        }
        heights
    }
}

impl Heights {
    /// Adds the heights from `first` to `last`.
    pub(super) fn insert(&mut self, first: Height, last: Height) {
        if first > last {
            return;
        }
        let start = self.0.partition_point(|(_, end)| end.next() < first);
        let stop = self.0.partition_point(|(begin, _)| *begin <= last.next());
        let mut joined = (first, last);
        for &(begin, end) in &self.0[start..stop] {
            joined = (joined.0.min(begin), joined.1.max(end));
        }
        self.0.splice(start..stop, [joined]);
    }

    /// Adds every height below `height`.
    pub(super) fn insert_below(&mut self, height: Height) {
        if let Some(last) = height.0.checked_sub(1) {
            self.insert(Height(0), Height(last));
        }
    }

    fn range_of(&self, height: Height) -> Option<Range> {
        let index = self.0.partition_point(|(_, end)| *end < height);
        let range = self.0.get(index).copied();
        range.filter(|(begin, _)| *begin <= height)
    }

    /// The lowest height from `first` to `last` that the set lacks.
    pub(super) fn lowest_gap(&self, first: Height, last: Height) -> Option<Height> {
        let gap = match self.range_of(first) {
            Some((_, end)) => Height(end.0.checked_add(1)?),
            None => first,
        };
        (gap <= last).then_some(gap)
    }

    /// The highest height from `first` to `last` that the set lacks.
    pub(super) fn highest_gap(&self, first: Height, last: Height) -> Option<Height> {
        let gap = match self.range_of(last) {
            Some((begin, _)) => Height(begin.0.checked_sub(1)?),
            None => last,
        };
        (gap >= first).then_some(gap)
    }

    /// Keeps only as many ranges as are worth storing.
    pub(super) fn trim(&mut self) {
        self.0.sort_by_key(|(begin, end)| end.since(*begin));
        self.0.reverse();
        self.0.truncate(MAX_STORED_RANGES);
        self.0.sort();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_gaps_are_those_of_a_plain_set(
            ranges in prop::collection::vec((0..40u32, 0..40u32), 0..6),
            first in 0..40u32,
            last in 0..40u32,
        ) {
            let mut heights = Heights::default();
            let mut plain = BTreeSet::new();
            for (begin, end) in ranges {
                heights.insert(Height(begin), Height(end));
                plain.extend(begin..=end);
            }
            let gaps: Vec<_> = (first..=last).filter(|height| !plain.contains(height)).collect();
            let lowest = heights.lowest_gap(Height(first), Height(last));
            let highest = heights.highest_gap(Height(first), Height(last));
            prop_assert_eq!(lowest, gaps.first().copied().map(Height));
            prop_assert_eq!(highest, gaps.last().copied().map(Height));
        }
    }

    #[test]
    fn trimming_keeps_the_longest_ranges() {
        let mut heights = Heights::default();
        heights.insert_below(Height(500));
        for height in (1_000..2_000).step_by(2).map(Height) {
            heights.insert(height, height);
        }
        heights.trim();
        assert_eq!(heights.0.len(), MAX_STORED_RANGES);
        assert_eq!(heights.0[0], (Height(0), Height(499)));
    }
}
