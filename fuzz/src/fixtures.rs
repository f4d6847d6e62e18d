//! The project's pinned files, as a world for inputs to refer to.

use std::io::{Seek, Write};
use std::path::Path;
use std::sync::{Arc, LazyLock};

use covenant_protocol::fallback::RollCallRules;
use covenant_protocol::{Bond, Commitment, Committee, IdentityKey, Package};
use tempfile::NamedTempFile;

pub(crate) const COMMITTEE_FILE: &str = include_str!("../../tests/system/stored-1/committee.toml");
pub(crate) const PACKAGE_FILES: [&str; 2] = [
    include_str!("../../tests/system/stored-1/package.json"),
    include_str!("../../protocol/src/package/delegation-1.json"),
];

pub(crate) static COMMITTEE: LazyLock<Arc<Committee>> = LazyLock::new(|| {
    Arc::new(
        as_file(COMMITTEE_FILE.as_bytes(), covenant_config::read_committee).expect("a fixture"),
    )
});
/// The committee of format 2 with the same terms, whose first member has [`KEY`].
pub(crate) static CALLING_COMMITTEE: LazyLock<Arc<Committee>> = LazyLock::new(|| {
    let terms = COMMITTEE.terms().clone();
    let rules = RollCallRules::for_rules(&terms.fallback);
    let mut members = COMMITTEE.members().to_vec();
    members[0].identity = KEY.public();
    let committee = Committee::new(terms, members, COMMITTEE.coordinators().to_vec())
        .and_then(|committee| committee.with_roll_calls(rules));
    Arc::new(committee.expect("sound terms"))
});
pub(crate) static BONDS: LazyLock<[Bond; 2]> = LazyLock::new(|| {
    PACKAGE_FILES.map(|text| {
        serde_json::from_str::<Package>(text)
            .expect("a fixture")
            .open()
            .expect("a fixture")
    })
});
pub(crate) static KEY: LazyLock<Arc<IdentityKey>> =
    LazyLock::new(|| Arc::new(IdentityKey::from_bytes(&[1; 32]).expect("a key")));

pub(crate) fn commitment() -> Commitment {
    let member = &BONDS[0].package().members[0];
    Commitment {
        key: member.key,
        nonces: member.nonces,
        attestation: member.attestation,
    }
}

pub(crate) fn as_file<T>(bytes: &[u8], read: impl FnOnce(&Path) -> T) -> T {
    thread_local! {
        static FILE: NamedTempFile = NamedTempFile::new_in("/dev/shm").or_else(|_| NamedTempFile::new()).expect("a temporary file");
    }
    FILE.with(|mut file| {
        let written = file
            .rewind()
            .and_then(|()| file.write_all(bytes))
            .and_then(|()| file.as_file().set_len(bytes.len() as u64));
        written.expect("it is writable");
        read(file.path())
    })
}
