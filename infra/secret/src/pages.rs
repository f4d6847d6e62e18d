//! The system calls that guard secret memory. The only `unsafe` code of the workspace.

use std::io;
use std::ptr::NonNull;

/// An anonymous mapping that is never swapped out and, on Linux, never dumped or inherited by a fork.
pub(crate) struct LockedPages {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: the mapping is owned like a `Box<[u8]>`, and reached only through `&mut self`.
unsafe impl Send for LockedPages {}

impl LockedPages {
    pub(crate) fn new(len: usize) -> io::Result<Self> {
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANON;
        // SAFETY: a new anonymous mapping at an address of the kernel's choice aliases nothing.
        let address = unsafe { libc::mmap(std::ptr::null_mut(), len, protection, flags, -1, 0) };
        if address == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let start = NonNull::new(address.cast()).ok_or(io::ErrorKind::OutOfMemory)?;
        let pages = Self { start, len };
        // SAFETY: the range is exactly the mapping above.
        check(unsafe { libc::mlock(address, len) })?;
        #[cfg(target_os = "linux")]
        for advice in [libc::MADV_DONTDUMP, libc::MADV_WIPEONFORK] {
            // SAFETY: as above, and neither advice changes what this process sees.
            check(unsafe { libc::madvise(address, len, advice) })?;
        }
        Ok(pages)
    }

    pub(crate) fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the mapping is `len` initialised bytes, and `&mut self` makes the borrow unique.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl Drop for LockedPages {
    fn drop(&mut self) {
        // SAFETY: the range is our mapping, and no borrow of it outlives `self`.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.len) };
    }
}

/// Sets this process's core file limit to zero, for good.
pub fn forbid_core_dumps() -> io::Result<()> {
    let none = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: the pointer is to a live `rlimit`.
    check(unsafe { libc::setrlimit(libc::RLIMIT_CORE, &none) })
}

/// On Linux, keeps unprivileged debuggers and piped core handlers out of this process.
pub fn forbid_inspection() -> io::Result<()> {
    #[cfg(target_os = "linux")]
    // SAFETY: this option takes one integer and touches no memory.
    check(unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 0 as libc::c_ulong) })?;
    Ok(())
}

/// Whether the kernel would dump this process at all, and whether its limit allows a core file.
pub(crate) fn dumping() -> (bool, bool) {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: the pointer is to a live `rlimit`.
    let has_room =
        unsafe { libc::getrlimit(libc::RLIMIT_CORE, &mut limit) } != 0 || limit.rlim_cur > 0;
    #[cfg(target_os = "linux")]
    // SAFETY: this option takes no argument and touches no memory.
    let is_dumpable = unsafe { libc::prctl(libc::PR_GET_DUMPABLE) } != 0;
    #[cfg(not(target_os = "linux"))]
    let is_dumpable = true;
    (is_dumpable, has_room)
}

fn check(status: libc::c_int) -> io::Result<()> {
    if status == 0 {
        Ok(())
    } else {
        Err(io::Error::last_os_error())
    }
}
