//! Keeps a daemon's memory out of core dumps and away from debuggers.

use std::io;

/// Whether other processes of the same user may read this process's memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Inspection {
    /// They may not. This also stops core dumps that the kernel pipes to a program.
    Forbidden,
    /// They may, because the operator asked for it.
    Allowed,
}

/// The system refused to harden the process. A daemon does not start then.
#[derive(Debug, thiserror::Error)]
#[error("cannot turn off core dumps: {0}")]
pub struct HardenError(pub io::Error);

/// Turns off core dumps for the whole process and for good, and keeps debuggers out unless they are
/// allowed.
///
/// Call it before any key is read.
pub fn harden(inspection: Inspection) -> Result<(), HardenError> {
    covenant_secret::forbid_core_dumps().map_err(HardenError)?;
    match inspection {
        Inspection::Forbidden => covenant_secret::forbid_inspection().map_err(HardenError),
        Inspection::Allowed => Ok(()),
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use rustix::process::{DumpableBehavior, Resource, dumpable_behavior, getrlimit};

    use super::*;

    // One test covers both settings, because hardening cannot be undone within a process.
    #[test]
    fn core_dumps_are_always_off_and_debuggers_get_in_only_when_allowed() {
        harden(Inspection::Allowed).unwrap();
        assert_eq!(getrlimit(Resource::Core).maximum, Some(0));
        assert_eq!(dumpable_behavior(), Ok(DumpableBehavior::Dumpable));

        harden(Inspection::Forbidden).unwrap();
        assert_eq!(dumpable_behavior(), Ok(DumpableBehavior::NotDumpable));
    }
}
