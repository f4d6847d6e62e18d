//! The settings that decide whether this process can be dumped or debugged.

use std::io;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Sets this process's core file limit to zero, for good.
pub fn forbid_core_dumps() -> io::Result<()> {
    let zero = Rlimit {
        current: Some(0),
        maximum: Some(0),
    };
    Ok(setrlimit(Resource::Core, zero)?)
}

/// On Linux, keeps unprivileged debuggers and piped core handlers out of this process.
pub fn forbid_inspection() -> io::Result<()> {
    #[cfg(target_os = "linux")]
    rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)?;
    Ok(())
}

/// Whether this process's limit allows a core file.
pub(crate) fn allows_core_file() -> bool {
    getrlimit(Resource::Core).current != Some(0)
}

/// Whether the kernel would dump this process at all. If it does not say, the worse case is
/// assumed.
#[cfg(target_os = "linux")]
pub(crate) fn is_dumpable() -> bool {
    rustix::process::dumpable_behavior() != Ok(rustix::process::DumpableBehavior::NotDumpable)
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn is_dumpable() -> bool {
    true
}
