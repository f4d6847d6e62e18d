//! `covenant key`.

use std::path::PathBuf;

use covenant_config::set_encrypted;
use serde_json::json;

use crate::output::{Reply, shown};
use crate::values;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Encrypt a seed or key file in place with a passphrase, in the format of age
    #[command(after_help = "Example:\n  covenant key encrypt alpha/seed")]
    Encrypt {
        /// The file
        #[arg(value_parser = values::KEY_FILE)]
        file: PathBuf,
    },
    /// Decrypt one in place
    #[command(
        after_help = "Example:\n  covenant key decrypt alpha/seed --passphrase-file passphrase"
    )]
    Decrypt {
        /// The file
        #[arg(value_parser = values::KEY_FILE)]
        file: PathBuf,
    },
}

pub(crate) fn run(command: Command) -> anyhow::Result<Reply> {
    let encrypted = matches!(command, Command::Encrypt { .. });
    let (Command::Encrypt { file } | Command::Decrypt { file }) = command;
    let changed = set_encrypted(&file, encrypted)?;
    let text = match (changed, encrypted) {
        (true, true) => {
            "is encrypted now. Without the passphrase it is lost, and the disk may still hold the old bytes"
        }
        (true, false) => "is in the clear now",
        (false, true) => "is encrypted with this passphrase already",
        (false, false) => "is not encrypted",
    };
    Ok(Reply::new(
        json!({"encrypted": encrypted, "changed": changed}),
        format!("{} {text}.", shown(&file)),
    ))
}
