//! The limits on chains of unconfirmed transactions, and the rules for replacing them (RBF). What
//! passes here passes in Bitcoin Core 28, 29, 30 and 31.
//!
//! The simulator includes this file, so it uses nothing but `bitcoin`.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use bitcoin::Txid;

/// Core 28 to 30 limit a transaction's ancestors, and its descendants, to this many with itself.
/// Their carve-out for one more child is left out, since Core 31 has none.
const MAX_FAMILY: usize = 25;

/// Core 31 limits a cluster to this many transactions.
const MAX_CLUSTER: usize = 64;

/// This limits a cluster in Core 31, and so covers the older limits on the size of a family.
const MAX_CLUSTER_VBYTES: u64 = 101_000;

const MAX_EVICTED: usize = 100;

/// What the rules need to know of an unconfirmed transaction.
#[derive(Debug, Clone)]
pub(super) struct Entry {
    pub(super) txid: Txid,
    /// The transactions whose outputs it spends, confirmed or not.
    pub(super) parents: Vec<Txid>,
    pub(super) fee_sat: u64,
    pub(super) vbytes: u64,
}

/// The fee and the size of some transactions.
#[derive(Debug, Clone, Copy, Default)]
struct Total {
    fee_sat: u64,
    vbytes: u64,
}

impl Total {
    fn of<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> Self {
        let mut total = Self::default();
        for entry in entries {
            total.fee_sat += entry.fee_sat;
            total.vbytes += entry.vbytes;
        }
        total
    }

    /// Cross-multiplies, so that nothing is rounded.
    fn compare_rate(self, other: Self) -> Ordering {
        let ours = u128::from(self.fee_sat) * u128::from(other.vbytes);
        ours.cmp(&(u128::from(other.fee_sat) * u128::from(self.vbytes)))
    }
}

/// Some unconfirmed transactions, parents first.
struct Pool<'a>(Vec<&'a Entry>);

impl<'a> Pool<'a> {
    fn has(&self, txid: Txid) -> bool {
        self.0.iter().any(|entry| entry.txid == txid)
    }

    fn only(&self, is_wanted: impl Fn(&Entry) -> bool) -> Self {
        Self(Vec::from_iter(
            self.0.iter().copied().filter(|entry| is_wanted(entry)),
        ))
    }

    fn total(&self) -> Total {
        Total::of(self.0.iter().copied())
    }

    fn with_descendants(&self, roots: &[Txid]) -> Self {
        let mut found = BTreeSet::from_iter(roots);
        for entry in &self.0 {
            if entry.parents.iter().any(|parent| found.contains(parent)) {
                found.insert(&entry.txid);
            }
        }
        self.only(|entry| found.contains(&entry.txid))
    }

    fn with_ancestors(&self, roots: &[Txid]) -> Self {
        let mut found = BTreeSet::from_iter(roots);
        for entry in self.0.iter().rev() {
            if found.contains(&entry.txid) {
                found.extend(&entry.parents);
            }
        }
        self.only(|entry| found.contains(&entry.txid))
    }

    fn txids(&self) -> Vec<Txid> {
        self.0.iter().map(|entry| entry.txid).collect()
    }

    /// All that is connected to any of `roots`.
    fn clusters(&self, roots: &[Txid]) -> Self {
        let mut found = self.only(|entry| roots.contains(&entry.txid));
        loop {
            let wider = self.with_descendants(&self.with_ancestors(&found.txids()).txids());
            if wider.0.len() == found.0.len() {
                return found;
            }
            found = wider;
        }
    }

    /// What a miner takes, step by step: each time the transaction that pays best with its
    /// ancestors. The steps are in the order of falling rates.
    fn chunks(mut self) -> Vec<Total> {
        let mut chunks: Vec<Total> = Vec::new();
        loop {
            let sets = self
                .0
                .iter()
                .map(|entry| self.with_ancestors(&[entry.txid]));
            let Some(best) = sets.max_by(|a, b| a.total().compare_rate(b.total())) else {
                return chunks;
            };
            let mut chunk = best.total();
            while let Some(before) = chunks.pop_if(|before| before.compare_rate(chunk).is_lt()) {
                chunk.fee_sat += before.fee_sat;
                chunk.vbytes += before.vbytes;
            }
            chunks.push(chunk);
            self = self.only(|entry| !best.has(entry.txid));
        }
    }
}

/// Whether a miner of `chunks` earns less than one of `others`, with some amount of room.
fn ever_earns_less(chunks: &[Total], others: &[Total]) -> bool {
    let mut reached = Total::default();
    others.iter().any(|other| {
        reached.fee_sat += other.fee_sat;
        reached.vbytes += other.vbytes;
        let mut missing = reached;
        for chunk in chunks {
            if chunk.fee_sat >= missing.fee_sat || chunk.vbytes >= missing.vbytes {
                let fits = chunk.vbytes <= missing.vbytes && chunk.fee_sat >= missing.fee_sat;
                return !fits && chunk.compare_rate(missing).is_lt();
            }
            missing.fee_sat -= chunk.fee_sat;
            missing.vbytes -= chunk.vbytes;
        }
        missing.fee_sat > 0
    })
}

fn ensure(holds: bool, reason: &'static str) -> Result<(), &'static str> {
    if holds { Ok(()) } else { Err(reason) }
}

/// Checks that `new`, which is one transaction or a parent and its child, may join `mempool` and
/// evict the `conflicts` with their descendants. A refusal is in Core's words.
pub(super) fn check(
    mempool: &[Entry],
    new: &[Entry],
    conflicts: &[Txid],
    increment_sat_per_kvb: u64,
) -> Result<(), &'static str> {
    let before = Pool(mempool.iter().collect());
    let evicted = before.with_descendants(conflicts);
    let mut after = before.only(|entry| !evicted.has(entry.txid));
    after.0.extend(new);
    for entry in new {
        check_limits(&after, entry.txid)?;
    }
    if conflicts.is_empty() {
        return Ok(());
    }

    let direct = before.only(|entry| conflicts.contains(&entry.txid));
    // Core 28 to 30 count a descendant once for each conflict that it descends from.
    let family_size = |entry: &&Entry| before.with_descendants(&[entry.txid]).0.len();
    let counted: usize = direct.0.iter().map(family_size).sum();
    ensure(counted <= MAX_EVICTED, "too many potential replacements")?;
    let offer = Total::of(new);
    let relay_sat = (offer.vbytes * increment_sat_per_kvb).div_ceil(1_000);
    let pays_for_relay = offer.fee_sat >= evicted.total().fee_sat + relay_sat;
    ensure(pays_for_relay, "insufficient fee, rejecting replacement")?;
    match new {
        [single] => check_single(&before, single, &direct)?,
        _ => check_package(&before, new, &direct)?,
    }

    // Core 31 asks this of every replacement, and the older versions of a package.
    let mut touched = conflicts.to_vec();
    touched.extend(new.iter().flat_map(|entry| &entry.parents));
    let old = before.clusters(&touched);
    let is_new = |txid| new.iter().any(|entry| entry.txid == txid);
    let changed = after.only(|entry| old.has(entry.txid) || is_new(entry.txid));
    ensure(
        !ever_earns_less(&changed.chunks(), &old.chunks()),
        "replacement-failed, insufficient feerate: does not improve feerate diagram",
    )
}

fn check_limits(pool: &Pool<'_>, txid: Txid) -> Result<(), &'static str> {
    let cluster = pool.clusters(&[txid]);
    let ancestors = cluster.with_ancestors(&[txid]);
    let has_room = |entry: &&Entry| cluster.with_descendants(&[entry.txid]).0.len() <= MAX_FAMILY;
    ensure(
        ancestors.0.len() <= MAX_FAMILY && ancestors.0.iter().all(has_room),
        "too-long-mempool-chain",
    )?;
    ensure(
        cluster.0.len() <= MAX_CLUSTER && cluster.total().vbytes <= MAX_CLUSTER_VBYTES,
        "too-large-cluster",
    )
}

/// The two rules that Core 31 has dropped.
fn check_single(before: &Pool<'_>, new: &Entry, direct: &Pool<'_>) -> Result<(), &'static str> {
    let outbids = |old: &&Entry| Total::of([new]).compare_rate(Total::of([*old])).is_gt();
    ensure(
        direct.0.iter().all(outbids),
        "insufficient fee, rejecting replacement; new feerate <= old feerate",
    )?;
    let was_spent = |parent| direct.0.iter().any(|old| old.parents.contains(parent));
    let mut unconfirmed = new.parents.iter().filter(|&&parent| before.has(parent));
    ensure(unconfirmed.all(was_spent), "replacement-adds-unconfirmed")
}

fn check_package(before: &Pool<'_>, new: &[Entry], direct: &Pool<'_>) -> Result<(), &'static str> {
    let mut parents = new.iter().flat_map(|entry| &entry.parents);
    ensure(
        !parents.any(|&parent| before.has(parent)),
        "package RBF failed: new transaction cannot have mempool ancestors",
    )?;
    ensure(
        Total::of(new).compare_rate(Total::of(&new[..1])).is_gt(),
        "package RBF failed: package feerate is less than or equal to parent feerate",
    )?;
    // Core 28 to 30 can draw the diagram only for clusters of two.
    let is_small = |old: &&Entry| before.clusters(&[old.txid]).0.len() <= 2;
    ensure(
        direct.0.iter().all(is_small),
        "package RBF failed: a conflict has too many ancestors or descendants",
    )
}

#[cfg(test)]
mod tests {
    use bitcoin::hashes::Hash;

    use super::*;

    fn txid(number: u8) -> Txid {
        Txid::from_byte_array([number; 32])
    }

    fn entry(number: u8, parents: &[u8], fee_sat: u64, vbytes: u64) -> Entry {
        Entry {
            txid: txid(number),
            parents: parents.iter().copied().map(txid).collect(),
            fee_sat,
            vbytes,
        }
    }

    /// Why `new` may not replace transaction 1, or nothing.
    fn objection(mempool: &[Entry], new: &[Entry]) -> &'static str {
        check(mempool, new, &[txid(1)], 1_000).err().unwrap_or("")
    }

    #[test]
    fn a_replacement_pays_for_all_that_it_evicts_and_for_itself() {
        let mempool = [entry(1, &[], 100, 100), entry(2, &[1], 5_000, 5_000)];
        let offer = |fee_sat| objection(&mempool, &[entry(9, &[], fee_sat, 100)]);
        assert!(offer(5_199).starts_with("insufficient fee"));
        assert_eq!(offer(5_200), "");
    }

    #[test]
    fn a_larger_replacement_needs_a_higher_rate_of_its_own_though_it_improves_the_diagram() {
        let mempool = [entry(7, &[], 100, 1_000), entry(1, &[7], 5_000, 100)];
        let offer = |fee_sat| objection(&mempool, &[entry(9, &[7], fee_sat, 200)]);
        assert!(offer(10_000).ends_with("new feerate <= old feerate"));
        assert_eq!(offer(10_001), "");
    }

    #[test]
    fn a_replacement_must_beat_the_rate_that_a_child_gives_its_conflict() {
        let mempool = [entry(1, &[], 100, 100), entry(2, &[1], 9_900, 100)];
        let offer = |fee_sat| objection(&mempool, &[entry(9, &[], fee_sat, 1_000)]);
        assert!(offer(49_999).ends_with("does not improve feerate diagram"));
        assert_eq!(offer(50_000), "");
    }

    #[test]
    fn a_replacement_adds_no_unconfirmed_input() {
        let mempool = [entry(1, &[], 100, 100), entry(2, &[], 9_000, 100)];
        let new = [entry(9, &[2], 9_000, 100)];
        assert_eq!(objection(&mempool, &new), "replacement-adds-unconfirmed");
    }

    #[test]
    fn a_replacement_evicts_at_most_a_hundred() {
        let mempool: Vec<_> = (1..=101).map(|n| entry(n, &[], 100, 100)).collect();
        let conflicts: Vec<_> = (1..=101).map(txid).collect();
        let new = [entry(200, &[], 90_000, 100)];
        assert!(check(&mempool, &new, &conflicts, 1_000).is_err());
        assert_eq!(check(&mempool, &new, &conflicts[1..], 1_000), Ok(()));
    }

    #[test]
    fn a_package_replaces_no_cluster_of_three() {
        let mempool = [1, 2, 3].map(|n| entry(n, &[n - 1], 100, 100));
        let package = [entry(8, &[], 0, 100), entry(9, &[8], 9_000, 100)];
        assert!(objection(&mempool, &package).starts_with("package RBF failed"));
        assert_eq!(objection(&mempool[..2], &package), "");
    }

    #[test]
    fn a_full_family_takes_no_child_by_carve_out() {
        let child = [entry(99, &[1], 9_000, 100)];
        let chain: Vec<_> = (1..=25).map(|n| entry(n, &[n - 1], 100, 100)).collect();
        assert_eq!(check(&chain[..24], &child, &[], 0), Ok(()));
        assert_eq!(check(&chain, &child, &[], 0), Err("too-long-mempool-chain"));
        let large = [entry(1, &[], 901, 901), entry(2, &[1], 100_000, 100_000)];
        assert_eq!(check(&large, &child, &[], 0), Err("too-large-cluster"));
    }
}
