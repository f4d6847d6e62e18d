//! The ways in which this process's memory could reach a disk.

use crate::process;

const SWAP: &str =
    "swap is on, so keys can reach a disk; run `swapoff -a`, or set MemorySwapMax=0 in the unit";
const DUMPS: &str =
    "core dumps are on, so a crash can write keys to a disk; turn allow_inspection off";

/// Says how this process's memory could reach a disk, and what to do about it. `None` if it could
/// not.
pub fn exposure() -> Option<String> {
    Host::read().exposure()
}

/// What the system says about swap and core dumps.
#[derive(Default)]
struct Host {
    /// `/proc/swaps`: a heading, and a line for each swap area.
    swaps: String,
    /// The most swap that this process's control group may use.
    swap_max: String,
    /// Where the kernel sends a core dump.
    core_pattern: String,
    is_dumpable: bool,
    allows_core_file: bool,
}

impl Host {
    fn read() -> Self {
        let read = |path: &str| std::fs::read_to_string(path).unwrap_or_default();
        let groups = read("/proc/self/cgroup");
        // The line that begins with `0::` names the group in version 2 of cgroups.
        let group = groups
            .lines()
            .find_map(|line| line.strip_prefix("0::"))
            .unwrap_or_default();
        Self {
            swaps: read("/proc/swaps"),
            swap_max: read(&format!("/sys/fs/cgroup{group}/memory.swap.max")),
            core_pattern: read("/proc/sys/kernel/core_pattern"),
            is_dumpable: process::is_dumpable(),
            allows_core_file: process::allows_core_file(),
        }
    }

    fn can_swap(&self) -> bool {
        self.swaps.lines().count() > 1 && self.swap_max.trim() != "0"
    }

    fn can_dump(&self) -> bool {
        // The limit does not bind a dump that is piped to a program or a socket.
        let is_piped = self.core_pattern.starts_with(['|', '@']);
        self.is_dumpable && (self.allows_core_file || is_piped)
    }

    fn exposure(&self) -> Option<String> {
        match (self.can_swap(), self.can_dump()) {
            (true, true) => Some(format!("{SWAP}; {DUMPS}")),
            (true, false) => Some(SWAP.to_owned()),
            (false, true) => Some(DUMPS.to_owned()),
            (false, false) => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn swap_counts_unless_the_unit_forbids_it_and_a_piped_dump_counts_whatever_the_limit() {
        let mut host = Host {
            swaps: "Filename\n/swapfile\n".into(),
            swap_max: "max\n".into(),
            core_pattern: "core".into(),
            is_dumpable: false,
            allows_core_file: true,
        };
        assert_eq!(host.exposure().as_deref(), Some(SWAP));
        host.swap_max = "0\n".into();
        host.is_dumpable = true;
        host.allows_core_file = false;
        assert_eq!(host.exposure(), None);

        let mut host = Host {
            swaps: "Filename\n".into(),
            core_pattern: "|/usr/lib/handler".into(),
            is_dumpable: true,
            ..Host::default()
        };
        assert_eq!(host.exposure().as_deref(), Some(DUMPS));
        host.is_dumpable = false;
        assert_eq!(host.exposure(), None);
    }
}
