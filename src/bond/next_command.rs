//! The parts of a suggested next command that several commands share.

use std::path::{Path, PathBuf};

use covenant_chain::shown_url;
use covenant_staker::workflow::{NextCommand, signed_path};

use crate::bitcoin_args::BitcoinArgs;

/// The command that takes a delegation's two `slashes` back into `package`, once they are signed.
pub(super) fn presign_signed(package: &Path, slashes: &[PathBuf; 2]) -> NextCommand {
    NextCommand::new("bond presign")
        .path(package)
        .word("--signed")
        .path(&signed_path(&slashes[0]))
        .path(&signed_path(&slashes[1]))
}

/// Adds the flags that name the node, except those which the environment gives anyway.
pub(crate) fn with_node(mut command: NextCommand, bitcoin: &BitcoinArgs) -> NextCommand {
    let Some(access) = bitcoin.access() else {
        return command
            .word("--bitcoin-rpc")
            .word("URL")
            .word("--bitcoin-cookie")
            .word("FILE");
    };
    if std::env::var("COVENANT_BITCOIN_RPC").ok().as_ref() != Some(&access.url) {
        // A path or a query may hold a token. Only a URL without either is shown whole.
        let shown = shown_url(&access.url);
        let url = shown.strip_suffix('/').unwrap_or("URL");
        command = command.word("--bitcoin-rpc").word(url);
    }
    if let Some(cookie) = &access.cookie
        && std::env::var_os("COVENANT_BITCOIN_COOKIE").as_deref() != Some(cookie.as_os_str())
    {
        command = command.word("--bitcoin-cookie").path(cookie);
    }
    command
}
