//! The commands that a bond's status suggests. A word in capitals is for the staker to fill in.

use std::path::{Path, PathBuf};

use covenant_staker::workflow::NextCommand;

use crate::bitcoin_args::BitcoinArgs;
use crate::bond::next_command::with_node;

/// What the running command was given, and a suggested one needs again.
#[derive(Clone, Copy)]
pub(in crate::bond) struct Commands<'a> {
    pub(in crate::bond) package: &'a Path,
    pub(in crate::bond) committees: &'a [PathBuf],
    pub(in crate::bond) bitcoin: Option<&'a BitcoinArgs>,
}

impl<'a> Commands<'a> {
    /// For a command that can pass on only the package's name.
    pub(super) fn of(package: &'a Path) -> Self {
        Self {
            package,
            committees: &[],
            bitcoin: None,
        }
    }

    pub(super) fn status(self) -> String {
        self.finish(self.begin("bond status").word("--committee").word("FILE"))
    }

    pub(super) fn fund(self) -> String {
        let mut command = self.begin("bond fund").word("SIGNED");
        for file in self.committees {
            command = command.word("--committee").path(file);
        }
        self.finish(command)
    }

    pub(super) fn presign(self) -> String {
        self.with_wallet("bond presign")
    }

    pub(super) fn cancel(self) -> String {
        self.with_wallet("bond cancel")
    }

    pub(super) fn bump(self) -> String {
        self.with_wallet("bond bump")
    }

    pub(super) fn unbond(self) -> String {
        self.with_wallet("bond unbond")
    }

    pub(super) fn withdraw(self) -> String {
        let command = self.begin("bond withdraw").word("--to").word("ADDRESS");
        self.finish(command.word("--wallet").word("NAME"))
    }

    fn with_wallet(self, words: &'static str) -> String {
        self.finish(self.begin(words).word("--wallet").word("NAME"))
    }

    fn begin(self, words: &'static str) -> NextCommand {
        NextCommand::new(words).path(self.package)
    }

    fn finish(self, command: NextCommand) -> String {
        match self.bitcoin {
            Some(bitcoin) => format!("`{}`", with_node(command, bitcoin)),
            None => format!("`{command}`"),
        }
    }
}
