//! Pages of memory that never reach a disk. This is the only `unsafe` code of the workspace.

use std::io;
use std::ptr::{NonNull, null_mut};

use rustix::mm::{MapFlags, ProtFlags, mlock, mmap_anonymous, munmap};

/// An anonymous mapping that is never swapped out and, on Linux, never dumped or inherited by a
/// fork.
pub(crate) struct LockedPages {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: the mapping is owned like a `Box<[u8]>`, and reached only through `&mut self`.
unsafe impl Send for LockedPages {}

impl LockedPages {
    /// Maps and locks `len` bytes, which are all zero.
    pub(crate) fn new(len: usize) -> io::Result<Self> {
        let protection = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new anonymous mapping at an address of the kernel's choice aliases nothing.
        let address = unsafe { mmap_anonymous(null_mut(), len, protection, MapFlags::PRIVATE) }?;
        let start = NonNull::new(address.cast()).ok_or(io::ErrorKind::OutOfMemory)?;
        // Made before the calls that can fail, so that a failure unmaps the pages.
        let pages = Self { start, len };
        // SAFETY: the range is exactly the mapping above.
        unsafe { mlock(address, len) }?;
        #[cfg(target_os = "linux")]
        {
            use rustix::mm::{Advice, madvise};
            for advice in [Advice::LinuxDontDump, Advice::LinuxWipeOnFork] {
                // SAFETY: as above, and neither advice changes what this process sees.
                unsafe { madvise(address, len, advice) }?;
            }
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
        _ = unsafe { munmap(self.start.as_ptr().cast(), self.len) };
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn the_kernel_shows_the_pages_as_locked_undumped_and_wiped_on_fork() {
        let pages = LockedPages::new(32).unwrap();
        let address = pages.start.addr().get();
        // The kernel may merge neighbouring mappings, so the range need not begin at the address.
        let holds_pages = |line: &str| {
            let (start, rest) = line.split_once('-')?;
            let (end, _) = rest.split_once(' ')?;
            let start = usize::from_str_radix(start, 16).ok()?;
            let end = usize::from_str_radix(end, 16).ok()?;
            Some((start..end).contains(&address))
        };
        let mappings = std::fs::read_to_string("/proc/self/smaps").unwrap();
        let flags = mappings
            .lines()
            .skip_while(|line| holds_pages(line) != Some(true))
            .find_map(|line| line.strip_prefix("VmFlags:"))
            .unwrap();
        for wanted in ["lo", "dd", "wf"] {
            assert!(flags.split(' ').any(|flag| flag == wanted), "{flags}");
        }
    }
}
