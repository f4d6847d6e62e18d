//! The ways in which this process's memory could reach a disk.

const SWAP: &str =
    "swap is on, so keys can reach a disk; run `swapoff -a`, or set MemorySwapMax=0 in the unit";
const DUMPS: &str =
    "core dumps are on, so a crash can write keys to a disk; turn allow_inspection off";

/// What is wrong and what to do about it, if anything is.
pub fn exposure() -> Option<String> {
    let read = |path: &str| std::fs::read_to_string(path).unwrap_or_default();
    let group = read("/proc/self/cgroup");
    let group = group
        .lines()
        .find_map(|line| line.strip_prefix("0::"))
        .unwrap_or_default();
    let swap_max = read(&format!("/sys/fs/cgroup{group}/memory.swap.max"));
    judge(
        &read("/proc/swaps"),
        &swap_max,
        &read("/proc/sys/kernel/core_pattern"),
        crate::pages::dumping(),
    )
}

fn judge(
    swaps: &str,
    swap_max: &str,
    core_pattern: &str,
    (is_dumpable, has_room): (bool, bool),
) -> Option<String> {
    // The limit does not bind a dump that is piped to a program or a socket.
    let dumps = is_dumpable && (has_room || core_pattern.starts_with(['|', '@']));
    let swaps = swaps.lines().count() > 1 && swap_max.trim() != "0";
    let found: Vec<_> = [swaps.then_some(SWAP), dumps.then_some(DUMPS)]
        .into_iter()
        .flatten()
        .collect();
    (!found.is_empty()).then(|| found.join("; "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn swap_counts_unless_the_unit_forbids_it_and_a_piped_dump_counts_whatever_the_limit() {
        let none = "Filename\n";
        let some = "Filename\n/swapfile\n";
        assert_eq!(
            judge(some, "max\n", "core", (false, true)).as_deref(),
            Some(SWAP)
        );
        assert_eq!(judge(some, "0\n", "core", (true, false)), None);
        assert_eq!(
            judge(none, "", "|/usr/lib/handler", (true, false)).as_deref(),
            Some(DUMPS)
        );
        assert_eq!(judge(none, "", "|/usr/lib/handler", (false, false)), None);
    }
}
