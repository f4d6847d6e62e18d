//! The cache's memory of a bond, and the files that `bond list` finds beside packages.

use covenant_staker::workflow::{BondMemory, FileKind};

use crate::fixtures::PACKAGE_FILES;

const MEMORY_FILE: &[u8] = include_bytes!("../../staker/src/rules/status/memory-1.json");

/// Writing a memory that was read gives a file that is read, and then written the same again.
pub(crate) fn memory(data: &[u8]) -> bool {
    let Some(memory) = BondMemory::parse(data) else {
        return false;
    };
    let written = memory.to_bytes();
    let again = BondMemory::parse(&written).expect("what is written can be read");
    assert_eq!(again.to_bytes(), written);
    true
}

pub(crate) fn memories() -> Vec<Vec<u8>> {
    vec![MEMORY_FILE.into()]
}

/// Nothing that follows a package hides that it is one.
pub(crate) fn file_kind(data: &[u8]) -> bool {
    let extended = [PACKAGE_FILES[0].as_bytes(), data].concat();
    assert_eq!(FileKind::of(&extended), FileKind::Package);
    FileKind::of(data) == FileKind::Package
}

pub(crate) fn damaged_packages() -> Vec<Vec<u8>> {
    let cut_short = |file: &str| file.as_bytes()[..file.len() / 2].into();
    PACKAGE_FILES.map(cut_short).into()
}
