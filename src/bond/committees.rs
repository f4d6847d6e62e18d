//! The optional `--committee` of the commands that only report on a bond's deadline.

use std::ffi::OsString;
use std::path::PathBuf;

use covenant_staker::workflow::Committees;

use crate::progress::Terminal;

#[derive(clap::Args)]
pub(super) struct CommitteeArgs {
    /// Your own copy of the committee file, which tells a bond's deadline. Give it once for each committee
    // The parser refuses an empty path, and an empty variable must not stop these commands.
    #[arg(long, value_name = "FILE", env = "COVENANT_COMMITTEE")]
    committee: Vec<OsString>,
}

impl CommitteeArgs {
    /// Reads the files. One that cannot be read gets a warning.
    pub(super) fn read(&self) -> Committees {
        let names = self.committee.iter().filter(|name| !name.is_empty());
        Committees::read(names.map(PathBuf::from).collect(), &Terminal)
    }
}
