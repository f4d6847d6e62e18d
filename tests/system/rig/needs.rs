//! Finds what a test needs beyond `cargo test`, and fails the test if that is missing.

use std::path::PathBuf;

use covenant_store::scratch::Postgres;

pub(super) fn on_path(program: &str) -> Option<PathBuf> {
    std::env::split_paths(&std::env::var_os("PATH")?)
        .map(|dir| dir.join(program))
        .find(|path| path.is_file())
}

/// Returns the path of a program that the test cannot do without.
#[track_caller]
pub(crate) fn require_program(program: &str) -> PathBuf {
    match on_path(program) {
        Some(path) => path,
        None => panic!("this test needs `{program}` on the PATH"),
    }
}

/// Starts a PostgreSQL server for this test alone.
#[track_caller]
pub(crate) fn start_postgres() -> Postgres {
    Postgres::start().expect("this test needs PostgreSQL: initdb is not installed")
}

/// Says whether this machine has swap. With swap a signer keeps no one-time secret in `/dev/shm`.
pub(crate) fn has_swap() -> bool {
    // The first line is a heading. A kernel that cannot swap has no such file.
    std::fs::read_to_string("/proc/swaps").is_ok_and(|swaps| swaps.lines().count() > 1)
}

/// Fails unless a signer's one-time secrets survive its restart on this machine.
#[track_caller]
pub(crate) fn require_no_swap() {
    assert!(!has_swap(), "this test needs a machine without swap");
}
