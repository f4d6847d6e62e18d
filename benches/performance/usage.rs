//! What the kernel has counted for a process.

use std::time::Duration;

use anyhow::Context;

/// Its resident memory, in millions of bytes.
pub(crate) fn resident_mb(pid: u32) -> anyhow::Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).context("no VmRSS")?;
    Ok(line.trim_end_matches("kB").trim().parse::<f64>()? * 1_024.0 / 1e6)
}

/// The time that its living threads have spent on a core.
pub(crate) fn cpu(pid: u32) -> anyhow::Result<Duration> {
    let mut total = Duration::ZERO;
    for thread in std::fs::read_dir(format!("/proc/{pid}/task"))? {
        let Ok(text) = std::fs::read_to_string(thread?.path().join("schedstat")) else { continue };
        total += Duration::from_nanos(text.split(' ').next().context("an empty schedstat")?.parse()?);
    }
    Ok(total)
}
